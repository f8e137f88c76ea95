"""Who proposes candidates and who votes on them, for each of the three kinds of points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchbayes.clustering.partition import communities, density, kmeans, merging, rule
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.partition.latent_classes import Table
from torchbayes.clustering.partition.peaks import Landscape
from torchbayes.clustering.partition.rule import Ballot, Prices
from torchbayes.clustering.partition.scene import Scene, Wishes

#: A silhouette counts as a share of the best one, unless even that is below this.
FAINT_SILHOUETTE = 0.02

#: For numbers. Silhouettes and cuts both favour a few large clusters, so coarseness has a price.
NUMBER_PRICES = Prices(cut=2.0, coarseness=1.2)
#: The weight of all the resolutions' votes, beside the silhouette's 1.
SWEEP_VOTE = 0.5
#: Among partitions of one size, modularity alone does as well. These prices give it.
MODULARITY = Prices(cut=1.0, coarseness=1.0)

#: For categories, where any level parts the graph, so cuts say nothing. The evidence rises with
#: every dependence among the columns, and so favours many clusters: coarseness is rewarded.
CATEGORY_PRICES = Prices(cut=0.0, coarseness=-1.0)
#: So many of the best candidates are also offered after some steps of EM.
REFINED_CANDIDATES = 3

#: For visible points. In a plane even slices cut few edges, so each one counts for more.
VISIBLE_PRICES = Prices(cut=6.0, coarseness=0.3)
#: The weight of the mixture's peaks against all of HDBSCAN's votes.
PEAK_VOTE = 0.6
#: The weight of the silhouette of its components, which are the clusters if those are compact.
COMPONENT_MERIT = 0.7
#: What calling the points one cluster loses, once they are known not to be one population.
WHOLE_COST = 0.35
#: One peak that takes more components than this is a curve, such as a ring.
MOST_BLOB_COMPONENTS = 4
#: A curve is divided only where the gaps are this much wider than those along it.
LEAST_SEPARATION = 0.1
#: More than any vote can make up for.
VETO = 2.0


def propose(scene: Scene, wishes: Wishes) -> Ballot:
    if scene.table is not None:
        return _for_categories(scene, scene.table, wishes)
    if scene.landscape is not None:
        return _for_visible(scene, scene.landscape, wishes)
    return _for_numbers(scene, wishes)


def _for_numbers(scene: Scene, wishes: Wishes) -> Ballot:
    """The graph's communities, on which its resolutions vote."""
    levels = scene.communities.levels
    candidates = scene.communities.candidates() or kmeans.candidates(scene.values)
    candidates += scene.finer_levels
    candidates += communities.coarser_levels(scene.values, levels[-1])
    candidates += _with_wished_counts(scene, wishes)
    if wishes.fewest == wishes.most:
        return Ballot(candidates, [], np.empty(0), lambda *_: np.zeros(1), MODULARITY)
    return Ballot(
        candidates=candidates,
        voters=list(levels),
        votes=np.full(len(levels), SWEEP_VOTE / len(levels)),
        merit=lambda _, silhouettes: _as_shares(silhouettes, FAINT_SILHOUETTE),
        prices=NUMBER_PRICES,
    )


def _for_categories(scene: Scene, table: Table, wishes: Wishes) -> Ballot:
    """Rows of few levels share neighbours by chance, so a latent class model judges too."""
    baseline = table.evidence(np.zeros(len(scene.values), np.int64))

    def merit(candidates: Array, silhouettes: Array) -> Array:
        gains = np.array([table.evidence(labels) - baseline for labels in candidates])
        return _as_shares(gains, 1) + _as_shares(silhouettes, FAINT_SILHOUETTE)

    candidates = scene.communities.candidates() + kmeans.candidates(scene.values)
    candidates += _with_wished_counts(scene, wishes)
    ballot = Ballot(candidates, [], np.empty(0), merit, CATEGORY_PRICES)
    ranked = list(rule.rank(scene, ballot, wishes))
    refined = [partitions.compact(table.refine(one, None)) for one in ranked[:REFINED_CANDIDATES]]
    return ballot._replace(candidates=ranked + refined)


def _for_visible(scene: Scene, landscape: Landscape, wishes: Wishes) -> Ballot:
    """Regions of high density. HDBSCAN at several settings votes, and so do a mixture's peaks."""
    peaks = landscape.peaks
    blobs = landscape.blobs()
    trees = density.spanning_trees(scene.values, scene.neighbours)
    regions = density.candidates(scene.values, scene.neighbours, trees)
    is_curve = not peaks.any() and partitions.count(blobs) > MOST_BLOB_COMPONENTS
    # Components that are less compact than the peaks are only parts of skewed clusters.
    of_blobs, of_peaks = scene.silhouettes.of_partitions(np.array([blobs, peaks]))
    compactness = of_blobs if of_blobs >= of_peaks else 0.0

    def merit(candidates: Array, _: Array) -> Array:
        is_whole = ~candidates.any(1)
        merits = np.where(is_whole, -WHOLE_COST, 0.0)
        merits[0] += COMPONENT_MERIT * compactness  # the blobs stand first
        if is_curve:
            gaps = np.array([density.separation(trees[0], labels) for labels in candidates])
            merits -= VETO * ~(is_whole | (gaps > LEAST_SEPARATION))
        return merits

    candidates = [blobs, peaks, *regions, *scene.communities.candidates()]
    return Ballot(
        candidates=candidates + _with_wished_counts(scene, wishes, [blobs, peaks]),
        voters=[peaks, *regions],
        votes=np.r_[PEAK_VOTE, np.full(len(regions), 1 / len(regions))],
        merit=merit,
        prices=VISIBLE_PRICES,
    )


def _with_wished_counts(scene: Scene, wishes: Wishes, others: Sequence[Array] = ()) -> list[Array]:
    """Candidates with exactly the fewest and the most clusters that are asked for."""
    candidates = []
    for count in sorted({wishes.fewest, wishes.most}):
        if 1 < count <= len(scene.values):
            candidates += scene.communities.with_count(count)
            finer = [labels for labels in others if partitions.count(labels) > count]
            candidates += [merging.down_to(scene.graph, labels, count) for labels in finer]
            candidates.append(kmeans.without_small(scene.values, count, wishes.least_size))
    if wishes.most == 1:
        candidates.append(np.zeros(len(scene.values), np.int64))
    return candidates


def _as_shares(values: Array, least: float) -> Array:
    """Each value as a share of the largest, or of ``least`` if that is larger."""
    return values / max(values.max(), least)
