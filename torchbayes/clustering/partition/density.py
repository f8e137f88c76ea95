"""Candidates for points in a plane or a space: regions of high density, as HDBSCAN finds them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchbayes.backend.ops import graphs
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.neighbours import Neighbours
from torchbayes.clustering.sizes import CLUMP_POINTS, ISLAND_POINTS

#: The neighbour whose distance measures density. Near ones see thin curves; far ones ignore noise.
DENSITY_NEIGHBOURS = (2, 5, 11)
#: Least sizes of a cluster, as shares of the points.
LEAST_SHARES = (0.005, 0.02, 0.05)
#: Points among which the gaps between unconnected pieces are measured.
BRIDGE_POINTS = 800
#: The spanning tree's edges between islands are this many times as long as all shorter ones.
GAP_RATIO = 2.0


class SpanningTree(NamedTuple):
    """The ``ends`` (n - 1, 2) and ``lengths`` of the edges, from the shortest."""

    ends: Array
    lengths: Array


def candidates(points: Array, neighbours: Neighbours) -> list[Array]:
    """A partition for each measure of density and each least size."""
    least_sizes = [max(int(share * len(points)), CLUMP_POINTS) for share in LEAST_SHARES]
    regions: list[Array] = []
    for tree in spanning_trees(points, neighbours):
        clusters = [graphs.excess_of_mass(tree.ends, 1 / tree.lengths, one) for one in least_sizes]
        for place, labels in enumerate(clusters):
            is_repeated = place and np.array_equal(labels, clusters[place - 1])
            regions.append(
                regions[-1] if is_repeated else _without_noise(points, neighbours, labels)
            )
    return regions


def islands(points: Array, neighbours: Neighbours) -> Array:
    """The pieces (n,) that are parted by far longer edges than any within them."""
    size = len(points)
    ends, lengths = next(spanning_trees(points, neighbours))
    jumps = size // 2 + np.flatnonzero((lengths[1:] > GAP_RATIO * lengths[:-1])[size // 2 :])
    if not len(jumps) or points.shape[1] == 1:  # a line has such gaps by chance
        return np.zeros(size, np.int64)
    first, second = np.ascontiguousarray(ends[: jumps[0] + 1].T)
    _, pieces = graphs.spanning_forest(size, first, second, np.arange(len(first)))
    is_large = np.bincount(pieces)[pieces] >= ISLAND_POINTS
    return _without_noise(points, neighbours, np.where(is_large, pieces, -1))


def spanning_trees(points: Array, neighbours: Neighbours) -> Iterator[SpanningTree]:
    """The minimum spanning tree under mutual reachability, for each measure of density."""
    first, second = _connected_edges(points, neighbours)
    distances = np.sqrt(sum(np.square(column[first] - column[second]) for column in points.T))
    longest = distances.max()
    for rank in DENSITY_NEIGHBOURS:
        cores = neighbours.distances[:, :rank][:, -1]
        cores = np.where(np.isfinite(cores), cores, longest)
        reach = np.maximum(distances, np.maximum(cores[first], cores[second]))
        reach += 1e-6 * distances + 1e-12  # which breaks ties, and keeps densities finite
        kept, _ = graphs.spanning_forest(len(points), first, second, reach.argsort())
        yield SpanningTree(np.stack([first[kept], second[kept]], 1), reach[kept])


def _without_noise(points: Array, neighbours: Neighbours, labels: Array) -> Array:
    """Each point of noise takes the label of the nearest clustered one."""
    from scipy.spatial import KDTree

    noise, hosts = np.flatnonzero(labels < 0), np.flatnonzero(labels >= 0)
    if not len(hosts):
        return np.zeros_like(labels)
    listed = neighbours.indices[noise]
    is_host = (labels[listed] >= 0) & np.isfinite(neighbours.distances[noise])
    nearest = np.arange(len(labels))
    nearest[noise] = listed[np.arange(len(noise)), is_host.argmax(1)]
    if len(remote := noise[~is_host.any(1)]):
        nearest[remote] = hosts[KDTree(points[hosts], balanced_tree=False).query(points[remote])[1]]
    return labelings.compact(labels[nearest])


def _connected_edges(points: Array, neighbours: Neighbours) -> tuple[Array, Array]:
    """The neighbours' edges, once each, and short ones that join the pieces which they leave."""
    size = len(points)
    indices = neighbours.indices[:, : max(DENSITY_NEIGHBOURS) + 2]
    nodes = np.arange(size)[:, None]
    pairs = np.sort(np.minimum(nodes, indices) << 32 | np.maximum(nodes, indices), None)
    pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
    first, second = pairs >> 32, pairs & (2**32 - 1)
    _, pieces = graphs.spanning_forest(size, first, second, np.arange(len(pairs)))
    if not pieces.any():
        return first, second
    from_piece, to_piece = _bridges(points, labelings.compact(pieces))
    return np.append(first, from_piece), np.append(second, to_piece)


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
