"""The answer for one set of points: the best candidate, its borders settled, and other levels."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.mixture.tree import ALTERNATIVES
from torchbayes.clustering.partition import (
    communities,
    guidance,
    islands,
    kmeans,
    labelings,
    merging,
    proposals,
    refinement,
    rule,
    tuning,
)
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array


def choose(geometry: Geometry, constraints: Constraints, is_clustered: bool) -> tuple[Array, Array]:
    """The answer (n,), and all the candidates (C, n) from the best.

    Points that are one population get the fewest compact segments that are asked for.
    """
    if (
        not is_clustered
        and geometry.exceptions is not None
        and _fits(geometry.exceptions, constraints)
    ):
        return geometry.exceptions, geometry.exceptions[None]
    if not is_clustered:
        labels = np.zeros(len(geometry.values), np.int64)
        if constraints.fewest > 1:
            labels = kmeans.without_small(
                geometry.values, constraints.fewest, constraints.least_size
            )
        return labels, labels[None]
    if constraints.fewest == constraints.most and not geometry.has_known_classes:
        # Asking for the number that would be found anyway must not change the clusters.
        unasked, _ = _best(geometry, constraints._replace(fewest=1, most=len(geometry.values) + 1))
        if _fits(unasked, constraints):
            return unasked, unasked[None]
    return _best(geometry, constraints)


def other_levels(labels: Array, ranked: Array, graph: Graph) -> list[Array]:
    """The best candidates that differ from the answer, and from one another, in their level."""
    counts = ranked.max(1) + 1
    chosen: list[int] = []

    def is_new(index: int) -> bool:
        ratios = counts[index] / np.r_[labelings.count(labels), counts[chosen]]
        if counts[index] == 1 or np.maximum(ratios, 1 / ratios).min() < tuning.LEVEL_RATIO:
            return False
        agreements = labelings.agreements([ranked[index]], [labels, *ranked[chosen]])
        return bool(agreements.max() < tuning.LEVEL_AGREEMENT)

    # Between two true levels lie many that are partly split, so a place is kept for the finer one.
    *coarser, finest = np.argsort(counts)
    if coarser and is_new(finest):
        cut = graph.cut(ranked[finest])
        if communities.is_level(counts[finest], counts[coarser[-1]], cut):
            chosen.append(finest)
    for index in range(len(ranked)):
        if len(chosen) < ALTERNATIVES and is_new(index):
            chosen.append(index)
    return list(ranked[sorted(chosen)])


def _best(geometry: Geometry, constraints: Constraints) -> tuple[Array, Array]:
    ranked = rule.rank(geometry, proposals.propose(geometry, constraints), constraints)
    if geometry.has_known_classes:
        return _with_classes(geometry, ranked[0], constraints), ranked
    if geometry.is_spherical:
        ranked = _past_near_duplicates(geometry, ranked)
    if geometry.table is not None:
        return ranked[0], ranked
    components = geometry.components if geometry.mixture is None else geometry.mixture.blobs()
    if components is not None and _are_better(geometry, components, ranked[0], constraints):
        return components, labelings.distinct(np.vstack([components, ranked]))
    if geometry.mixture is not None:
        return ranked[0], ranked
    labels = _settle(geometry, ranked[0], constraints)
    if geometry.is_spherical:
        joined = merging.join_stretches(geometry.graph, geometry.values, labels)
        labels = joined if _fits(joined, constraints) else labels
    return labels, ranked


def _fits(labels: Array, constraints: Constraints) -> bool:
    sizes = np.bincount(labels)
    return constraints.fewest <= len(sizes) <= constraints.most and bool(
        sizes.min() >= constraints.least_size
    )


def _are_better(
    geometry: Geometry, components: Array, best: Array, constraints: Constraints
) -> bool:
    """Whether a mixture's components beat the best candidate, as they do if they are about as few.

    The clusters are then ellipses, and their evidence places the borders better than any vote.
    Components that lie apart may also be many more.
    """
    count, best_count = labelings.count(components), labelings.count(best)
    if count == 1 or not _fits(components, constraints):
        return False
    if geometry.is_spherical:  # these are few, and their graph cannot see the smaller classes
        return count >= best_count
    if geometry.are_continuous and islands.overrule(geometry.values, components, best):
        return True
    if not best_count / tuning.LEVEL_RATIO < count <= best_count + 1:
        return False
    if geometry.mixture is None:
        return count >= best_count
    # In a plane the rival candidates follow the density, so the components must not cut across it.
    if labelings.agreements([components], [best])[0, 0] < tuning.ROUGH_AGREEMENT:
        return False
    hosts = labelings.majority(components, best)
    siblings = zip(*np.nonzero(np.triu(hosts[:, None] == hosts, 1)), strict=True)
    return all(_has_dip(geometry.values, components, *pair) for pair in siblings)


def _has_dip(values: Array, labels: Array, first: int, second: int) -> bool:
    """Whether the points thin out between two components, as they do not within a flat cluster."""
    start, end = values[labels == first].mean(0), values[labels == second].mean(0)
    both = values[(labels == first) | (labels == second)]
    along = (both - start) @ (end - start) / np.square(end - start).sum()
    near_start, between, near_end = np.histogram(along, np.array([-1, 1, 3, 5]) / 4)[0]
    return bool(between < tuning.DIP_SHARE * min(near_start, near_end))


def _past_near_duplicates(geometry: Geometry, ranked: Array) -> Array:
    """If the best candidate is only runs of near-duplicates, put their clearest grouping first."""
    counts = ranked.max(1) + 1
    if counts[0] < tuning.FEWEST_RUNS or geometry.values.shape[1] < tuning.FEWEST_RUN_FEATURES:
        return ranked
    silhouettes = geometry.silhouettes.of_partitions(ranked)
    is_grouping = (counts <= counts[0] / tuning.RUNS_IN_A_CLASS) & (
        silhouettes > tuning.CLASS_SILHOUETTE
    )
    if silhouettes[0] < tuning.RUN_SILHOUETTE or not is_grouping.any():
        return ranked
    best = (silhouettes * is_grouping).argmax()
    return np.vstack([ranked[best], np.delete(ranked, best, 0)])


def _settle(geometry: Geometry, labels: Array, constraints: Constraints) -> Array:
    """A partition of cells, once single points have crossed its borders and islands are free."""
    moved = geometry.communities.settle(labels)
    if _keeps_every_cluster(labels, moved, constraints):
        labels = moved
    coarsest = geometry.communities.groups[-1][geometry.communities.cells]
    freed = merging.free_islands(geometry.graph, labels, coarsest, constraints.least_size)
    return freed if labelings.count(freed) <= constraints.most else labels


def _with_classes(geometry: Geometry, labels: Array, constraints: Constraints) -> Array:
    """The partition with the known classes imposed, and its borders redrawn by a model."""
    labels = guidance.impose(geometry.values, labels, geometry.classes)
    labels = guidance.with_count(
        geometry.values, labels, geometry.classes, constraints.fewest, constraints.most
    )
    if geometry.mixture is not None or not labels.any():
        return labels
    if geometry.table is None:
        refined = refinement.of_numbers(
            geometry.values, labels, geometry.is_spherical, geometry.classes
        )
    else:
        table = geometry.table
        refined = refinement.refine(table.x, table.prior, labels, geometry.classes, False)
    most_cut = tuning.REFINED_CUT_FACTOR * geometry.graph.cut(labels) + tuning.REFINED_CUT_MARGIN
    is_sound = (
        _keeps_every_cluster(labels, refined, constraints)
        and geometry.graph.cut(refined) <= most_cut
    )
    return refined if is_sound else labels


def _keeps_every_cluster(before: Array, after: Array, constraints: Constraints) -> bool:
    sizes = np.bincount(before)
    least_size = min(max(constraints.least_size, 1), sizes.min())
    return bool(np.bincount(after, minlength=len(sizes)).min() >= least_size)
