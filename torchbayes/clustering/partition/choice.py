"""The answer for one set of points, which is the best candidate, and its other levels."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.mixture.tree import ALTERNATIVES
from torchbayes.clustering.partition import guidance, kmeans, labelings, proposals, score
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.labelings import Array

#: Two partitions are different levels if their numbers of clusters differ by this factor,
LEVEL_RATIO = 1.5
#: and their adjusted Rand index is below this.
LEVEL_AGREEMENT = 0.9


def choose(geometry: Geometry, constraints: Constraints, is_clustered: bool) -> tuple[Array, Array]:
    """The answer (n,), and all the candidates (C, n) from the best.

    Points that are one population get the fewest compact segments that are asked for.
    """
    if not is_clustered:
        labels = np.zeros(len(geometry.values), np.int64)
        if (count := constraints.fewest) > 1:
            labels = kmeans.without_small(geometry.values, count, constraints.least_size)
        return labels, labels[None]
    if geometry.has_known_classes:
        ranked = _ranked(geometry, constraints)
        values, classes = geometry.values, geometry.classes
        labels = guidance.impose(values, ranked[0], classes)
        return guidance.with_count(values, labels, classes, *constraints[:2]), ranked
    if constraints.fewest == constraints.most:
        # Asking for the number that would be found anyway must not change the clusters.
        unasked = _ranked(geometry, constraints._replace(fewest=1, most=len(geometry.values) + 1))
        if constraints.allow(unasked[0]):
            return unasked[0], unasked[:1]
    ranked = _ranked(geometry, constraints)
    return ranked[0], ranked


def other_levels(labels: Array, ranked: Array) -> list[Array]:
    """The best candidates that differ from the answer, and from one another, in their level."""
    levels = [labels]
    for candidate in ranked[ranked.any(1)]:
        ratios = labelings.count(candidate) / np.array([labelings.count(one) for one in levels])
        if len(levels) > ALTERNATIVES or np.maximum(ratios, 1 / ratios).min() < LEVEL_RATIO:
            continue
        if labelings.agreements([candidate], levels).max() < LEVEL_AGREEMENT:
            levels.append(candidate)
    return levels[1:]


def _ranked(geometry: Geometry, constraints: Constraints) -> Array:
    return score.rank(geometry, proposals.propose(geometry, constraints), constraints)
