"""A mixture's components that empty gaps part, which makes them clusters whatever the graph says.

Among noisy columns, a point's nearest neighbours may lie across a gap that one column shows.
"""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labelings, tuning
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.quick_mixtures import POINTS_A_FEATURE
from torchbayes.clustering.prepare.relevance import ISLAND_GAP, ISLAND_POINTS


def apart_from_largest(values: Array, labels: Array) -> Array:
    """Labels (n,) that are 0 but for the components which a wide gap parts from the largest."""
    sizes = np.bincount(labels)
    centres = labelings.centres(values, labels)
    is_island = np.zeros(len(sizes), bool)
    for component in np.flatnonzero((sizes >= ISLAND_POINTS) & (sizes < sizes.max())):
        along = values @ (centres[component] - centres[sizes.argmax()])
        own, mainland = along[labels == component], along[labels == sizes.argmax()]
        others = along[labels != component]
        gap = own.min() - others[others < own.mean()].max()
        is_island[component] = gap > ISLAND_GAP * max(own.std(), mainland.std())
    return (np.cumsum(is_island) * is_island)[labels]


def are_all_apart(values: Array, labels: Array) -> bool:
    """Whether a wide gap parts every two of these components."""
    return _gaps_if_all_wide(values, labels) is not None


def overrule(values: Array, components: Array, rival: Array) -> bool:
    """Whether the ``components`` are all apart, and the ``rival`` is no other level of them."""
    common = labelings.intersect(components, rival)
    agreements = labelings.agreements([common], [rival, components])[0]
    is_finer, is_coarser = agreements > tuning.LEVEL_AGREEMENT
    if is_finer:
        return False
    gaps = _gaps_if_all_wide(values, components)
    if gaps is None:
        return False
    hosts = labelings.majority(components, rival)
    are_siblings = hosts[:, None] == hosts
    if not is_coarser or are_siblings.all():
        return True
    to_nearest_sibling = np.where(are_siblings, gaps, np.inf).min(1)
    widest_within = to_nearest_sibling[np.isfinite(to_nearest_sibling)].max(initial=0)
    narrowest_between = gaps[~are_siblings].min()
    return bool(narrowest_between < tuning.LEVEL_GAP_RATIO * widest_within)


def _gaps_if_all_wide(values: Array, labels: Array) -> Array | None:
    """The gaps (K, K) between these components, or None unless every one is known to be wide."""
    sizes = np.bincount(labels)
    if len(sizes) == 1 or sizes.min() < ISLAND_POINTS:
        return None
    # With too few points for their features, some direction parts any two groups.
    if len(labels) < POINTS_A_FEATURE * values.shape[1]:
        return None
    gaps = _gaps(values, labels)
    return gaps if gaps.min() > ISLAND_GAP else None


def _gaps(values: Array, labels: Array) -> Array:
    """The empty room (K, K) between each two components, in the wider one's standard deviations.

    It is measured along Fisher's discriminant of the two. The diagonal is infinite.
    """
    centres = labelings.centres(values, labels)
    within = np.atleast_2d(np.cov((values - centres[labels]).T))
    scores = values @ np.linalg.pinv(within, hermitian=True) @ centres.T
    reach = np.empty((len(centres), len(centres)))
    spread = np.empty_like(reach)
    for component in range(len(centres)):
        own = scores[labels == component]
        towards_others = own - own[:, component, None]
        reach[component] = towards_others.max(0)
        spread[component] = towards_others.std(0)
    gaps = -(reach + reach.T) / np.maximum(np.maximum(spread, spread.T), 1e-30)
    np.fill_diagonal(gaps, np.inf)
    return gaps
