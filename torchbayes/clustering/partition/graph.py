"""The graph that links each point to its nearest neighbours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.neighbours import Neighbours

#: Neighbours of each point, as in UMAP.
NEIGHBOURS = 15
#: With few points, a neighbourhood holds this share of them, so that it fits inside a cluster.
NEIGHBOUR_SHARE = 1 / 8
#: With fewer neighbours than this, a graph falls apart by chance.
FEWEST_NEIGHBOURS = 4


class Graph:
    """Symmetric edges, sorted by their source. Every node has one, and the weights add up to 1.

    Attributes:
        volumes: (n,), the weight of each node's edges.
        starts: (n + 1,), where each node's edges begin.
    """

    def __init__(self, size: int, sources: Array, targets: Array, weights: Array) -> None:
        self.size = size
        self.sources = sources
        self.targets = targets
        self.weights = weights
        self.starts = np.searchsorted(sources, np.arange(size + 1))
        self.volumes = np.add.reduceat(weights, self.starts[:-1])

    @classmethod
    def side_by_side(cls, graphs: Sequence[Graph], copies: int) -> Graph:
        """So many copies of each graph as the unconnected parts of one, for one search of all."""
        sources, targets, size = [], [], 0
        for graph in graphs:
            offsets = size + graph.size * np.arange(copies)[:, None]
            sources.append(graph.sources + offsets)
            targets.append(graph.targets + offsets)
            size += copies * graph.size
        weights = np.concatenate([graph.weights for graph in graphs for _ in range(copies)])
        return cls(size, np.concatenate(sources, None), np.concatenate(targets, None), weights)

    def contract(self, labels: Array) -> Graph:
        """The graph whose nodes are the clusters. Edges within a cluster become a loop."""
        count = labelings.count(labels)
        if count * count <= len(self.weights):
            links = self.links(labels).ravel()
            pairs = np.flatnonzero(links)
            return Graph(count, *np.divmod(pairs, count), links[pairs])

        # Each cluster's row of that table is cut down to the span of the clusters that it touches.
        sources = labels[self.sources]
        targets = labels[self.targets]
        lowest = np.arange(count)
        highest = np.arange(count)
        np.minimum.at(lowest, sources, targets)
        np.maximum.at(highest, sources, targets)
        ends = np.cumsum(highest - lowest + 1)
        offsets = ends - 1 - highest
        links = np.bincount(offsets[sources] + targets, self.weights)
        pairs = np.flatnonzero(links > 0)
        rows = np.repeat(np.arange(count), np.diff(np.searchsorted(pairs, ends), prepend=0))
        return Graph(count, rows, pairs - offsets[rows], links[pairs])

    def links(self, labels: Array) -> Array:
        """(K, K): the weight of the edges between each two clusters."""
        count = labelings.count(labels)
        pairs = (labels * count)[self.sources] + labels[self.targets]
        return np.bincount(pairs, self.weights, count * count).reshape(count, count)

    def cut(self, labels: Array) -> Array:
        """The share (...) of the edges that each partition (..., n) cuts."""
        return (labels.take(self.sources, -1) != labels.take(self.targets, -1)) @ self.weights

    def coarseness(self, stack: Array) -> Array:
        """For partitions (C, n), the share of random edges left whole: 1 / K for equal clusters."""
        clusters, firsts = labelings.number_together(stack)
        volumes = np.bincount(clusters.ravel(), np.tile(self.volumes, len(stack)))
        return np.add.reduceat(np.square(volumes), firsts)


def neighbour_count(size: int) -> int:
    """The neighbours that each of so many points is linked to."""
    return min(max(int(size * NEIGHBOUR_SHARE), FEWEST_NEIGHBOURS), NEIGHBOURS, size - 1)


def fuzzy_graphs(lists: Sequence[Neighbours]) -> list[Graph]:
    """UMAP's graph (McInnes, Healy and Melville, 2018) of each of some equally large point sets.

    Each point measures its edges by its own neighbours' distances, so that sparse and dense
    clusters are linked alike.
    """
    from scipy.sparse import csr_array

    size = len(lists[0].indices)
    count = neighbour_count(size)
    total = size * len(lists)
    strengths = _strengths(np.concatenate([one.distances[:, :count] for one in lists]))
    indices = [one.indices[:, :count] + place * size for place, one in enumerate(lists)]
    rows = strengths.ravel(), np.concatenate(indices).ravel(), np.arange(total + 1) * count
    directed = csr_array(rows, (total, total))
    reverse = directed.T.tocsr()
    either = directed + reverse - directed * reverse
    sources = np.repeat(np.arange(total), np.diff(either.indptr))

    graphs = []
    for first in range(0, total, size):
        edges = slice(either.indptr[first], either.indptr[first + size])
        targets = either.indices[edges].astype(np.int64) - first
        weights = either.data[edges]
        graphs.append(Graph(size, sources[edges] - first, targets, weights / weights.sum()))
    return graphs


def _strengths(distances: Array) -> Array:
    """Weights (n, k) that fall with distance from 1, and add up to about log2(k + 1)."""
    is_listed = np.isfinite(distances)
    distances = np.where(is_listed, distances, 0)
    # With the points along the last axis, each step is one long loop.
    beyond = np.maximum(distances - distances[:, :1], 0).T.astype(np.float32, order="C")
    width = beyond.mean(0) + np.float32(1e-12)
    wanted = np.float32(np.log2(distances.shape[1] + 1))
    for _ in range(6):
        total = np.exp(beyond / -width).sum(0)
        width *= np.clip(wanted / total, 0.3, 3)
    return np.exp(beyond / -width).T.astype(float) * is_listed + 1e-9
