"""Joining clusters along the edges between them, or by their centres."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.agglomeration import Forest
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array

#: Groups that no edge joins are merged as if this faint one did, so the smallest go first.
FAINT_LINK = 1e-9


def average_linkage(links: Array, fewest: int = 2) -> list[Array]:
    """Each cluster's group (K,) after each merge by ``links`` (K, K), down to the ``fewest``."""

    def affinity(forest: Forest, slot: int) -> Array:
        return (forest.links["edges"][slot] + FAINT_LINK) / (forest.size[slot] * forest.size)

    forest = Forest({"size": links.sum(1)}, {"edges": links})
    return [labelings.compact(forest.slots) for _ in forest.agglomerate(affinity, fewest=fewest)]


def by_centres(values: Array, labels: Array) -> list[Array]:
    """Clusters that no edges join, grouped where the distances between their centres jump most."""
    if labelings.count(labels) < 3:
        return []
    from scipy.cluster.hierarchy import fcluster, linkage

    tree = linkage(labelings.centres(values, labels), "average")
    groups = labelings.compact(fcluster(tree, tree[np.diff(tree[:, 2]).argmax(), 2], "distance"))
    is_a_level = 2 * labelings.count(groups) <= len(groups)
    return [groups[labels]] if is_a_level else []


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
