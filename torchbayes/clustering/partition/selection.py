"""Proposing candidates and choosing among them.

There are three rules: for tables with categories, for points whose density is visible, and for all
others. In the last two, methods vote with their partitions, and a candidate earns its expected
adjusted Rand index under that vote (Fritsch and Ickstadt, 2009).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import communities, density, kmeans, refinement
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.graph import Graph, Neighbours
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.partition.latent_classes import Table
from torchbayes.clustering.partition.peaks import Landscape
from torchbayes.clustering.partition.silhouette import Silhouettes

#: Points on which partitions are compared with one another.
COMPARED_POINTS = 1000
#: A silhouette counts as a share of the best one, unless even that is below this.
FAINT_SILHOUETTE = 0.02
#: The price of cutting every edge of the graph.
CUT_COST = 2.0
#: Silhouettes and cuts both favour a few large clusters, so coarseness has a price too.
COARSENESS_COST = 1.2
#: The weight of the sweep's vote, beside the silhouette's 1.
SWEEP_VOTE = 0.5
#: The price of calling visible points one cluster, once they are known not to be one population.
WHOLE_COST = 0.5
#: Where densities are visible: the weight of the mixture's peaks against all of HDBSCAN's votes.
PEAK_VOTE = 0.6
#: The weight of the silhouette of its components, which are the clusters if those are compact.
COMPONENT_BONUS = 0.7
#: One peak that takes more components than this is a curve, such as a ring.
MOST_BLOB_COMPONENTS = 4
#: A curve is divided only where the gaps are this much wider than those along it.
LEAST_SEPARATION = 0.1
#: The weight of agreement with known classes, which outweighs everything else.
CLASS_VOTE = 4.0
#: With categories, k-means proposes up to this many clusters.
MOST_MEANS = 6
#: The price of multiplying the number of latent classes by e. Their evidence rises with every
#: dependence among the columns, and not only with real classes.
CLASS_COST = 0.25
#: The best few candidates have their borders redrawn by a model, and are scored again.
REFINED_CANDIDATES = 3
#: Redrawing hardly ever moves a score by this much, so a candidate further behind is left out.
CLOSE_SCORES = 0.15
#: Among partitions of one size modularity decides, and the vote and silhouette count this much.
SAME_SIZE_WEIGHT = 0.3
#: Refined borders are kept if they cut at most this many times the edges, and this share more.
REFINED_CUT_FACTOR = 2.0
REFINED_CUT_MARGIN = 0.02


class Wishes(NamedTuple):
    """What the user asks for: ``fewest`` to ``most`` clusters, of at ``least_size`` points."""

    fewest: int
    most: int
    least_size: float


class Scene(NamedTuple):
    """Points (n, F), or a resample of them, with all that the proposers and the rule look at.

    Attributes:
        levels: the graph's communities at each resolution.
        landscape: the mixture over the points, if their density is visible.
        table: the points by level, if they have categories.
        classes: (n,), each point's known class or -1.
        is_spherical: whether the points are directions.
        has_own_axes: whether their axes are the user's columns. Only then do the shapes of
            Student-t clusters place borders better than the graph does.
        is_kept: which of all the points these are, or None.
    """

    values: Array
    neighbours: Neighbours
    graph: Graph
    levels: list[Array]
    silhouettes: Silhouettes
    landscape: Landscape | None
    table: Table | None
    classes: Array
    is_spherical: bool
    has_own_axes: bool
    is_kept: Array | None = None

    def refine(self, labels: Array, least_size: float, pinned: Array | None = None) -> Array:
        """The partition with better borders, unless that loses a cluster or cuts curved ones."""
        if self.table is None:
            refined = refinement.refine(self.values, labels, self.is_spherical, pinned)
        else:
            refined = self.table.refine(labels, pinned)
        sizes = np.bincount(refined, minlength=partitions.count(labels))
        is_whole = sizes.min() >= min(least_size, np.bincount(labels).min())
        most_cut = REFINED_CUT_FACTOR * self.graph.cut(labels) + REFINED_CUT_MARGIN
        return refined if is_whole and self.graph.cut(refined) <= most_cut else labels

    def resample(self, is_kept: Array) -> Scene:
        """The kept points alone. Their distances are not measured again."""
        neighbours = self.neighbours.among(is_kept)
        graph = Graph.of(neighbours)
        return self._replace(
            values=self.values[is_kept],
            neighbours=neighbours,
            graph=graph,
            levels=communities.sweep(graph),
            landscape=None if self.landscape is None else self.landscape.among(is_kept),
            table=None if self.table is None else self.table.among(is_kept),
            classes=self.classes[is_kept],
            is_kept=is_kept,
        )


class Ranking(NamedTuple):
    """Candidates and their scores, from the best."""

    candidates: list[Array]
    scores: Array


def rank(scene: Scene, wishes: Wishes) -> Ranking:
    """Every candidate that meets the wishes, from the best. There is at least one."""
    if scene.table is not None:
        candidates, scores = _rank_by_classes(scene, scene.table, wishes)
    elif scene.landscape is None:
        candidates, scores = _rank_by_graph(scene, wishes)
    else:
        candidates, scores = _rank_by_density(scene, scene.landscape, wishes)
    is_known = scene.classes >= 0
    if len(np.unique(scene.classes[is_known])) > 1:
        known = [labels[is_known] for labels in candidates]
        scores = scores + CLASS_VOTE * partitions.agreements(known, [scene.classes[is_known]])[:, 0]
    shortfall = _shortfall(candidates, wishes)
    order = [i for i in np.argsort(-scores, kind="stable") if shortfall[i] == shortfall.min()]
    return Ranking([candidates[index] for index in order], scores[order])


def slices(scene: Scene, wishes: Wishes) -> Ranking:
    """The fewest compact segments that are asked for, of points that have no clusters."""
    labels = np.zeros(len(scene.values), np.int64)
    if wishes.fewest > 1:
        labels = kmeans.best_partition(scene.values, wishes.fewest)
    return Ranking([labels], np.zeros(1))


def _rank_by_graph(scene: Scene, wishes: Wishes) -> Ranking:
    graph = scene.graph
    offers = communities.candidates(graph, scene.levels) or _kmeans_candidates(scene)
    offers += communities.finer_levels(graph, scene.levels[0])
    offers += communities.coarser_levels(scene.values, scene.levels[-1])
    candidates = _allowed(scene, [*offers, *_with_wished_counts(scene, wishes)], wishes)
    measures = _measure(scene, candidates)
    scores = _graph_scores(measures, wishes) - 10 * _shortfall(candidates, wishes)
    if not scene.has_own_axes:
        return Ranking(candidates, scores)
    leaders = np.argsort(-scores, kind="stable")[:REFINED_CANDIDATES]
    leaders = leaders[scores[leaders] > scores.max() - CLOSE_SCORES]
    for index in leaders:
        if candidates[index].any():
            candidates[index] = scene.refine(candidates[index], wishes.least_size)
    measures[:, leaders] = _measure(scene, [candidates[index] for index in leaders])
    scores = _graph_scores(measures, wishes) - 10 * _shortfall(candidates, wishes)
    scores[leaders] += CLOSE_SCORES  # which keeps the refined ones in the lead
    return Ranking(candidates, scores)


def _measure(scene: Scene, candidates: list[Array]) -> Array:
    """(4, C): the candidates' votes, silhouettes, shares of edges cut, and coarseness."""
    return np.array(
        [
            _agreement(candidates, scene.levels),
            [scene.silhouettes(labels, scene.is_kept) for labels in candidates],
            [scene.graph.cut(labels) for labels in candidates],
            [scene.graph.coarseness(labels) for labels in candidates],
        ]
    )


