"""What a user hands over, as rows: input checks, sources, column statistics and encodings."""
