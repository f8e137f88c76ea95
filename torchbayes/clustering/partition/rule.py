"""The rule that chooses among candidate partitions.

    score = agreement with the voters + merit - price of the edges cut - price of coarseness

The agreement is the expected adjusted Rand index (Fritsch and Ickstadt, 2009). Who votes, what has
merit, and the two prices come with the candidates; see ``proposals.py``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import labelings, merging, tuning
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array


class CandidateSet(NamedTuple):
    """Candidates, and the terms on which they are judged.

    Attributes:
        candidates: partitions (n,) of the points.
        voters: other partitions, which a good candidate agrees with.
        votes: the weight of each voter.
        merit: gives the merits (C,) of candidates (C, n) that have these silhouettes (C,).
    """

    candidates: list[Array]
    voters: list[Array]
    votes: Array
    merit: Callable[[Array, Array], Array]
    prices: tuning.Prices


def rank(geometry: Geometry, candidate_set: CandidateSet, constraints: Constraints) -> Array:
    """The different candidates (C, n) that come nearest to the wishes, from the best."""
    # Points that no partition parts are one atom, and there are far fewer atoms than points.
    everything = np.array([*candidate_set.candidates, *candidate_set.voters])
    atoms, examples = labelings.atoms(everything)
    graph = geometry.graph.contract(atoms)
    sizes = np.bincount(atoms)
    stack, voters = np.split(everything.take(examples, 1), [len(candidate_set.candidates)])
    stack = labelings.distinct(_without_small(graph, stack, sizes, constraints.least_size))
    candidates = stack.take(atoms, 1)

    scores = candidate_set.merit(candidates, geometry.silhouettes.measure(atoms, stack))
    scores = scores - candidate_set.prices.cut * graph.cut(stack)
    scores -= candidate_set.prices.coarseness * graph.coarseness(stack)
    if len(voters):
        scores += labelings.agreements(stack, voters, sizes) @ candidate_set.votes
    if geometry.has_known_classes:
        scores += tuning.CLASS_VOTE * _agreement_with_classes(candidates, geometry.classes)

    counts = stack.max(1) + 1
    shortfall = np.maximum(constraints.fewest - counts, counts - constraints.most).clip(0)
    order = np.argsort(-scores, kind="stable")
    return candidates[order[shortfall[order] == shortfall.min()]]


def _without_small(graph: Graph, stack: Array, sizes: Array, least_size: float) -> Array:
    """Groupings (C, A) of atoms of these ``sizes``, with their small clusters absorbed."""
    clusters, firsts = labelings.number_together(stack)
    cluster_sizes = np.bincount(clusters.ravel(), np.tile(sizes, len(stack)))
    for index in np.flatnonzero(np.minimum.reduceat(cluster_sizes, firsts) < least_size):
        own_sizes = np.bincount(stack[index], sizes)
        stack[index] = merging.absorb_small(graph, stack[index], own_sizes, least_size)
    return stack


def _agreement_with_classes(candidates: Array, classes: Array) -> Array:
    known = classes[classes >= 0]
    if known.min() == known.max():  # one class says nothing about how fine clusters should be
        return np.zeros(len(candidates))
    return labelings.agreements(candidates[:, classes >= 0], [known])[:, 0]