def _graph_scores(measures: Array, wishes: Wishes) -> Array:
    votes, silhouettes, cuts, coarseness = measures
    merits = SWEEP_VOTE * votes + _as_shares(silhouettes)
    if wishes.fewest == wishes.most:
        return SAME_SIZE_WEIGHT * merits - cuts - coarseness
    return merits - CUT_COST * cuts - COARSENESS_COST * coarseness


def _rank_by_classes(scene: Scene, table: Table, wishes: Wishes) -> Ranking:
    """Rows of few levels share neighbours by chance, so a latent class model judges, not
    the graph.
    """
    baseline = table.evidence(np.zeros(scene.graph.size, np.int64))

    def score(candidates: list[Array]) -> Array:
        gains = np.array([table.evidence(labels) - baseline for labels in candidates])
        counts = np.array([partitions.count(labels) for labels in candidates])
        scores = gains / max(gains.max(), 1) - CLASS_COST * np.log(counts)
        if wishes.fewest < wishes.most:
            silhouettes = [scene.silhouettes(labels, scene.is_kept) for labels in candidates]
            scores += _as_shares(np.array(silhouettes))
        return scores - 10 * _shortfall(candidates, wishes)

    offers = communities.candidates(scene.graph, scene.levels) + _kmeans_candidates(scene)
    candidates = _allowed(scene, offers + _with_wished_counts(scene, wishes), wishes)
    leaders = np.argsort(-score(candidates), kind="stable")[:REFINED_CANDIDATES]
    refined = [partitions.compact(table.refine(candidates[index], None)) for index in leaders]
    candidates = _allowed(scene, candidates + refined, wishes)
    return Ranking(candidates, score(candidates))


