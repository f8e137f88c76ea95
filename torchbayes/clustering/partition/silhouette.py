"""How compact and far apart the clusters of a partition are (Rousseeuw, 1987)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.sizes import JUDGED_POINTS, PROBES


class Silhouettes(NamedTuple):
    """The ``distances`` (targets, probes) among the first points, which are in random order.

    ``places`` are those of the targets that take part. In a resample they are not all.
    """

    distances: Array
    places: Array

    @classmethod
    def of(cls, points: Array) -> Silhouettes:
        z = torch.from_numpy(points[:JUDGED_POINTS])
        distances = torch.cdist(z, z[:PROBES]).fill_diagonal_(0).float().numpy()
        return cls(distances, np.arange(len(z)))

    def among(self, is_kept: Array) -> Silhouettes:
        return Silhouettes(self.distances, np.flatnonzero(is_kept[: len(self.distances)]))

    def of_partitions(self, stack: Array) -> Array:
        """The mean silhouette (C,) of each partition (C, n) of the points."""
        atoms, examples = labelings.atoms(stack)
        return self.measure(atoms, stack.take(examples, 1))

    def measure(self, atoms: Array, stack: Array) -> Array:
        """The mean silhouette (C,) of each grouping (C, A) of the points' ``atoms`` (n,)."""
        atoms = atoms[: len(self.places)]
        probes = self.places[self.places < self.distances.shape[1]]
        by_atom = _sum_rows(self.distances, self.places, atoms[None], stack.shape[1])[:, probes]
        clusters, firsts = labelings.number_together(stack)
        n_clusters = labelings.count(clusters[-1])
        sums = _sum_rows(by_atom, np.arange(len(by_atom)), clusters, n_clusters)
        atom_sizes = np.bincount(atoms, minlength=len(by_atom))
        sizes = np.bincount(clusters.ravel(), np.tile(atom_sizes, len(stack))).astype(np.float32)

        probe_clusters = clusters.take(atoms[: len(probes)], 1)
        columns = np.arange(len(probes))
        within = sums[probe_clusters, columns] / np.maximum(sizes[probe_clusters] - 1, 1)
        means = sums / np.maximum(sizes, 1)[:, None]
        means[probe_clusters, columns] = means[sizes == 0] = np.inf
        nearest = np.array([part.min(0) for part in np.split(means, firsts[1:])])
        # A point that is alone in its cluster, or that has no other cluster, counts as 0.
        nearest = np.where(np.isfinite(nearest) & (sizes[probe_clusters] > 1), nearest, within)
        return ((nearest - within) / np.maximum(np.maximum(nearest, within), 1e-30)).mean(1)


def _sum_rows(table: Array, places: Array, groups: Array, count: int) -> Array:
    """(count, columns): the table's rows at ``places`` (m,), each added to its groups (C, m)."""
    from scipy.sparse import csc_array

    starts = len(groups) * np.searchsorted(places, np.arange(len(table) + 1))
    ones = np.ones(groups.size, np.float32)
    return csc_array((ones, groups.T.ravel(), starts), (count, len(table))) @ table
