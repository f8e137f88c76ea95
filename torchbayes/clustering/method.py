"""The whole method. Start with :func:`find_clusters`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes import backend
from torchbayes.clustering.clusters import Clusters, KnownRows
from torchbayes.clustering.doubt.reference import Reference
from torchbayes.clustering.explain import profiles
from torchbayes.clustering.mixture import assembly
from torchbayes.clustering.mixture.assembly import Space
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.finding import Finding, Task, find_partitions
from torchbayes.clustering.partition.geometry import Constraints
from torchbayes.clustering.prepare.recipe import Recipe
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.steer import numbering
from torchbayes.clustering.steer.continuity import Predecessor
from torchbayes.clustering.steer.numbering import Change
from torchbayes.data.prepared import Data
from torchbayes.models.bases.mixture import FittedMixture


class Request(NamedTuple):
    """What is asked for one data set.

    Attributes:
        member: the data set's place in the batch.
        constraints: the number and least size of the clusters.
        given: the user's own mixture, fitted already.
        known: the rows whose class was given.
        predecessor: the earlier clusters whose numbers carry over.
    """

    member: int
    constraints: Constraints
    resamples: int
    seed: int
    given: FittedMixture | None
    known: KnownRows | None
    predecessor: Predecessor | None


def find_clusters(
    data: Data, samples: Sequence[Sample], recipe: Recipe, requests: Sequence[Request]
) -> list[tuple[Clusters, list[Change]]]:
    """The clusters of each data set, and how they differ from its earlier ones."""
    # 1. Turn each sample's rows into points, whose distances mean something.
    pairs = list(zip(samples, requests, strict=True))
    spaces = [Space.of(sample, recipe, data, request.given) for sample, request in pairs]

    # 2. Let several methods propose partitions, choose one, and do so again on resamples.
    tasks = [_task(space, *pair) for space, pair in zip(spaces, pairs, strict=True)]
    # Its mixtures are too small to repay compiling a kernel, and only their labels are kept.
    with backend.without_compiling(), torch.inference_mode():
        findings = find_partitions(tasks, data.rows.device)
    return [
        _describe(data, recipe, *pair, space, finding.by_row(space.points))
        for pair, space, finding in zip(pairs, spaces, findings, strict=True)
    ]


def _describe(
    data: Data, recipe: Recipe, sample: Sample, request: Request, space: Space, finding: Finding
) -> tuple[Clusters, list[Change]]:
    # 3. Measure how isolated each row is, which tells the outliers.
    reference = _reference(space, sample, finding)

    # 4. Cover the clusters with a mixture's components, and join those into a tree.
    if request.given is None:
        clusters, scores = assembly.build(
            space, reference, finding, recipe, data, request.constraints
        )
    else:
        clusters = assembly.group(
            request.given, request.member, space, reference, finding, request.constraints
        )
        scores = request.given.scores(sample.x, request.member)

    # 5. Number the clusters.
    clusters, changes = _number(clusters, scores, sample, request)

    # 6. Count and describe all the rows, as the finished model labels them.
    reference = reference.replace(labels=clusters.labels(sample.x, scores))
    profile = profiles.measure(clusters, sample, scores, data, request.member)
    return dataclasses.replace(clusters, reference=reference, profile=profile), changes


def _task(space: Space, sample: Sample, request: Request) -> Task:
    classes = sample.classes.cpu().numpy()
    classes = np.where(classes >= 0, np.searchsorted(np.unique(classes[classes >= 0]), classes), -1)
    points = space.points
    return Task(points, classes[points.rows], request.constraints, request.resamples, request.seed)


def _reference(space: Space, sample: Sample, finding: Finding) -> Reference:
    labels, refits, structure = finding.labels, finding.refits, finding.structure
    return Reference.of(
        sample, space.encoding, space.values, labels, refits, structure, space.points.is_informative
    )


def _number(
    clusters: Clusters, scores: Tensor, sample: Sample, request: Request
) -> tuple[Clusters, list[Change]]:
    width = len(clusters.cut.weights)
    labels = clusters.labels(sample.x, scores).cpu().numpy()
    weights = sample.weights.cpu().numpy()
    classes = sample.classes.cpu().numpy()
    # A cluster that takes no row of the sample still needs a weight, or it would count as unused.
    sizes = np.bincount(labels, weights, width) + 1e-6 * clusters.cut.weights.cpu().numpy()
    fixed = np.full(width, -1)
    if request.known is not None:
        fixed = _known_numbers(labels, classes, width, request.given is None)
    first_free = 0 if request.known is None else int(request.known.labels.max()) + 1
    changes: list[Change] = []
    if request.predecessor is None:
        numbers = numbering.by_size(sizes, fixed, first_free)
    else:
        shared = request.predecessor.shared_rows(sample, labels, width)
        first_free = max(first_free, request.predecessor.first_free)
        numbers, changes = numbering.inherit(
            shared, sizes, request.predecessor.numbers, fixed, first_free
        )
    cut = clusters.cut.renumbered(numbers, sizes / sizes.sum())
    known = request.known
    if known is not None:  # a class of which the sample holds no row has no cluster to go to
        is_placed = torch.isin(known.labels, torch.from_numpy(numbers).to(known.labels))
        known = known[is_placed] if is_placed.any() else None
    return dataclasses.replace(clusters, cut=cut, known=known), changes


def _known_numbers(
    labels: np.ndarray, classes: np.ndarray, width: int, in_order: bool
) -> np.ndarray:
    """The class (K,) that each cluster stands for, or -1. Our own clusters begin with the
    classes.
    """
    from scipy.optimize import linear_sum_assignment

    names = np.unique(classes[classes >= 0])
    fixed = np.full(width, -1)
    if in_order:
        fixed[: len(names)] = names
        return fixed
    shared = labelings.contingency(
        labels[classes >= 0], np.searchsorted(names, classes[classes >= 0])
    )
    rows, columns = linear_sum_assignment(shared, maximize=True)
    fixed[rows] = np.where(shared[rows, columns] > 0, names[columns], -1)
    return fixed