def _shortfall(candidates: list[Array], wishes: Wishes) -> Array:
    """By how many clusters each candidate misses the wishes."""
    counts = np.array([partitions.count(labels) for labels in candidates])
    return np.maximum(wishes.fewest - counts, counts - wishes.most).clip(0)


def _kmeans_candidates(scene: Scene) -> list[Array]:
    most = max(min(MOST_MEANS, scene.graph.size // 6), 2)
    return [partitions.compact(labels[0]) for labels in kmeans.grow(scene.values[None], most)[0]]


def _as_shares(silhouettes: Array) -> Array:
    """Each silhouette as a share of the best."""
    return silhouettes / max(silhouettes.max(), FAINT_SILHOUETTE)


def _rank_by_density(scene: Scene, landscape: Landscape, wishes: Wishes) -> Ranking:
    peaks, components = landscape.peaks(), landscape.blobs()
    trees = density.spanning_trees(scene.values, scene.neighbours)
    voters = density.candidates(scene.values, trees)
    offers = [components, peaks, *voters, *communities.candidates(scene.graph, scene.levels)]
    candidates = _allowed(scene, offers + _with_wished_counts(scene, wishes, offers), wishes)
    scores = _agreement(candidates, voters) + PEAK_VOTE * _agreement(candidates, [peaks])
    scores[0] += COMPONENT_BONUS * scene.silhouettes(candidates[0], scene.is_kept)
    # Shapes that are apart cut next to no edges, so the root makes the first few count.
    scores -= np.sqrt([scene.graph.cut(labels) for labels in candidates])
    is_whole = np.array([not labels.any() for labels in candidates])
    scores -= WHOLE_COST * is_whole
    if not peaks.any() and partitions.count(components) > MOST_BLOB_COMPONENTS:
        gaps = np.array([density.separation(trees[0], labels) for labels in candidates])
        scores -= 2 * ~(is_whole | (gaps > LEAST_SEPARATION))  # more than any vote can make up
    return Ranking(candidates, scores)


def _with_wished_counts(
    scene: Scene, wishes: Wishes, finer: list[Array] | None = None
) -> list[Array]:
    """Candidates with exactly the fewest and the most clusters that are asked for."""
    candidates = []
    for count in sorted({wishes.fewest, wishes.most}):
        if 1 < count <= scene.graph.size:
            candidates += communities.with_count(scene.graph, scene.levels, count)
            for labels in (finer or [])[:2]:
                candidates += communities.with_count(scene.graph, [labels], count)
            candidates.append(kmeans.best_partition(scene.values, count))
    if wishes.most == 1:
        candidates.append(np.zeros(scene.graph.size, np.int64))
    return candidates


def _allowed(scene: Scene, candidates: list[Array], wishes: Wishes) -> list[Array]:
    least_size = wishes.least_size * (1 if scene.is_kept is None else scene.is_kept.mean())
    return partitions.distinct(
        [communities.absorb_small(scene.graph, one, least_size) for one in candidates]
    )


def _agreement(candidates: list[Array], voters: list[Array]) -> Array:
    firsts, seconds = ([one[:COMPARED_POINTS] for one in side] for side in (candidates, voters))
    return partitions.agreements(firsts, seconds).mean(1)
