"""Candidates from the neighbour graph: its communities at many resolutions."""

from __future__ import annotations

import itertools

import numpy as np

from torchbayes.backend import launch_graphs
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.graph import NEIGHBOURS, Graph
from torchbayes.clustering.partition.labels import Array

#: From communities of a few neighbourhoods each, down to those that hardly any edge joins.
RESOLUTIONS = np.geomspace(8, 0.02, 18)
#: Communities are a level of the structure if they cut under this share of the edges.
TRUE_LEVEL_CUT = 0.25
#: Slices of a cloud multiply by more than this from one resolution to the next.
PLATEAU_GROWTH = 1.15
#: While they lie apart, the resolution is doubled up to so many times.
FURTHER_DOUBLINGS = 3
#: The sweep can leap from many communities to one, so its last merges are offered one by one.
LAST_MERGES = 4
#: Groups that no edge joins are merged as if this faint one did, so the smallest go first.
FAINT_LINK = 1e-9
#: An island keeps this share of its edges to itself.
ISLAND_EDGES = 0.99
#: It is rare if it holds under this share of the points of its cluster.
ISLAND_SHARE = 0.05


def sweep(graph: Graph, resolutions: Array = RESOLUTIONS) -> list[Array]:
    """The partition of highest modularity at each resolution, from the finest.

    The finest communities are the nodes of every later search, which so costs little. Each result
    is then refined on the whole graph.
    """
    cells = _move_nodes(graph, resolutions[0], np.arange(graph.size))
    cell_graph = Graph.of_table(graph.links(cells))
    levels: list[Array] = []
    previous = None
    for resolution in resolutions:
        if (
            previous is not None and cell_graph.cut(previous) == 0
        ):  # no lower resolution can join what no edge does
            return levels + [levels[-1]] * (len(resolutions) - len(levels))
        groups = _louvain(cell_graph, resolution)
        if previous is not None and (groups == previous).all():
            levels.append(levels[-1])
        else:
            levels.append(_move_nodes(graph, resolution, groups[cells]))
        previous = groups
    return levels


def finer_levels(graph: Graph, finest: Array) -> list[Array]:
    """Partitions beyond the sweep's ``finest``, for as long as their communities lie apart."""
    levels = [finest]
    for resolution in RESOLUTIONS[0] * 2.0 ** np.arange(1, FURTHER_DOUBLINGS + 1):
        if graph.cut(levels[-1]) >= TRUE_LEVEL_CUT:
            break
        levels.append(_louvain(graph, resolution))
    return [finer for before, finer in itertools.pairwise(levels) if is_level(graph, finer, before)]


def is_level(graph: Graph, labels: Array, coarser: Array) -> bool:
    """Whether communities lie apart, and are hardly more than at the resolution before."""
    is_plateau = partitions.count(labels) < PLATEAU_GROWTH * partitions.count(coarser)
    return is_plateau and graph.cut(labels) < TRUE_LEVEL_CUT


def candidates(graph: Graph, levels: list[Array]) -> list[Array]:
    """The sweep's different partitions, and the last merges of its coarsest."""
    proper = partitions.distinct([labels for labels in levels if labels.any()])
    if not proper:
        return []
    coarsest = proper[-1]
    return proper + [groups[coarsest] for groups in merges(graph.links(coarsest))[-LAST_MERGES:]]


def coarser_levels(values: Array, coarsest: Array) -> list[Array]:
    """The clearest grouping of many communities by their centres, where no edges join them."""
    from scipy.cluster.hierarchy import fcluster, linkage

    if partitions.count(coarsest) <= 2 * LAST_MERGES:
        return []
    tree = linkage(partitions.centres(values, coarsest), "average")
    threshold = tree[np.diff(tree[:, 2]).argmax(), 2]
    groups = partitions.compact(fcluster(tree, threshold, "distance"))
    return [groups[coarsest]] if 2 * partitions.count(groups) <= len(groups) else []


def with_count(graph: Graph, levels: list[Array], count: int) -> list[Array]:
    """Partitions into exactly ``count`` clusters, merged from the two nearest finer levels."""
    finer = partitions.distinct([labels for labels in levels if partitions.count(labels) > count])
    merged = []
    for labels in finer[-2:]:
        steps = merges(graph.links(labels), count)
        merged.append(steps[-1][labels])
    return merged


def merges(links: Array, fewest: int = 2) -> list[Array]:
    """Each cluster's group (K,) after each step of average linkage, down to the ``fewest``."""
    links, volumes = links.copy(), links.sum(1)
    groups = np.arange(len(links))
    steps = []
    for _ in range(len(links) - fewest):
        affinity = (links + FAINT_LINK) / np.outer(volumes, volumes)
        np.fill_diagonal(affinity, -1)
        kept, absorbed = divmod(int(affinity.argmax()), len(links))
        links[kept] += links[absorbed]
        links[:, kept] += links[:, absorbed]
        volumes[kept] += volumes[absorbed]
        volumes[absorbed] = np.inf
        groups[groups == absorbed] = kept
        steps.append(partitions.compact(groups))
    return steps


def absorb_small(graph: Graph, labels: Array, least_size: float) -> Array:
    """Join each cluster of fewer points than that to the one that it has most edges to."""
    sizes = np.bincount(labels).astype(float)
    if sizes.min() >= least_size:
        return labels
    links, groups = graph.links(labels), np.arange(len(sizes))
    while sizes.min() < least_size and np.isfinite(sizes).sum() > 1:
        small = int(sizes.argmin())
        affinity = np.where(np.isfinite(sizes), links[small] + FAINT_LINK / sizes, -1)
        affinity[small] = -1
        host = int(affinity.argmax())
        links[host] += links[small]
        links[:, host] += links[:, small]
        sizes[host] += sizes[small]
        sizes[small] = np.inf
        groups[groups == small] = host
    return partitions.compact(groups[labels])


def free_islands(graph: Graph, labels: Array, coarsest: Array, least_size: float) -> Array:
    """Make a cluster of each small community that hardly an edge joins to the rest of its cluster.

    The scores of partitions are averages over points, and so overlook a rare cluster.
    """
    links, sizes = graph.links(coarsest), np.bincount(coarsest)
    is_island = (links.diagonal() > ISLAND_EDGES * links.sum(1)) & (
        sizes > max(least_size, NEIGHBOURS)
    )
    hosts = partitions.majority(coarsest, labels)
    is_rare = sizes < ISLAND_SHARE * np.bincount(labels)[hosts]
    return partitions.compact(
        np.where((is_island & is_rare)[coarsest], partitions.count(labels) + coarsest, labels)
    )


def _louvain(graph: Graph, resolution: float) -> Array:
    """Blondel and others (2008), with nodes moved again on the way back to the finer graph."""
    labels = _move_nodes(graph, resolution, np.arange(graph.size))
    if partitions.count(labels) in (1, graph.size):
        return labels
    groups = _louvain(Graph.of_table(graph.links(labels)), resolution)
    if partitions.count(groups) == len(groups):
        return labels
    return _move_nodes(graph, resolution, groups[labels])


def _move_nodes(graph: Graph, resolution: float, labels: Array) -> Array:
    adjacency = graph.starts, graph.targets, graph.weights, graph.volumes
    return partitions.compact(launch_graphs.move_nodes(adjacency, resolution, labels))
