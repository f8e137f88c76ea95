"""The graph that links each point to its nearest neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array
from torchbayes.core import linalg
from torchbayes.data.rows import spans

#: Neighbours of each point, as in UMAP.
NEIGHBOURS = 15
#: With few points, a neighbourhood holds this share of them, so that it fits inside a cluster.
NEIGHBOUR_SHARE = 1 / 8
#: With fewer neighbours than this, a graph falls apart by chance.
FEWEST_NEIGHBOURS = 4
#: Neighbours that are looked up: enough that a resample still finds its own among them.
LISTED_NEIGHBOURS = 24
#: Distances that are held at a time.
DISTANCE_CELLS = 2**20


class Neighbours(NamedTuple):
    """The ``indices`` (n, k) of each point's nearest others, and their ``distances``."""

    distances: Array
    indices: Array

    def among(self, is_kept: Array) -> Neighbours:
        """The lists of the kept points, as if the others had never been there."""
        distances, indices = self.distances[is_kept], self.indices[is_kept]
        is_present = is_kept[indices]
        order = np.argsort(~is_present, axis=1, kind="stable")
        distances = np.take_along_axis(np.where(is_present, distances, np.inf), order, 1)
        numbers = np.maximum(np.cumsum(is_kept) - 1, 0)
        return Neighbours(distances, numbers[np.take_along_axis(indices, order, 1)])


def nearest_neighbours(points: Array, device: torch.device) -> Neighbours:
    """Exact neighbours of points (n, F), by matrix products on the ``device``."""
    size, width = points.shape
    count = min(LISTED_NEIGHBOURS, size - 1)
    if width <= 3:  # a tree is quicker here, and keeps the digits of tiny clusters far apart
        from scipy.spatial import KDTree

        distances, indices = KDTree(points).query(points, count + 1)
        return Neighbours(distances[:, 1:], indices[:, 1:].astype(np.int64))
    dtype = torch.float32 if linalg.float32_products_are_exact() else torch.float64
    z = torch.from_numpy(points - points.mean(0)).to(device, dtype)
    squares = z.square().sum(1)
    values, places = [], []
    for part in spans(size, DISTANCE_CELLS // size):
        gaps = torch.addmm(squares, z[part], z.mT, alpha=-2)
        gaps.diagonal(part.start).fill_(torch.inf)
        nearest = gaps.topk(count, largest=False)
        values.append(nearest.values + squares[part, None])
        places.append(nearest.indices)
    distances = torch.cat(values).clamp(min=0).sqrt().cpu().double().numpy()
    return Neighbours(distances, torch.cat(places).cpu().numpy())


class Graph:
    """Symmetric edges, sorted by their source, whose weights add up to 1."""

    def __init__(self, size: int, sources: Array, targets: Array, weights: Array) -> None:
        self.size = size
        self.sources = sources
        self.targets = targets
        self.weights = weights / weights.sum()
        self.volumes = np.bincount(sources, self.weights, size)
        self.starts = np.searchsorted(sources, np.arange(size + 1))

    @classmethod
    def of(cls, neighbours: Neighbours) -> Graph:
        """UMAP's fuzzy graph (McInnes, Healy and Melville, 2018).

        Each point measures its edges by its own neighbours' distances, so that sparse and dense
        clusters are linked alike.
        """
        from scipy.sparse import csr_array

        size, listed = neighbours.indices.shape
        count = min(max(int(size * NEIGHBOUR_SHARE), FEWEST_NEIGHBOURS), NEIGHBOURS, listed)
        strengths = _strengths(neighbours.distances[:, :count])
        rows = strengths.ravel(), neighbours.indices[:, :count].ravel(), np.arange(size + 1) * count
        directed = csr_array(rows, (size, size))
        reverse = directed.T.tocsr()
        either = directed + reverse - directed * reverse
        sources = np.repeat(np.arange(size), np.diff(either.indptr))
        return cls(size, sources, either.indices.astype(np.int64), either.data)

    @classmethod
    def of_table(cls, links: Array) -> Graph:
        sources, targets = np.divmod(np.flatnonzero(links), len(links))
        return cls(len(links), sources, targets, links[sources, targets])

    def links(self, labels: Array) -> Array:
        """(K, K): the weight of the edges between each two clusters."""
        count = partitions.count(labels)
        pairs = (labels * count)[self.sources] + labels[self.targets]
        return np.bincount(pairs, self.weights, count * count).reshape(count, count)

    def cut(self, labels: Array) -> float:
        """The share of the edges that a partition cuts."""
        return float(self.weights @ (labels[self.sources] != labels[self.targets]))

    def coarseness(self, labels: Array) -> float:
        """The share of random edges that a partition would not cut: 1 / K for equal clusters."""
        return float(np.square(np.bincount(labels, self.volumes)).sum())


def _strengths(distances: Array) -> Array:
    """Weights (n, k) that fall with distance from 1, and add up to about log2(k + 1)."""
    is_listed = np.isfinite(distances)
    distances = np.where(is_listed, distances, 0)
    beyond = np.maximum(distances - distances[:, :1], 0).astype(np.float32)
    width = beyond.mean(1, keepdims=True) + np.float32(1e-12)
    wanted = np.float32(np.log2(distances.shape[1] + 1))
    for _ in range(6):
        total = np.exp(-beyond / width).sum(1, keepdims=True)
        width *= np.clip(wanted / total, 0.3, 3)
    return np.exp(-beyond / width).astype(float) * is_listed + 1e-9
