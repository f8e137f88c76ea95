"""A graph's communities at many resolutions, by Louvain's method (Blondel and others, 2008)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchbayes.backend.ops import graphs
from torchbayes.clustering.partition import labelings, merging
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array

#: From communities of a few neighbourhoods each, down to those that hardly any edge joins.
RESOLUTIONS = np.geomspace(8, 0.02, 18)
#: The sweep can leap from many communities to one, so its last merges are offered one by one.
LAST_MERGES = 4


class Communities(NamedTuple):
    """A ``graph``, its finest communities, and the groups that those form at each resolution.

    Attributes:
        cells: (n,), each point's finest community.
        cell_graph: the graph of those cells, on which a search costs little.
        groups: (resolutions, cells), from the finest.
    """

    graph: Graph
    cells: Array
    cell_graph: Graph
    groups: Array

    @property
    def levels(self) -> Array:
        """(resolutions, n): each point's community."""
        return self.groups.take(self.cells, 1)

    def groupings(self) -> Array:
        """(C, cells): the different levels but the whole, and the last merges of the coarsest."""
        proper = labelings.distinct(self.groups[self.groups.any(1)])
        if not len(proper):
            return proper
        coarsest = proper[-1]
        merged = merging.average_linkage(self.cell_graph.links(coarsest))[-LAST_MERGES:]
        return np.vstack([proper, *(step[coarsest] for step in merged)])

    def candidates(self) -> list[Array]:
        """Those groupings as partitions of the points."""
        return list(self.groupings().take(self.cells, 1))

    def with_count(self, count: int) -> list[Array]:
        """Partitions into exactly ``count`` clusters, merged from the two nearest finer levels."""
        finer = labelings.distinct(self.groups[self.groups.max(1) >= count])[-2:]
        return [merging.down_to(self.cell_graph, one, count)[self.cells] for one in finer]


def sweep(graphs: Sequence[Graph], rng: np.random.Generator | None = None) -> list[Communities]:
    """The communities of each graph. All graphs and all resolutions share one search.

    With ``rng`` the points are visited in a new order, as they would be in a fit to other rows.
    """
    cells = []
    for graph in graphs:
        order = np.arange(graph.size) if rng is None else rng.permutation(graph.size)
        # Cells are named by their places in that order, so that the next search follows it too.
        cells.append(labelings.compact(_move_nodes(graph, RESOLUTIONS[0], order.argsort(), order)))
    cell_graphs = [
        graph.contract(graph_cells) for graph, graph_cells in zip(graphs, cells, strict=True)
    ]
    union = Graph.side_by_side(cell_graphs, len(RESOLUTIONS))
    resolutions = np.concatenate([RESOLUTIONS.repeat(graph.size) for graph in cell_graphs])
    joint = _louvain(union, resolutions)

    results, start = [], 0
    for graph, own_cells, cell_graph in zip(graphs, cells, cell_graphs, strict=True):
        end = start + len(RESOLUTIONS) * cell_graph.size
        groups = joint[start:end].reshape(len(RESOLUTIONS), -1)
        groups = groups - groups.min(1, keepdims=True)
        results.append(Communities(graph, own_cells, cell_graph, groups))
        start = end
    return results


def _louvain(graph: Graph, resolutions: Array) -> Array:
    """Communities at each node's resolution. Nodes move again on the way back from their groups."""
    labels = labelings.compact(_move_nodes(graph, resolutions, np.arange(graph.size)))
    count = labelings.count(labels)
    if count in (1, graph.size):
        return labels
    community_resolutions = np.empty(count)
    community_resolutions[labels] = resolutions
    groups = _louvain(graph.contract(labels), community_resolutions)
    if labelings.count(groups) == count:
        return labels
    return labelings.compact(_move_nodes(graph, resolutions, groups[labels]))


def _move_nodes(
    graph: Graph, resolution: Array | float, labels: Array, order: Array | None = None
) -> Array:
    # Modularity has the resolution times a product of two volumes, so each takes its root.
    adjacency = graph.starts, graph.targets, graph.weights, graph.volumes * np.sqrt(resolution)
    order = np.arange(graph.size) if order is None else order
    return graphs.move_nodes(adjacency, labels, order)
