"""Who proposes candidates and who votes on them, for each of the three kinds of points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchbayes.clustering.partition import (
    communities,
    density,
    kmeans,
    labelings,
    merging,
    refinement,
    rule,
    tuning,
)
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.latent_classes import Table
from torchbayes.clustering.partition.peaks import PointMixture
from torchbayes.clustering.partition.rule import CandidateSet


def propose(geometry: Geometry, constraints: Constraints) -> CandidateSet:
    if geometry.table is not None:
        return _for_categories(geometry, geometry.table, constraints)
    if geometry.mixture is not None:
        return _for_low_dimensions(geometry, geometry.mixture, constraints)
    return _for_numbers(geometry, constraints)


def _for_numbers(geometry: Geometry, constraints: Constraints) -> CandidateSet:
    """The graph's communities, on which its resolutions vote."""
    levels = geometry.communities.levels
    candidates = geometry.communities.candidates() or kmeans.candidates(geometry.values)
    candidates += geometry.finer_levels
    candidates += communities.coarser_levels(geometry.values, levels[-1])
    candidates += _with_wished_counts(geometry, constraints)
    if constraints.fewest == constraints.most:
        return CandidateSet(candidates, [], np.empty(0), lambda *_: np.zeros(1), tuning.MODULARITY)
    return CandidateSet(
        candidates=candidates,
        voters=list(levels),
        votes=np.full(len(levels), tuning.SWEEP_VOTE / len(levels)),
        merit=lambda _, silhouettes: _as_shares(silhouettes, tuning.FAINT_SILHOUETTE),
        prices=tuning.NUMBER_PRICES,
    )


def _for_categories(geometry: Geometry, table: Table, constraints: Constraints) -> CandidateSet:
    """Rows of few levels share neighbours by chance, so a latent class model judges too."""
    baseline = table.evidence(np.zeros(len(geometry.values), np.int64))

    def merit(candidates: Array, silhouettes: Array) -> Array:
        gains = np.array([table.evidence(labels) - baseline for labels in candidates])
        explained = _as_shares(gains, 1)
        is_trifling = explained < tuning.LEAST_EXPLAINED * explained.max()
        compactness = _as_shares(silhouettes, tuning.FAINT_SILHOUETTE)
        return explained + compactness - tuning.VETO * is_trifling

    candidates = geometry.communities.candidates() + kmeans.candidates(geometry.values)
    candidates += _with_wished_counts(geometry, constraints)
    classes = geometry.components
    if classes is not None and classes.any():
        # Dependent columns make too many latent classes, so they are offered joined as well.
        groupings = merging.average_linkage(geometry.graph.links(classes))
        candidates += [classes, *(groups[classes] for groups in groupings)]
    voters = [] if classes is None else [classes]
    votes = np.full(len(voters), tuning.LATENT_CLASS_VOTE)
    candidate_set = CandidateSet(candidates, voters, votes, merit, tuning.CATEGORY_PRICES)
    ranked = list(rule.rank(geometry, candidate_set, constraints))
    refined = [
        labelings.compact(refinement.refine(table.x, table.prior, one, None, False))
        for one in ranked[: tuning.REFINED_CANDIDATES]
    ]
    return candidate_set._replace(candidates=ranked + refined)


def _for_low_dimensions(
    geometry: Geometry, mixture: PointMixture, constraints: Constraints
) -> CandidateSet:
    """Regions of high density. HDBSCAN at several settings votes, and so do a mixture's peaks."""
    peaks = mixture.peaks
    blobs = mixture.blobs()
    trees = density.spanning_trees(geometry.values, geometry.neighbours)
    regions = density.candidates(geometry.values, geometry.neighbours, trees)
    is_curve = not peaks.any() and labelings.count(blobs) > tuning.MOST_BLOB_COMPONENTS
    # Components that are less compact than the peaks are only parts of skewed clusters.
    of_blobs, of_peaks = geometry.silhouettes.of_partitions(np.array([blobs, peaks]))
    compactness = of_blobs if of_blobs >= of_peaks else 0.0

    def merit(candidates: Array, _: Array) -> Array:
        is_whole = ~candidates.any(1)
        merits = np.where(is_whole, -tuning.WHOLE_COST, 0.0)
        merits[0] += tuning.COMPONENT_MERIT * compactness  # the blobs stand first
        if is_curve:
            gaps = np.array([density.separation(trees[0], labels) for labels in candidates])
            merits -= tuning.VETO * ~(is_whole | (gaps > tuning.LEAST_SEPARATION))
        return merits

    candidates = [blobs, peaks, *regions, *geometry.communities.candidates()]
    return CandidateSet(
        candidates=candidates + _with_wished_counts(geometry, constraints, [blobs, peaks]),
        voters=[peaks, *regions],
        votes=np.r_[tuning.PEAK_VOTE, np.full(len(regions), 1 / len(regions))],
        merit=merit,
        prices=tuning.LOW_DIMENSIONAL_PRICES,
    )


def _with_wished_counts(
    geometry: Geometry, constraints: Constraints, others: Sequence[Array] = ()
) -> list[Array]:
    """Candidates with exactly the fewest and the most clusters that are asked for."""
    candidates = []
    for count in sorted({constraints.fewest, constraints.most}):
        if 1 < count <= len(geometry.values):
            candidates += geometry.communities.with_count(count)
            finer = [labels for labels in others if labelings.count(labels) > count]
            candidates += [merging.down_to(geometry.graph, labels, count) for labels in finer]
            candidates.append(kmeans.without_small(geometry.values, count, constraints.least_size))
    if constraints.most == 1:
        candidates.append(np.zeros(len(geometry.values), np.int64))
    return candidates


def _as_shares(values: Array, least: float) -> Array:
    """Each value as a share of the largest, or of ``least`` if that is larger."""
    return values / max(values.max(), least)
