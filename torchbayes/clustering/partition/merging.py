"""Joining clusters along the edges between them, and setting rare ones free."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import kmeans, labelings
from torchbayes.clustering.partition.agglomeration import Forest
from torchbayes.clustering.partition.graph import NEIGHBOURS, Graph
from torchbayes.clustering.partition.labelings import Array

#: Groups that no edge joins are merged as if this faint one did, so the smallest go first.
FAINT_LINK = 1e-9
#: Along a curve, under this share of the edges lie across the clusters' middles, and under this
#: share of those that are cut lead to others than a cluster's two neighbours.
THIN_CUT = 0.1
#: Its borders are drawn where it is weakest, but cut at least this share of what a middle does.
EVEN_CUT = 1 / 3
#: An island keeps this share of its edges to itself.
ISLAND_EDGES = 0.99
#: It is rare if it holds under this share of the points of its cluster.
ISLAND_SHARE = 0.05


def average_linkage(links: Array, fewest: int = 2) -> list[Array]:
    """Each cluster's group (K,) after each merge by ``links`` (K, K), down to the ``fewest``."""

    def affinity(forest: Forest, slot: int) -> Array:
        return (forest.links["edges"][slot] + FAINT_LINK) / (forest.size[slot] * forest.size)

    forest = Forest({"size": links.sum(1)}, {"edges": links})
    return [labelings.compact(forest.slots) for _ in forest.agglomerate(affinity, fewest=fewest)]


def down_to(graph: Graph, labels: Array, count: int) -> Array:
    """A partition of more than ``count`` clusters, merged until it has so many."""
    return average_linkage(graph.links(labels), count)[-1][labels]


def absorb_small(graph: Graph, labels: Array, sizes: Array, least_size: float) -> Array:
    """Join each cluster that is too small to the one that it has most edges to.

    ``sizes`` (K,) count the clusters' points.
    """

    def affinity(forest: Forest, slot: int) -> Array:
        return forest.links["edges"][slot] + FAINT_LINK / forest.size

    forest = Forest({"size": sizes}, {"edges": graph.links(labels)})
    for _ in range(len(sizes) - 1):
        smallest = int(np.where(forest.live, forest.size, np.inf).argmin())
        if forest.size[smallest] >= least_size:
            break
        forest.join(int(forest.affinity(affinity, smallest).argmax()), smallest)
    return labelings.compact(forest.slots[labels])


def free_islands(graph: Graph, labels: Array, coarsest: Array, least_size: float) -> Array:
    """Make a cluster of each small community that hardly an edge joins to the rest of its cluster.

    The scores of partitions are averages over points, and so overlook a rare cluster.
    """
    sizes = np.bincount(coarsest)
    hosts = labelings.majority(coarsest, labels)
    is_rare = sizes < ISLAND_SHARE * np.bincount(labels)[hosts]
    is_rare &= sizes > max(least_size, NEIGHBOURS)
    if not is_rare.any():
        return labels
    links = graph.links(coarsest)
    is_island = is_rare & (links.diagonal() > ISLAND_EDGES * links.sum(1))
    new_numbers = labelings.count(labels) + coarsest
    return labelings.compact(np.where(is_island[coarsest], new_numbers, labels))


def join_stretches(graph: Graph, values: Array, labels: Array) -> Array:
    """The connected pieces, if the clusters are only stretches of curves; otherwise ``labels``.

    Vectors that drift in time lie on curves. Those are thin, so any cut across them costs few
    edges, and the clusters' borders are no weaker than their middles. They also form chains.
    """
    from scipy.sparse.csgraph import connected_components

    count = labelings.count(labels)
    borders = graph.links(labels) * ~np.eye(count, dtype=bool)
    n_pieces, pieces = connected_components(borders > 0)
    in_chains = np.sort(borders)[:, -2:].sum()
    # Any three clusters would pass for a chain, so a piece needs more.
    if not 1 < n_pieces < count / 3 or in_chains < (1 - THIN_CUT) * borders.sum():
        return labels
    middles = graph.cut(2 * labels + kmeans.halves(values, labels)) - borders.sum()
    is_even = borders.sum() / (count - n_pieces) > EVEN_CUT * middles / count
    return pieces.astype(np.int64)[labels] if middles < THIN_CUT and is_even else labels
