"""From points to their partition, its alternatives, and its repeats on resamples."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.mixture.tree import ALTERNATIVES
from torchbayes.clustering.partition import (
    choice,
    guidance,
    islands,
    kmeans,
    labelings,
    metric,
    point_mixtures,
    population,
    quick_mixtures,
    resampling,
    second_opinion,
)
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.population import Comparison
from torchbayes.clustering.prepare.points import Points

#: Fewer points than this have no neighbourhoods to compare.
FEWEST_POINTS = 8
#: Up to this many distinct points, each repeated at least thrice, are each a cluster.
MOST_POINT_MASSES = 4


class Finding(NamedTuple):
    """A partition of the points.

    Attributes:
        labels: (n,). Known class c, in compact numbering, is cluster c.
        alternatives: other levels of the structure, from the best.
        components: a finer partition into ellipses, if the points are low-dimensional.
        structure: "apart", "touching", or "none" for a single population.
        refits: (R, 1 + ALTERNATIVES, n), the labels and alternatives that each resample gives.
    """

    labels: Array
    alternatives: list[Array]
    components: Array | None
    structure: str
    refits: Array

    def by_row(self, points: Points) -> Finding:
        """The same for the rows of the sample, each of which follows its first point."""

        def convert(labels: Array) -> Array:
            return labelings.compact(points.by_row(labels))

        return self._replace(
            labels=convert(self.labels),
            alternatives=[convert(labels) for labels in self.alternatives],
            components=None if self.components is None else convert(self.components),
            refits=np.ascontiguousarray(points.by_row(self.refits)),
        )


class Task(NamedTuple):
    """The ``points`` to partition, of which those with ``classes`` (n,) of 0 or more are known."""

    points: Points
    classes: Array
    constraints: Constraints
    resamples: int
    seed: int


def find_partitions(tasks: Sequence[Task], device: torch.device) -> list[Finding]:
    """Partition each task's points, as they would be alone."""
    findings = {}
    geometries = {}
    comparisons = {}
    for place, task in enumerate(tasks):
        if (trivial := _without_neighbourhoods(task)) is not None:
            findings[place] = trivial
        else:
            comparisons[place] = population.compare(task.points, device)
            geometries[place] = _geometry(task, comparisons[place], device)

    low_dimensional = {
        place: geometry
        for place, geometry in geometries.items()
        if tasks[place].points.is_low_dimensional
    }
    fitted = point_mixtures.fit(
        [geometry.values for geometry in low_dimensional.values()],
        [geometry.communities.levels for geometry in low_dimensional.values()],
    )
    for place, mixture in zip(low_dimensional, fitted, strict=True):
        geometries[place] = geometries[place]._replace(mixture=mixture)

    for place, geometry in geometries.items():
        findings[place] = _decide(tasks[place], geometry, comparisons[place], device)
    return [findings[place] for place in range(len(tasks))]


def _geometry(task: Task, comparison: Comparison, device: torch.device) -> Geometry:
    points, classes = task.points, task.classes
    has_classes = bool((classes >= 0).any())
    # Slices of one population are to be compact in the user's own columns, so those stay.
    is_stretched = comparison.evidence > 1 or has_classes
    measured = metric.whiten_locally(points, device) if is_stretched else points
    measured = guidance.reshape(measured, classes)
    # Between directions, and with no class to go by, the cosine says how compact a cluster is.
    judged = points if points.is_spherical and not has_classes else measured
    return Geometry.of(measured, judged, classes, device)


def _decide(
    task: Task, geometry: Geometry, comparison: Comparison, device: torch.device
) -> Finding:
    """Choose among the geometry's candidates, and again on resamples."""
    points, _, constraints, resamples, seed = task
    has_classes = geometry.has_known_classes
    if geometry.mixture is not None:
        comparison = comparison.with_peaks(labelings.count(geometry.mixture.peaks))
    by_mixture = None
    if comparison.evidence <= 1 and not has_classes:
        by_mixture = second_opinion.ask(points, comparison.is_close_call)
    if by_mixture is not None and (by_mixture.are_islands or points.is_low_dimensional):
        geometry = geometry._replace(exceptions=by_mixture.labels)
    elif by_mixture is not None:
        comparison = comparison.with_doubt()

    labels, ranked = choice.choose(geometry, constraints, has_classes or comparison.evidence > 1)
    if comparison.evidence > 1 and not has_classes:
        components = second_opinion.propose(points, labels, comparison, by_mixture)
        if components is not None:
            geometry = geometry._replace(components=components)
            labels, ranked = choice.choose(geometry, constraints, True)
    alternatives = choice.other_levels(labels, ranked, geometry.graph)

    def is_clustered(is_kept: Array) -> bool:
        return has_classes or comparison.finds_clusters_in(points.among(is_kept), device)

    refits = np.zeros((resamples, 1 + ALTERNATIVES, len(labels)), np.int16)
    if labels.any() or comparison.is_close_call:
        # Where a mixture drew the clusters, they would seem certain unless it were fitted again.
        is_mixture = geometry.table is None and labels is geometry.components
        components_of = partial(quick_mixtures.of_resamples, points) if is_mixture else None
        rng = np.random.default_rng(seed)
        refits[:, : 1 + len(alternatives)] = resampling.refit(
            geometry, constraints, is_clustered, components_of, alternatives, resamples, rng
        )
    structure = comparison.structure(ranked[0] if has_classes else labels)
    if structure == "apart" and has_classes:  # the classes may cut across what lies apart
        structure = comparison.structure(labels)
    if by_mixture is not None and np.array_equal(labels, by_mixture.labels):
        structure = "apart" if by_mixture.are_islands else "touching"
    may_be_islands = structure == "touching" and points.are_continuous and not has_classes
    if may_be_islands and islands.are_all_apart(geometry.values, labels):
        structure = "apart"
    return Finding(
        labels=labels,
        alternatives=alternatives,
        components=None if geometry.mixture is None else geometry.mixture.components(),
        structure=structure,
        refits=refits,
    )


def _without_neighbourhoods(task: Task) -> Finding | None:
    """The answer for a handful of points, or of repeated rows; None for any others."""
    points, classes, constraints, resamples, _ = task
    size = len(points.rows)
    n_rows = labelings.count(points.rows)
    are_masses = n_rows <= MOST_POINT_MASSES and size >= 3 * n_rows
    if size >= FEWEST_POINTS and n_rows > MOST_POINT_MASSES:
        return None
    count = min(max(n_rows if are_masses else 1, constraints.fewest), constraints.most)
    centres = labelings.centres(points.values, points.rows)
    labels = points.rows if count >= n_rows else kmeans.best_partition(centres[points.rows], count)
    if (classes >= 0).any():
        labels = guidance.impose(points.values, labels, classes)
    refits = np.broadcast_to(labels, (resamples, 1 + ALTERNATIVES, size)).astype(np.int16)
    return Finding(labels, [], None, "apart" if are_masses and labels.any() else "none", refits)
