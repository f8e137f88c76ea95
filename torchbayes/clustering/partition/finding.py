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
    density,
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
from torchbayes.clustering.sizes import FEWEST_POINTS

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
        evidence = mixture.evidence_of_clusters(comparisons[place].evidence)
        comparisons[place] = comparisons[place]._replace(evidence=evidence)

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
    """Gather what the proposers see, choose among their candidates, and do so on resamples."""
    points, constraints = task.points, task.constraints
    geometry = geometry._replace(islands=_islands(points, geometry))
    is_clustered = geometry.has_known_classes or comparison.evidence > 1
    is_clustered |= bool(geometry.islands.any())
    labels, ranked = choice.choose(geometry, constraints, is_clustered)

    # How many clusters there seem to be says whether a further mixture is worth its time.
    if (advised := second_opinion.ask(points, geometry, comparison, labels)) is not None:
        geometry, is_clustered = advised, True
        labels, ranked = choice.choose(geometry, constraints, is_clustered)

    alternatives = choice.other_levels(labels, ranked)
    are_apart = points.has_true_gaps and islands.are_apart(points.columns, labels)
    refits = np.zeros((task.resamples, 1 + ALTERNATIVES, len(labels)), np.int16)
    if labels.any():
        # Where a mixture drew the borders, they would seem certain unless it were fitted again.
        is_drawn = geometry.table is None and np.array_equal(labels, geometry.components)
        is_refitted = is_drawn and not np.array_equal(labels, geometry.islands)
        components_of = partial(quick_mixtures.of_resamples, points) if is_refitted else None
        refits[:, : 1 + len(alternatives)] = resampling.refit(
            geometry,
            constraints,
            is_clustered,
            components_of,
            alternatives,
            task.resamples,
            task.seed,
        )
    components = None if geometry.mixture is None else geometry.mixture.components()
    structure = "apart" if are_apart else _structure(geometry, comparison, labels, ranked[0])
    return Finding(labels, alternatives, components, structure, refits)


def _islands(points: Points, geometry: Geometry) -> Array:
    if geometry.has_known_classes or not points.measurements.size:
        return geometry.islands
    mixture = geometry.mixture if points.has_true_gaps else None
    if mixture is not None and not mixture.is_plateau:
        found = islands.among(points.values, mixture.components())
    elif points.are_components:
        found = islands.find(points.measurements)
        if points.is_spherical:  # lengths must part nothing
            found = islands.among(points.values, found)
    else:
        found = islands.find(islands.in_units_of_noise(points.measurements))
    if mixture is not None:  # islands in a plane may be curved
        return max(found, density.islands(points.values, geometry.neighbours), key=np.max)
    if not (found.any() and points.has_true_gaps):
        return found
    # A rare group escapes the search, but no edge joins it to the others.
    pieces = labelings.intersect(found, geometry.communities.levels[-1])
    return max(found, islands.among(points.values, pieces), key=np.max)


def _structure(geometry: Geometry, comparison: Comparison, labels: Array, best: Array) -> str:
    """By the graph. Known classes may cut across the ``best`` candidate, which lies apart."""
    if comparison.evidence <= 1 and labels.any():
        return "touching" if geometry.components.any() else "none"
    structure = comparison.structure(best)
    return comparison.structure(labels) if structure == "apart" else structure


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
