"""What a mixture says of the points: whether they are one population, and what their clusters are.

The tests by neighbours and by scatter average over the points. So they miss a small group, a tight
one inside a broad one, and classes that overlap but differ in shape. A mixture sees all three.
"""

from __future__ import annotations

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


def against_one_population(points: Points, is_close_call: bool) -> Array:
    """A mixture's clusters (n,) in points that passed for one population; zeros if it agrees."""
    whole = np.zeros(len(points.rows), np.int64)
    if points.is_categorical:  # Gaussians would gain on the levels alone
        return whole
    labels, gain = quick_mixtures.of_numbers(points)
    if (apart := islands.among(points.values, labels)).any() and not points.are_components:
        return apart
    if quick_mixtures.are_few_vectors(points):  # too few for the evidence to be large
        return labels if is_close_call else whole
    if gain < LEAST_LEAD or points.values.shape[1] == 1:
        return whole
    drawn = points._replace(values=next(population.draws_like(points, np.random.default_rng(0))))
    chance_gain = max(quick_mixtures.of_numbers(drawn).gain, 0)
    return labels if gain > (1 + LEAD_SHARE) * chance_gain + LEAST_LEAD else whole


def components(points: Points, by_graph: Array, comparison: Comparison) -> Array | None:
    """A mixture's labels (n,) for clustered points, where they may beat those ``by_graph``."""
    if (points.categories >= 0).all():
        return quick_mixtures.of_categories(points)
    if quick_mixtures.are_few_vectors(points):
        is_plain = comparison.evidence >= population.STRONG_EVIDENCE
        return None if is_plain else quick_mixtures.of_numbers(points).labels
    is_table = not (points.has_categories or points.are_components or points.is_low_dimensional)
    if is_table and not points.are_ratings and labelings.count(by_graph) <= FEW_CLUSTERS:
        return quick_mixtures.about_as_few(points, labelings.count(by_graph))
    return None
