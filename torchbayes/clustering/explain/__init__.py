"""The clusters in the user's own columns: tables, sentences, figures and rules."""
