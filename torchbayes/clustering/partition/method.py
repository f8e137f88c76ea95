"""From points to their partition, its alternatives, and its repeats on resamples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import choice, guidance, kmeans, metric, population, resampling
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.partition.scene import Scene, Wishes
from torchbayes.clustering.points import Points
from torchbayes.clustering.tree import ALTERNATIVES

#: Fewer points than this have no neighbourhoods to compare.
FEWEST_POINTS = 8
#: Up to this many distinct points, each repeated at least thrice, are each a cluster.
MOST_POINT_MASSES = 4


class Finding(NamedTuple):
    """A partition of the points.

    Attributes:
        labels: (n,). Known class c, in compact numbering, is cluster c.
        alternatives: other levels of the structure, from the best.
        components: a finer partition into ellipses, if the points' density is visible.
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
            return partitions.compact(points.by_row(labels))

        return self._replace(
            labels=convert(self.labels),
            alternatives=[convert(labels) for labels in self.alternatives],
            components=None if self.components is None else convert(self.components),
            refits=np.ascontiguousarray(points.by_row(self.refits)),
        )


def find_partition(
    points: Points,
    classes: Array,
    wishes: Wishes,
    resamples: int,
    rng: np.random.Generator,
    device: torch.device,
) -> Finding:
    """Partition the points, of which those with ``classes`` (n,) of 0 or more are known."""
    if (trivial := _without_neighbourhoods(points, classes, wishes, resamples)) is not None:
        return trivial
    comparison = population.compare(points, device)
    has_classes = bool((classes >= 0).any())
    # Slices of one population are to be compact in the user's own columns, so those stay.
    is_stretched = comparison.evidence > 1 or has_classes
    measured = metric.whiten_locally(points, device) if is_stretched else points
    measured = guidance.reshape(measured, classes)
    # Between directions, and with no class to go by, the cosine says how compact a cluster is.
    judged = points if points.is_spherical and not has_classes else measured
    scene = Scene.of(measured, judged, classes, device)
    if scene.landscape is not None:
        comparison = comparison.with_peaks(partitions.count(scene.landscape.peaks))

    labels, ranked = choice.choose(scene, wishes, has_classes or comparison.evidence > 1)
    alternatives = choice.other_levels(labels, ranked, scene.graph)

    def is_clustered(is_kept: Array) -> bool:
        return has_classes or comparison.finds_clusters_in(points.among(is_kept), device)

    refits = np.zeros((resamples, 1 + ALTERNATIVES, len(labels)), np.int16)
    if labels.any() or comparison.is_close_call:
        refits[:, : 1 + len(alternatives)] = resampling.refit(
            scene, wishes, is_clustered, alternatives, resamples, rng
        )
    return Finding(
        labels=labels,
        alternatives=alternatives,
        components=None if scene.landscape is None else scene.landscape.components(),
        structure=comparison.structure(ranked[0] if has_classes else labels),
        refits=refits,
    )


def _without_neighbourhoods(
    points: Points, classes: Array, wishes: Wishes, resamples: int
) -> Finding | None:
    """The answer for a handful of points, or of repeated rows; None for any others."""
    size = len(points.rows)
    n_rows = partitions.count(points.rows)
    are_masses = n_rows <= MOST_POINT_MASSES and size >= 3 * n_rows
    if size >= FEWEST_POINTS and n_rows > MOST_POINT_MASSES:
        return None
    count = min(max(n_rows if are_masses else 1, wishes.fewest), wishes.most)
    centres = partitions.centres(points.values, points.rows)
    labels = points.rows if count >= n_rows else kmeans.best_partition(centres[points.rows], count)
    if (classes >= 0).any():
        labels = guidance.impose(points.values, labels, classes)
    refits = np.broadcast_to(labels, (resamples, 1 + ALTERNATIVES, size)).astype(np.int16)
    return Finding(labels, [], None, "apart" if are_masses and labels.any() else "none", refits)
