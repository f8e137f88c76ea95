"""The one score by which candidate partitions are ranked.

    score = sum over the voters of weight x adjusted Rand index with that voter
          + the credit that its proposer gave it
          + w1 silhouette + w2 evidence
          - w3 edges cut - w4 coarseness - w5 [it is one cluster]
          - GAP_PRICE x the share of the islands' entropy that it leaves unexplained

The first line is an expected adjusted Rand index (Fritsch and Ickstadt, 2009). The silhouette and
the evidence count as shares of the best among the candidates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import labelings, merging
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array


class Weights(NamedTuple):
    """w1 to w5."""

    silhouette: float = 0.0
    evidence: float = 0.0
    cut: float = 0.0
    coarseness: float = 0.0
    single: float = 0.0


#: Silhouettes and cuts both favour a few large clusters, so coarseness has a price.
NUMBERS = Weights(silhouette=1.0, cut=2.0, coarseness=1.2)
#: Among partitions of one size, modularity does as well. These weights give it.
MODULARITY = Weights(cut=1.0, coarseness=1.0)
#: In a plane even slices cut few edges, so each counts for more. A ring has no silhouette.
LOW_DIMENSIONS = Weights(cut=6.0, coarseness=0.3, single=0.35)
#: Any level of a category parts the graph, so cuts say nothing. The evidence rises with every
#: dependence among the columns, and so favours many clusters: coarseness is rewarded.
CATEGORIES = Weights(silhouette=1.0, evidence=1.0, coarseness=-1.0)
#: That reward favours cutting off a few rows, so a candidate needs this share of the best evidence.
LEAST_EVIDENCE = 0.3
#: A silhouette counts as a share of the best one, unless even that is below this.
FAINT_SILHOUETTE = 0.02
#: The weight of a mixture's vote, and that of all the graph's resolutions together.
VOTE = 0.5
#: Known classes, a sole witness and empty gaps each outweigh all the other terms.
DECISIVE_VOTE = 4.0
GAP_PRICE = 10.0


class Candidate(NamedTuple):
    labels: Array
    credit: float = 0.0


class Voter(NamedTuple):
    labels: Array
    weight: float


class Ballot(NamedTuple):
    """All that is to be ranked, and the terms on which it is."""

    candidates: list[Candidate]
    voters: list[Voter]
    weights: Weights


def rank(geometry: Geometry, ballot: Ballot, constraints: Constraints) -> Array:
    """The different candidates (C, n) that come nearest to the constraints, from the best.

    Clusters under the least size are absorbed first.
    """
    # Points that no partition parts are one atom, and there are far fewer atoms than points.
    partitions = [one.labels for one in ballot.candidates] + [one.labels for one in ballot.voters]
    everything = np.array([geometry.islands, *partitions])
    atoms, examples = labelings.atoms(everything)
    graph, sizes = geometry.graph.contract(atoms), np.bincount(atoms)
    (islands,), stack, voters = np.split(everything[:, examples], [1, 1 + len(ballot.candidates)])
    stack = _without_small(graph, stack, sizes, constraints.least_size)
    different = labelings.first_of_each(stack)
    stack = stack[different]
    candidates, weights = stack.take(atoms, 1), ballot.weights

    scores = np.array([ballot.candidates[index].credit for index in different])
    if len(voters):
        votes = np.array([voter.weight for voter in ballot.voters])
        scores += labelings.agreements(stack, voters, sizes) @ votes
    if geometry.has_known_classes:
        scores += DECISIVE_VOTE * _agreement_with_classes(candidates, geometry.classes)
    if weights.silhouette:
        silhouettes = geometry.silhouettes.measure(atoms, stack)
        scores += weights.silhouette * silhouettes / max(silhouettes.max(), FAINT_SILHOUETTE)
    if geometry.table is not None:
        gains = geometry.table.gains(candidates)
        scores += weights.evidence * gains / max(gains.max(), 1)
        scores -= GAP_PRICE * (gains < LEAST_EVIDENCE * gains.max())
    scores -= weights.cut * graph.cut(stack) + weights.coarseness * graph.coarseness(stack)
    scores -= weights.single * ~stack.any(1)
    if islands.any():
        scores -= GAP_PRICE * np.array([_unexplained(islands, one, sizes) for one in stack])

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


def _unexplained(islands: Array, labels: Array, sizes: Array) -> float:
    """H(islands | labels) / H(islands). A rare island counts in full, if it is the only one."""
    joint = labelings.entropy(labelings.intersect(islands, labels), sizes)
    return (joint - labelings.entropy(labels, sizes)) / labelings.entropy(islands, sizes)


def _agreement_with_classes(candidates: Array, classes: Array) -> Array:
    known = classes[classes >= 0]
    if known.min() == known.max():  # one class says nothing about how fine clusters should be
        return np.zeros(len(candidates))
    return labelings.agreements(candidates[:, classes >= 0], [known])[:, 0]
