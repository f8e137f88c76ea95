"""The members that several models share."""
