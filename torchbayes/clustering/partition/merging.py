"""Joining clusters along the edges between them, and setting rare ones free."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.graph import NEIGHBOURS, Graph
from torchbayes.clustering.partition.labels import Array

#: Groups that no edge joins are merged as if this faint one did, so the smallest go first.
FAINT_LINK = 1e-9
#: An island keeps this share of its edges to itself.
ISLAND_EDGES = 0.99
#: It is rare if it holds under this share of the points of its cluster.
ISLAND_SHARE = 0.05


def average_linkage(links: Array, fewest: int = 2) -> list[Array]:
    """Each cluster's group (K,) after each merge by ``links`` (K, K), down to the ``fewest``."""
    links, volumes = links.copy(), links.sum(1)
    groups = np.arange(len(links))
    steps = []
    for _ in range(len(links) - fewest):
        affinity = (links + FAINT_LINK) / np.outer(volumes, volumes)
        np.fill_diagonal(affinity, -1)
        kept, absorbed = divmod(int(affinity.argmax()), len(links))
        _join(links, groups, kept, absorbed)
        volumes[kept] += volumes[absorbed]
        volumes[absorbed] = np.inf
        steps.append(partitions.compact(groups))
    return steps


def down_to(graph: Graph, labels: Array, count: int) -> Array:
    """A partition of more than ``count`` clusters, merged until it has so many."""
    return average_linkage(graph.links(labels), count)[-1][labels]


def absorb_small(graph: Graph, labels: Array, sizes: Array, least_size: float) -> Array:
    """Join each cluster that is too small to the one that it has most edges to.

    ``sizes`` (K,) count the clusters' points.
    """
    sizes = sizes.astype(float)
    links = graph.links(labels)
    groups = np.arange(len(sizes))
    while sizes.min() < least_size and np.isfinite(sizes).sum() > 1:
        small = int(sizes.argmin())
        affinity = np.where(np.isfinite(sizes), links[small] + FAINT_LINK / sizes, -1)
        affinity[small] = -1
        host = int(affinity.argmax())
        _join(links, groups, host, small)
        sizes[host] += sizes[small]
        sizes[small] = np.inf
    return partitions.compact(groups[labels])


def free_islands(graph: Graph, labels: Array, coarsest: Array, least_size: float) -> Array:
    """Make a cluster of each small community that hardly an edge joins to the rest of its cluster.

    The scores of partitions are averages over points, and so overlook a rare cluster.
    """
    sizes = np.bincount(coarsest)
    hosts = partitions.majority(coarsest, labels)
    is_rare = sizes < ISLAND_SHARE * np.bincount(labels)[hosts]
    is_rare &= sizes > max(least_size, NEIGHBOURS)
    if not is_rare.any():
        return labels
    links = graph.links(coarsest)
    is_island = is_rare & (links.diagonal() > ISLAND_EDGES * links.sum(1))
    new_numbers = partitions.count(labels) + coarsest
    return partitions.compact(np.where(is_island[coarsest], new_numbers, labels))


def _join(links: Array, groups: Array, kept: int, absorbed: int) -> None:
    links[kept] += links[absorbed]
    links[:, kept] += links[:, absorbed]
    groups[groups == absorbed] = kept
