"""Joining clusters along the edges between them, and setting rare ones free."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.agglomeration import Forest
from torchbayes.clustering.partition.graph import NEIGHBOURS, Graph
from torchbayes.clustering.partition.labelings import Array

#: Groups that no edge joins are merged as if this faint one did, so the smallest go first.
FAINT_LINK = 1e-9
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
