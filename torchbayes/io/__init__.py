"""Reading tables, and writing files so that none is ever left half written."""
