"""Loops over a graph's edges, which cannot be written as tensor operations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu.runtime import helper, kernel

Array = np.ndarray
#: A move must gain this much modularity, so that rounding cannot make a node go back and forth.
LEAST_GAIN = 1e-13


class Adjacency(NamedTuple):
    """A symmetric graph in compressed rows, and the total weight of each node's edges."""

    starts: Array
    targets: Array
    weights: Array
    volumes: Array


class MoveSpace(NamedTuple):
    """Working arrays (n,). The floats start at zero, and the queue holds every node."""

    community_volumes: Array
    links: Array
    linked: Array
    queue: Array
    is_queued: Array


class Dendrogram(NamedTuple):
    """Arrays over n rows and then their merges, (2 n,)."""

    parents: Array
    roots: Array
    sizes: Array
    masses: Array
    best_masses: Array
    is_selected: Array


@kernel
def move_nodes(graph: Adjacency, labels: Array, space: MoveSpace) -> None:
    """Move each node to the community that raises modularity most, until none gains.

    Only the neighbours of a moved node are visited again (Traag, Waltman and van Eck, 2019).
    """
    starts, targets, weights, volumes = graph
    community_volumes, links, linked, queue, is_queued = space
    size = len(labels)
    for node in range(size):
        community_volumes[labels[node]] += volumes[node]
    head, waiting = 0, size
    while waiting:
        node = queue[head]
        head = head + 1 if head + 1 < size else 0
        waiting -= 1
        is_queued[node] = False
        n_linked = 0
        for edge in range(starts[node], starts[node + 1]):
            if targets[edge] != node:
                community = labels[targets[edge]]
                if links[community] == 0:
                    linked[n_linked] = community
                    n_linked += 1
                links[community] += weights[edge]
        old = best = labels[node]
        community_volumes[old] -= volumes[node]
        volume = volumes[node]
        best_gain = links[old] - volume * community_volumes[old] + LEAST_GAIN
        for place in range(n_linked):
            community = linked[place]
            gain = links[community] - volume * community_volumes[community]
            links[community] = 0.0
            if gain > best_gain:
                best, best_gain = community, gain
        community_volumes[best] += volumes[node]
        labels[node] = best
        if best != old:
            for edge in range(starts[node], starts[node + 1]):
                other = targets[edge]
                if not is_queued[other] and labels[other] != best:
                    is_queued[other] = True
                    tail = head + waiting
                    queue[tail if tail < size else tail - size] = other
                    waiting += 1


@helper
def _root(roots: Array, node: int) -> int:
    while roots[node] != node:
        roots[node] = roots[roots[node]]
        node = roots[node]
    return node


@kernel
def spanning_forest(first: Array, second: Array, order: Array, roots: Array, kept: Array) -> int:
    """Kruskal's method: take each edge in ``order`` that joins two pieces, and count those.

    Their numbers go to ``kept``. ``roots`` (n,) start as the nodes, and end as their pieces.
    """
    n_kept = 0
    for edge in order:
        one = _root(roots, first[edge])
        other = _root(roots, second[edge])
        if one != other:
            roots[max(one, other)] = min(one, other)
            kept[n_kept] = edge
            n_kept += 1
    for node in range(len(roots)):
        roots[node] = roots[roots[node]]
    return n_kept


@kernel
def excess_of_mass(
    ends: Array, densities: Array, least_size: int, tree: Dendrogram, labels: Array
) -> None:
    """HDBSCAN's clusters (Campello, Moulavi and Sander, 2013), from the bottom of the tree up.

    ``ends`` (E, 2) are the edges of a spanning tree, from the densest. A cluster's mass is the sum
    of the densities at which its rows joined it. ``labels`` (2 n,) start at -1, which is noise.
    """
    parents, roots, sizes, masses, best_masses, is_selected = tree
    merged = len(ends) + 1
    for edge in range(len(ends)):
        first = _root(roots, ends[edge, 0])
        second = _root(roots, ends[edge, 1])
        density = densities[edge]
        is_split = sizes[first] >= least_size and sizes[second] >= least_size
        for child in (first, second):
            parents[child] = roots[child] = merged
            sizes[merged] += sizes[child]
            if is_split:
                excess = masses[child] - sizes[child] * density
                is_selected[child] = excess >= best_masses[child]
                best_masses[merged] += excess if is_selected[child] else best_masses[child]
            if is_split or sizes[child] < least_size:
                masses[merged] += sizes[child] * density
            else:
                masses[merged] += masses[child]
                best_masses[merged] += best_masses[child]
        merged += 1
    for node in range(merged - 2, -1, -1):
        labels[node] = labels[parents[node]]
        if labels[node] < 0 and is_selected[node]:
            labels[node] = node
