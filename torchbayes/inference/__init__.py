"""The algorithms as functions: state in, new state and step diagnostics out."""
