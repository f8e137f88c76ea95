"""From components to clusters: their affinity, a hierarchy over them, its cut, and outliers."""
