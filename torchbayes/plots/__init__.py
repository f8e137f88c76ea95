"""Figures of fitted models. Each function returns a matplotlib ``Figure`` and opens no window."""

from torchbayes.plots.posterior import co_clustering, density_band, n_clusters, traces

__all__ = ["co_clustering", "density_band", "n_clusters", "traces"]
