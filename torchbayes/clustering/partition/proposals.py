"""Who proposes candidates and who votes on them, for each kind of points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from torchbayes.clustering.partition import density, dips, kmeans, labelings, merging, score
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.point_mixtures import PointMixture
from torchbayes.clustering.partition.score import VOTE, Ballot, Candidate, Voter
from torchbayes.clustering.sizes import ISLAND_POINTS

#: In low dimensions, a mixture's components are credited with this share of their silhouette,
#: and with all of it again if dips part them.
COMPACTNESS_CREDIT = 0.7


def propose(geometry: Geometry, constraints: Constraints) -> Ballot:
    if geometry.table is not None:
        ballot = _for_categories(geometry, constraints)
    elif geometry.mixture is not None:
        ballot = _for_low_dimensions(geometry, geometry.mixture, constraints)
    else:
        ballot = _for_numbers(geometry, constraints)
    candidates, voters, weights = ballot
    if geometry.components.any():
        candidates.append(Candidate(geometry.components))
        voters.append(Voter(geometry.components, geometry.vote))
    if geometry.islands.any():
        divided = [_along_gaps(geometry, one.labels) for one in candidates]
        candidates += _candidates([geometry.islands, *divided])
    return Ballot(candidates, voters, weights)


def _for_numbers(geometry: Geometry, constraints: Constraints) -> Ballot:
    """The graph's communities, on which its resolutions vote."""
    partitions = geometry.communities.candidates() or kmeans.candidates(geometry.values)
    partitions += merging.by_centres(geometry.values, geometry.communities.levels[-1])
    partitions += _with_count(geometry, constraints)
    if constraints.fewest == constraints.most:
        return Ballot(_candidates(partitions), [], score.MODULARITY)
    voters = _voters(geometry.communities.levels, VOTE)
    return Ballot(_candidates(partitions), voters, score.NUMBERS)


def _for_categories(geometry: Geometry, constraints: Constraints) -> Ballot:
    """Rows of few levels share neighbours by chance, so k-means and latent classes propose too."""
    partitions = geometry.communities.candidates() + kmeans.candidates(geometry.values)
    partitions += _with_count(geometry, constraints)
    if (classes := geometry.components).any():
        # Dependent columns make too many latent classes, so they are offered joined as well.
        groupings = merging.average_linkage(geometry.graph.links(classes))
        partitions += [groups[classes] for groups in groupings]
    return Ballot(_candidates(partitions), [], score.CATEGORIES)


def _for_low_dimensions(
    geometry: Geometry, mixture: PointMixture, constraints: Constraints
) -> Ballot:
    """A mixture's components and its peaks, and beyond a line HDBSCAN and the graph too."""
    blobs, peaks = mixture.components(), mixture.peaks
    silhouette = max(float(geometry.silhouettes.of_partitions(blobs[None])[0]), 0)
    are_parted = dips.part_all(geometry.values, blobs, geometry.graph)
    components = Candidate(blobs, (COMPACTNESS_CREDIT + are_parted) * silhouette)
    others = _candidates([peaks, *_with_count(geometry, constraints, [blobs, peaks])])
    voters = [Voter(peaks, VOTE)]
    if geometry.values.shape[1] == 1:  # any chance gap cuts the graph, so only dips are borders
        return Ballot([components, *others] if are_parted else others, voters, score.LOW_DIMENSIONS)
    regions = density.candidates(geometry.values, geometry.neighbours)
    others += _candidates([*regions, *geometry.communities.candidates()])
    return Ballot([components, *others], voters + _voters(regions, 1.0), score.LOW_DIMENSIONS)


def _with_count(
    geometry: Geometry, constraints: Constraints, others: Sequence[Array] = ()
) -> list[Array]:
    """Partitions with exactly the fewest and the most clusters that are asked for."""
    partitions = []
    for count in sorted({constraints.fewest, constraints.most}):
        if 1 < count <= len(geometry.values):
            partitions += geometry.communities.with_count(count)
            known = *others, geometry.components, geometry.islands
            finer = [one for one in known if labelings.count(one) > count]
            partitions += [merging.down_to(geometry.graph, labels, count) for labels in finer]
            partitions.append(kmeans.without_small(geometry.values, count, constraints.least_size))
    if constraints.most == 1:
        partitions.append(np.zeros(len(geometry.values), np.int64))
    return partitions


def _along_gaps(geometry: Geometry, labels: Array) -> Array:
    """The clusters, each divided among the islands. Splinters join a cluster on their island."""
    pieces = labelings.intersect(labels, geometry.islands)
    sizes = np.bincount(pieces)
    if len(sizes) == labelings.count(labels):
        return labels
    by_island = labelings.contingency(geometry.islands, pieces)
    largest = by_island.argmax(1)[geometry.islands]
    return np.where(sizes[pieces] < ISLAND_POINTS, largest, pieces)


def _candidates(partitions: Iterable[Array]) -> list[Candidate]:
    return [Candidate(labelings.compact(labels)) for labels in partitions]


def _voters(partitions: Sequence[Array] | Array, weight: float) -> list[Voter]:
    """Voters that have this ``weight`` together."""
    return [Voter(labels, weight / len(partitions)) for labels in partitions]
