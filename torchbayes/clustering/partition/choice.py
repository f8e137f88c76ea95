"""One scene's answer: the best candidate with its borders settled, and the other levels."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import (
    communities,
    guidance,
    kmeans,
    merging,
    proposals,
    refinement,
    rule,
)
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.partition.scene import Scene, Wishes
from torchbayes.clustering.tree import ALTERNATIVES

#: Two partitions are different levels if their numbers of clusters differ by this factor,
LEVEL_RATIO = 1.5
#: and their adjusted Rand index is below this.
LEVEL_AGREEMENT = 0.9
#: Embeddings are runs of near-duplicates if they form so many clusters of this silhouette,
FEWEST_RUNS = 20
RUN_SILHOUETTE = 0.7
#: and those fall into classes of so many runs, with this silhouette.
RUNS_IN_A_CLASS = 3
CLASS_SILHOUETTE = 0.25
#: With fewer features than this, mere slices have such a silhouette too.
FEWEST_RUN_FEATURES = 20
#: Borders that a model redraws are kept if they cut at most this many times the edges,
REFINED_CUT_FACTOR = 2.0
#: and this share more. Otherwise it is cutting through curved clusters.
REFINED_CUT_MARGIN = 0.02


def choose(scene: Scene, wishes: Wishes, is_clustered: bool) -> tuple[Array, Array]:
    """The answer (n,), and all the candidates (C, n) from the best.

    Points that are one population get the fewest compact segments that are asked for.
    """
    if not is_clustered:
        labels = np.zeros(len(scene.values), np.int64)
        if wishes.fewest > 1:
            labels = kmeans.without_small(scene.values, wishes.fewest, wishes.least_size)
        return labels, labels[None]
    ranked = rule.rank(scene, proposals.propose(scene, wishes), wishes)
    if scene.has_known_classes:
        return _with_classes(scene, ranked[0], wishes), ranked
    if scene.is_spherical:
        ranked = _past_near_duplicates(scene, ranked)
    if scene.landscape is None and scene.table is None:
        return _settle(scene, ranked[0], wishes), ranked
    return ranked[0], ranked


def other_levels(labels: Array, ranked: Array, graph: Graph) -> list[Array]:
    """The best candidates that differ from the answer, and from one another, in their level."""
    counts = ranked.max(1) + 1
    chosen: list[int] = []

    def is_new(index: int) -> bool:
        ratios = counts[index] / np.r_[partitions.count(labels), counts[chosen]]
        if counts[index] == 1 or np.maximum(ratios, 1 / ratios).min() < LEVEL_RATIO:
            return False
        agreements = partitions.agreements([ranked[index]], [labels, *ranked[chosen]])
        return bool(agreements.max() < LEVEL_AGREEMENT)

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


def _past_near_duplicates(scene: Scene, ranked: Array) -> Array:
    """If the best candidate is only runs of near-duplicates, put their clearest grouping first."""
    counts = ranked.max(1) + 1
    if counts[0] < FEWEST_RUNS or scene.values.shape[1] < FEWEST_RUN_FEATURES:
        return ranked
    silhouettes = scene.silhouettes.of_partitions(ranked)
    is_grouping = (counts <= counts[0] / RUNS_IN_A_CLASS) & (silhouettes > CLASS_SILHOUETTE)
    if silhouettes[0] < RUN_SILHOUETTE or not is_grouping.any():
        return ranked
    best = (silhouettes * is_grouping).argmax()
    return np.vstack([ranked[best], np.delete(ranked, best, 0)])


def _settle(scene: Scene, labels: Array, wishes: Wishes) -> Array:
    """A partition of cells, once single points have crossed its borders and islands are free."""
    moved = scene.communities.settle(labels)
    if _keeps_every_cluster(labels, moved, wishes):
        labels = moved
    coarsest = scene.communities.groups[-1][scene.communities.cells]
    freed = merging.free_islands(scene.graph, labels, coarsest, wishes.least_size)
    return freed if partitions.count(freed) <= wishes.most else labels


def _with_classes(scene: Scene, labels: Array, wishes: Wishes) -> Array:
    """The partition with the known classes imposed, and its borders redrawn by a model."""
    labels = guidance.impose(scene.values, labels, scene.classes)
    labels = guidance.with_count(scene.values, labels, scene.classes, wishes.fewest, wishes.most)
    if scene.landscape is not None or not labels.any():
        return labels
    if scene.table is None:
        refined = refinement.refine(scene.values, labels, scene.is_spherical, scene.classes)
    else:
        refined = scene.table.refine(labels, scene.classes)
    most_cut = REFINED_CUT_FACTOR * scene.graph.cut(labels) + REFINED_CUT_MARGIN
    is_sound = (
        _keeps_every_cluster(labels, refined, wishes) and scene.graph.cut(refined) <= most_cut
    )
    return refined if is_sound else labels


def _keeps_every_cluster(before: Array, after: Array, wishes: Wishes) -> bool:
    sizes = np.bincount(before)
    least_size = min(max(wishes.least_size, 1), sizes.min())
    return bool(np.bincount(after, minlength=len(sizes)).min() >= least_size)
