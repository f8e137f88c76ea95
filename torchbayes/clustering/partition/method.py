"""From points to their partition, its alternatives, and its repeats on resamples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import (
    communities,
    guidance,
    kmeans,
    population,
    selection,
)
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.graph import Graph, nearest_neighbours
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.partition.latent_classes import Table
from torchbayes.clustering.partition.peaks import Landscape
from torchbayes.clustering.partition.population import Comparison, CutCurve
from torchbayes.clustering.partition.selection import Ranking, Scene, Wishes
from torchbayes.clustering.partition.silhouette import Silhouettes
from torchbayes.clustering.points import Points
from torchbayes.clustering.tree import ALTERNATIVES

#: Fewer points than this have no neighbourhoods to compare.
FEWEST_POINTS = 8
#: Up to this many distinct points, each repeated at least thrice, are each a cluster.
MOST_POINT_MASSES = 4
#: Two partitions are different levels if their numbers of clusters differ by this factor,
LEVEL_RATIO = 1.3
#: and their adjusted Rand index is below this.
LEVEL_AGREEMENT = 0.9
#: The share of the points in a resample.
RESAMPLE_SHARE = 0.8
#: Clusters are apart if they cut under this share of the edges that slices of one population do.
APART_CUT_RATIO = 0.75
#: Evidence against one population that chance hardly ever gives, and that it never does.
FAIR_EVIDENCE = 1.3
STRONG_EVIDENCE = 3.0
#: What each further peak of a visible density adds to the evidence against one population.
PEAK_EVIDENCE = 0.25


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
    points = guidance.reshape(points, classes)
    scene = _survey(points, classes, device)
    cuts = CutCurve.of(scene.graph, communities.candidates(scene.graph, scene.levels))
    comparison = population.compare(points, cuts, device)
    if scene.landscape is not None:
        further_peaks = partitions.count(scene.landscape.peaks()) - 1
        comparison = comparison._replace(
            evidence=comparison.evidence + PEAK_EVIDENCE * further_peaks
        )
    is_clustered = comparison.evidence > 1 or bool((classes >= 0).any())

    def rank(scene: Scene) -> Ranking:
        if is_clustered:
            return selection.rank(scene, wishes)
        return selection.slices(scene, wishes)

    ranking = rank(scene)
    labels = _finish(scene, ranking.candidates[0], wishes, is_clustered)
    refits = np.zeros((resamples, 1 + ALTERNATIVES, len(labels)), np.int16)
    for refit in refits if labels.any() else ():
        is_kept = rng.permutation(len(labels)) < RESAMPLE_SHARE * len(labels)
        resample = scene.resample(is_kept)
        again = rank(resample)
        chosen = _finish(resample, again.candidates[0], wishes, is_clustered)
        for level, kept_labels in zip(
            refit, [chosen, *_other_levels(chosen, again, resample.graph)], strict=False
        ):
            level[:] = _extend(scene, is_kept, kept_labels)
    return Finding(
        labels=labels,
        alternatives=_other_levels(labels, ranking, scene.graph),
        components=None if scene.landscape is None else scene.landscape.components(),
        structure=_structure(scene, ranking.candidates[0], comparison),
        refits=refits,
    )


def _survey(points: Points, classes: Array, device: torch.device) -> Scene:
    neighbours = nearest_neighbours(points.values, device)
    graph = Graph.of(neighbours)
    levels = communities.sweep(graph)
    return Scene(
        values=points.values,
        neighbours=neighbours,
        graph=graph,
        levels=levels,
        silhouettes=Silhouettes(points.values),
        landscape=Landscape.fit(points.values, levels[0]) if points.is_visible else None,
        classes=classes,
        is_spherical=points.is_spherical,
        has_own_axes=not points.are_components,
        table=Table.of(points) if points.has_categories else None,
    )


def _finish(scene: Scene, labels: Array, wishes: Wishes, is_clustered: bool) -> Array:
    """The chosen candidate, with any known classes imposed, or else with rare clusters set free."""
    if (scene.classes >= 0).any():
        labels = guidance.impose(scene.values, labels, scene.classes)
        labels = guidance.with_count(
            scene.values, labels, scene.classes, wishes.fewest, wishes.most
        )
        if scene.landscape is not None or not labels.any():
            return labels
        return scene.refine(labels, wishes.least_size, scene.classes)
    if not is_clustered or scene.landscape is not None or scene.table is not None:
        return labels
    freed = communities.free_islands(scene.graph, labels, scene.levels[-1], wishes.least_size)
    return freed if partitions.count(freed) <= wishes.most else labels


def _other_levels(labels: Array, ranking: Ranking, graph: Graph) -> list[Array]:
    """The best candidates that differ from the answer, and from one another, in their level."""
    levels = [labels]
    for candidate in ranking.candidates:
        ratios = np.array([partitions.count(candidate) / partitions.count(one) for one in levels])
        if not candidate.any() or np.abs(np.log(ratios)).min() < np.log(LEVEL_RATIO):
            continue
        if partitions.agreements([candidate], levels).max() < LEVEL_AGREEMENT:
            levels.append(candidate)
        if len(levels) > ALTERNATIVES:
            break
    # Between two true levels lie many that are partly split, and they can crowd out the finer one.
    *others, finest = sorted(ranking.candidates, key=partitions.count)
    is_left_out = len(levels) > ALTERNATIVES and not any(level is finest for level in levels)
    if is_left_out and communities.is_level(graph, finest, others[-1]):
        finest_other = max(map(partitions.count, levels[:-1]))
        if partitions.count(finest) > LEVEL_RATIO * finest_other:
            levels[-1] = finest
    return levels[1:]


def _extend(scene: Scene, is_kept: Array, kept_labels: Array) -> Array:
    """Labels of all the points: one that was left out takes its kept neighbours' commonest."""
    labels = np.zeros(len(is_kept), np.int64)
    labels[is_kept] = kept_labels
    neighbours = scene.neighbours.indices[~is_kept]
    votes = is_kept[neighbours] / np.arange(1, neighbours.shape[1] + 1)
    voters = np.repeat(np.arange(len(neighbours)), neighbours.shape[1])
    tallies = partitions.contingency(voters, labels[neighbours].ravel(), votes.ravel())
    labels[~is_kept] = tallies.argmax(1)
    return labels


def _structure(scene: Scene, labels: Array, comparison: Comparison) -> str:
    if comparison.evidence <= 1 or not labels.any():
        return "none"
    slices_cut = comparison.cuts(scene.graph.coarseness(labels))
    is_apart = scene.graph.cut(labels) < APART_CUT_RATIO * slices_cut
    if scene.landscape is not None:  # in a plane even slices cut few edges, so the ratio is noisy
        is_apart = is_apart or comparison.evidence > STRONG_EVIDENCE
    return "apart" if is_apart and comparison.evidence > FAIR_EVIDENCE else "touching"


def _without_neighbourhoods(
    points: Points, classes: Array, wishes: Wishes, resamples: int
) -> Finding | None:
    """The answer for a handful of points, or of repeated rows; None for any others."""
    size, n_rows = len(points.rows), partitions.count(points.rows)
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
