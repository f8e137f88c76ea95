"""Packs the arguments of the graph kernels. They run on the host, whatever the rows' device."""

from __future__ import annotations

import numpy as np

Array = np.ndarray


def move_nodes(adjacency: tuple[Array, Array, Array, Array], labels: Array, order: Array) -> Array:
    """``labels`` (n,) after the moves that raise modularity. Nodes take turns in ``order``."""
    from torchbayes.backend.cpu import graphs

    size, labels = len(labels), labels.copy()
    space = graphs.MoveSpace(
        community_volumes=np.zeros(size),
        links=np.zeros(size),
        linked=np.empty(size, np.int64),
        queue=order.copy(),
        is_queued=np.ones(size, bool),
    )
    graphs.move_nodes(graphs.Adjacency(*adjacency), labels, space)
    return labels


def spanning_forest(size: int, first: Array, second: Array, order: Array) -> tuple[Array, Array]:
    """The edges that close no cycle when taken in ``order``, and each node's piece (n,)."""
    from torchbayes.backend.cpu import graphs

    roots = np.arange(size)
    kept = np.empty(size, np.int64)
    return kept[: graphs.spanning_forest(first, second, order, roots, kept)], roots


def excess_of_mass(ends: Array, densities: Array, least_size: int) -> Array:
    """HDBSCAN's labels (n,), with -1 for noise, from a spanning tree's edges (n - 1, 2)."""
    from torchbayes.backend.cpu import graphs

    size = len(ends) + 1
    tree = graphs.Dendrogram(
        parents=np.arange(2 * size),
        roots=np.arange(2 * size),
        sizes=np.repeat(np.array([1, 0], np.int64), size),
        masses=np.zeros(2 * size),
        best_masses=np.zeros(2 * size),
        is_selected=np.zeros(2 * size, bool),
    )
    labels = np.full(2 * size, -1, np.int64)
    graphs.excess_of_mass(np.ascontiguousarray(ends, np.int64), densities, least_size, tree, labels)
    return labels[:size]
