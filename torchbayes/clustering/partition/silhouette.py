"""How compact and far apart the clusters of a partition are (Rousseeuw, 1987)."""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array

#: Points whose silhouettes are averaged. The error of that mean is then about 0.01.
PROBES = 400
#: Points that their distances are measured to.
TARGETS = 1500
#: Up to this size, a dense table of memberships is quicker than a sparse one.
DENSE_CELLS = 15_000


class Silhouettes:
    """The distances among the first few points, which are in random order, measured once."""

    def __init__(self, points: Array) -> None:
        z = torch.from_numpy(points[:TARGETS])
        self.distances = torch.cdist(z, z[:PROBES]).fill_diagonal_(0).float().numpy()

    def __call__(self, labels: Array, is_kept: Array | None = None) -> float:
        """The mean silhouette of ``labels``, which are those of the kept points alone."""
        n_targets, n_probes = self.distances.shape
        targets = np.arange(n_targets) if is_kept is None else np.flatnonzero(is_kept[:n_targets])
        labels = partitions.compact(labels[: len(targets)])
        sizes = np.bincount(labels)
        if len(sizes) == 1:
            return 0.0
        sums = self._sums(labels, targets)
        probes = targets[targets < n_probes]
        own = labels[: len(probes)]
        within = sums[own, probes] / np.maximum(sizes[own] - 1, 1)
        sums[own, probes] = np.inf
        nearest = (sums / sizes[:, None].astype(np.float32)).min(0)[probes]
        each = (nearest - within) / np.maximum(np.maximum(nearest, within), 1e-30)
        return float(np.mean(each * (sizes[own] > 1)))

    def _sums(self, labels: Array, targets: Array) -> Array:
        """(K, probes): each probe's summed distance to the ``targets`` of each cluster."""
        shape = partitions.count(labels), len(self.distances)
        if shape[0] * shape[1] <= DENSE_CELLS:
            members = np.zeros(shape, np.float32)
            members[labels, targets] = 1
            return members @ self.distances
        from scipy.sparse import csc_array

        starts = np.searchsorted(targets, np.arange(shape[1] + 1))
        ones = np.ones(len(targets), np.float32)
        return csc_array((ones, labels, starts), shape) @ self.distances
