"""What a mixture says of the points: whether they are one population, and what their clusters are.

The tests by neighbours and by scatter average over the points. So they miss a small group, a tight
one inside a broad one, and classes that overlap but differ in shape. A mixture sees all three.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import islands, labelings, population, quick_mixtures
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.population import Comparison
from torchbayes.clustering.prepare.points import Points

#: A mixture also gains on one skewed population. It must gain so many nats more than it does there,
LEAST_LEAD = 30.0
#: and this share more, since that gain varies from draw to draw.
LEAD_SHARE = 0.2
#: Of more clusters than this, some are skewed, and a mixture would cut those into several.
FEW_CLUSTERS = 4


class MixtureClusters(NamedTuple):
    """The mixture's ``labels`` (n,), and whether empty gaps part their clusters."""

    labels: Array
    are_islands: bool


def ask(points: Points, is_close_call: bool) -> MixtureClusters | None:
    """What a mixture finds in points that passed for one population, or None if it agrees."""
    if points.is_categorical:  # Gaussians would gain on the levels alone
        return None
    labels, gain = quick_mixtures.of_numbers(points)
    if not labels.any():
        return None
    if points.are_continuous and islands.are_all_apart(points.values, labels):
        return MixtureClusters(labels, True)
    outlying = islands.apart_from_largest(points.values, labels)
    if outlying.any():
        return MixtureClusters(outlying, True)
    if quick_mixtures.are_few_vectors(points):  # too few for the evidence to be large
        return MixtureClusters(labels, False) if is_close_call else None
    if gain < LEAST_LEAD:
        return None
    drawn = points._replace(values=next(population.draws_like(points, np.random.default_rng(0))))
    chance_gain = max(quick_mixtures.of_numbers(drawn).gain, 0)
    is_shown = gain > (1 + LEAD_SHARE) * chance_gain + LEAST_LEAD
    return MixtureClusters(labels, False) if is_shown else None


def propose(
    points: Points, labels: Array, comparison: Comparison, by_mixture: MixtureClusters | None
) -> Array | None:
    """A mixture's labels (n,) for clustered points, where they may beat the graph's ``labels``."""
    if (points.categories >= 0).all():
        return quick_mixtures.of_categories(points)
    if quick_mixtures.are_few_vectors(points):
        if by_mixture is not None:  # it is the same mixture's
            return by_mixture.labels
        is_plain = comparison.evidence >= population.STRONG_EVIDENCE
        return None if is_plain else quick_mixtures.of_numbers(points).labels
    is_table = not (points.has_categories or points.are_components or points.is_low_dimensional)
    if is_table and not points.are_ratings and labelings.count(labels) <= FEW_CLUSTERS:
        return quick_mixtures.about_as_few(points, labelings.count(labels))
    return None
