"""All that is needed to open what earlier releases wrote. No other package knows an old format."""
