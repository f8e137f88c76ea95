"""How far to trust the clusters, and which rows are outliers."""
