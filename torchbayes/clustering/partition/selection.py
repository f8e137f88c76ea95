"""Proposing candidates and choosing among them.

Every method votes with its partitions, and a candidate earns its expected adjusted Rand index
under that vote (Fritsch and Ickstadt, 2009). To that is added its compactness, and from it is
taken the share of the neighbour graph's edges that it cuts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import communities, density, kmeans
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
CUT_COST = 1.5
#: Silhouettes and cuts both favour a few large clusters, so coarseness has a price too.
COARSENESS_COST = 0.5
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
    is_kept: Array | None = None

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
    if scene.landscape is None:
        candidates, scores = _rank_by_graph(scene, wishes)
    else:
        candidates, scores = _rank_by_density(scene, scene.landscape, wishes)
    is_known = scene.classes >= 0
    if len(np.unique(scene.classes[is_known])) > 1:
        known = [labels[is_known] for labels in candidates]
        scores = scores + CLASS_VOTE * partitions.agreements(known, [scene.classes[is_known]])[:, 0]
    counts = np.array([partitions.count(labels) for labels in candidates])
    shortfall = np.maximum(wishes.fewest - counts, counts - wishes.most).clip(0)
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
    offers = communities.candidates(graph, scene.levels)
    if scene.table is not None or not offers:  # rows of few levels share neighbours by chance
        most = max(min(MOST_MEANS, graph.size // 6), 2)
        offers += [
            partitions.compact(labels[0]) for labels in kmeans.grow(scene.values[None], most)[0]
        ]
    candidates = _allowed(scene, [*offers, *_with_wished_counts(scene, wishes)], wishes)
    if scene.table is not None:  # no finer partition than the latent class model would choose
        best_fitting = max(candidates, key=scene.table.evidence)
        most = max(partitions.count(best_fitting), wishes.fewest)
        candidates = [labels for labels in candidates if partitions.count(labels) <= most]
    silhouettes = np.array([scene.silhouettes(labels, scene.is_kept) for labels in candidates])
    compactness = silhouettes / max(silhouettes.max(), FAINT_SILHOUETTE)
    cuts = np.array([graph.cut(labels) for labels in candidates])
    coarseness = np.array([graph.coarseness(labels) for labels in candidates])
    scores = _agreement(candidates, scene.levels) + compactness
    return Ranking(candidates, scores - CUT_COST * cuts - COARSENESS_COST * coarseness)


def _rank_by_density(scene: Scene, landscape: Landscape, wishes: Wishes) -> Ranking:
    peaks, components = landscape.peaks(), landscape.components()
    trees = density.spanning_trees(scene.values, scene.neighbours)
    voters = density.candidates(scene.values, trees)
    offers = [components, peaks, *voters, *communities.candidates(scene.graph, scene.levels)]
    candidates = _allowed(scene, offers + _with_wished_counts(scene, wishes, offers), wishes)
    scores = _agreement(candidates, voters) + PEAK_VOTE * _agreement(candidates, [peaks])
    scores[0] += COMPONENT_BONUS * scene.silhouettes(candidates[0], scene.is_kept)
    # Shapes that are apart cut next to no edges, so the root makes the first few count.
    scores -= np.sqrt([scene.graph.cut(labels) for labels in candidates])
    is_whole = np.array([not labels.any() for labels in candidates])
    scores -= COARSENESS_COST * is_whole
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
