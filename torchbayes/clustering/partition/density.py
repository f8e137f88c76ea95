"""Candidates for points in a plane or a space: regions of high density, as HDBSCAN finds them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.launchers import launch_graphs
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.partition.neighbours import Neighbours

#: The neighbour whose distance measures density. Near ones see thin curves; far ones ignore noise.
DENSITY_NEIGHBOURS = (2, 5, 11)
#: Least sizes of a cluster, as shares of the points.
LEAST_SHARES = (0.005, 0.02, 0.05)
#: And in points, below which any chance clump would be one.
LEAST_POINTS = 5
#: Points among which the gaps between unconnected pieces are measured.
BRIDGE_POINTS = 800


class SpanningTree(NamedTuple):
    """The ``ends`` (n - 1, 2) and ``lengths`` of the edges, from the shortest."""

    ends: Array
    lengths: Array


def candidates(points: Array, trees: list[SpanningTree]) -> list[Array]:
    """A partition for each of the ``trees`` and each least size."""
    return [
        _without_noise(points, _clusters(tree, max(int(share * len(points)), LEAST_POINTS)))
        for tree in trees
        for share in LEAST_SHARES
    ]


def spanning_trees(points: Array, neighbours: Neighbours) -> list[SpanningTree]:
    """The minimum spanning tree under mutual reachability, for each measure of density."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    size = len(points)
    first, second = _connected_edges(points, neighbours)
    distances = np.linalg.norm(points[first] - points[second], axis=1)
    trees = []
    for rank in DENSITY_NEIGHBOURS:
        cores = np.nan_to_num(neighbours.distances[:, :rank][:, -1], posinf=distances.max())
        reach = np.maximum(distances, np.maximum(cores[first], cores[second]))
        reach += 1e-6 * distances + 1e-12  # which breaks ties, and keeps edges of length 0
        tree = minimum_spanning_tree(coo_array((reach, (first, second)), (size, size))).tocoo()
        order = tree.data.argsort()
        trees.append(SpanningTree(np.c_[tree.row, tree.col][order], tree.data[order]))
    return trees


def separation(tree: SpanningTree, labels: Array) -> float:
    """From -1 to 1: how much wider the gap around a cluster is than those within, on average.

    It follows DBCV (Moulavi and others, 2014), but the longest few edges within a cluster lead to
    stragglers, and are passed over.
    """
    count = partitions.count(labels)
    if count == 1:
        return 0.0
    first, second = labels[tree.ends].T
    is_crossing = first != second
    outer = np.full(count, np.inf)
    for side in first, second:
        np.minimum.at(outer, side[is_crossing], tree.lengths[is_crossing])
    order = np.argsort(first[~is_crossing], kind="stable")
    edges = np.bincount(first[~is_crossing], minlength=count)
    places = np.cumsum(edges) - 1 - edges // 20
    inner = np.append(tree.lengths[~is_crossing][order], 0)[np.where(edges > 0, places, -1)]
    return float((outer - inner) / np.maximum(outer, inner) @ np.bincount(labels) / len(labels))


def _clusters(tree: SpanningTree, least_size: int) -> Array:
    return launch_graphs.excess_of_mass(tree.ends, 1 / tree.lengths, least_size)


def _without_noise(points: Array, labels: Array) -> Array:
    """Each point of noise takes the label of the nearest clustered one."""
    from scipy.spatial import KDTree

    is_noise = labels < 0
    if is_noise.all():
        return np.zeros_like(labels)
    if is_noise.any():
        nearest = KDTree(points[~is_noise]).query(points[is_noise])[1]
        labels[is_noise] = labels[~is_noise][nearest]
    return partitions.compact(labels)


def _connected_edges(points: Array, neighbours: Neighbours) -> tuple[Array, Array]:
    """The neighbours' edges, once each, and short ones that join the pieces which they leave."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    size = len(points)
    indices = neighbours.indices[:, : max(DENSITY_NEIGHBOURS) + 2]
    first = np.repeat(np.arange(size), indices.shape[1])
    second = indices.ravel()
    starts = np.arange(size + 1) * indices.shape[1]
    edges = csr_array((np.ones(len(first)), second, starts), (size, size))
    n_pieces, pieces = connected_components(edges, directed=False)
    if n_pieces > 1:
        from_piece, to_piece = _bridges(points, pieces)
        first = np.r_[first, from_piece]
        second = np.r_[second, to_piece]
    pairs = np.sort(np.minimum(first, second) * size + np.maximum(first, second))
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], size)


def _bridges(points: Array, pieces: Array) -> tuple[Array, Array]:
    """The ends of the shortest edge between each two pieces, among a sample of the points."""
    from scipy.spatial.distance import cdist

    one_of_each = np.unique(pieces, return_index=True)[1]
    ends = np.union1d(np.arange(min(BRIDGE_POINTS, len(points))), one_of_each)
    ends = ends[pieces[ends].argsort(kind="stable")]
    owners = pieces[ends]
    starts = np.searchsorted(owners, np.arange(len(one_of_each)))
    lengths = cdist(points[ends], points[ends], "sqeuclidean")
    to_piece = np.minimum.reduceat(lengths, starts, 1)
    shortest = np.minimum.reduceat(to_piece, starts, 0)
    is_onward = owners[:, None] < np.arange(len(starts))
    near, other_piece = np.nonzero((to_piece == shortest[owners]) & is_onward)
    # The far end is the point of the other piece that is nearest to this one.
    nearest = np.split(lengths, starts[1:], 1)
    far = np.stack([part.argmin(1) for part in nearest], 1)[near, other_piece] + starts[other_piece]
    return ends[near], ends[far]
