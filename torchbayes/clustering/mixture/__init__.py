"""The mixture that covers the clusters, and the tree over its components."""
