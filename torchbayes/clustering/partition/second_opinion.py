"""What a mixture says of the points: whether they are one population, and what their clusters are.

The tests by neighbours and by scatter average over the points. So they miss a small group, a tight
one inside a broad one, and classes that overlap but differ in shape. A mixture sees all three.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import labelings, population, quick_mixtures
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.population import Comparison
from torchbayes.clustering.prepare.points import Points
from torchbayes.clustering.prepare.relevance import ISLAND_GAP, ISLAND_POINTS
from torchbayes.core.special import student_constant

#: A mixture also gains on one skewed population. It must gain so many nats more than it does there,
LEAST_LEAD = 30.0
#: and this share more, since that gain varies from draw to draw.
LEAD_SHARE = 0.2
#: Of more clusters than this, some are skewed, and a mixture would cut those into several.
FEW_CLUSTERS = 4
#: The degrees of freedom, and the scales beside the typical distance, that one Student-t may have.
TAILS = np.geomspace(1, 100, 12)
SCALES = np.geomspace(0.5, 1.5, 12)
#: Steps that bring a scatter matrix to the shape of heavy-tailed points (Tyler, 1987).
SHAPE_STEPS = 5


class Dissent(NamedTuple):
    """The mixture's ``labels`` (n,), and whether they are islands beside one mainland."""

    labels: Array
    are_islands: bool


def ask(points: Points, is_close_call: bool) -> Dissent | None:
    """What a mixture finds in points that passed for one population, or None if it agrees."""
    if points.is_categorical:  # Gaussians would gain on the levels alone
        return None
    labels, gain = quick_mixtures.of_numbers(points)
    if not labels.any():
        return None
    islands = _islands(points.values, labels)
    if islands.any():
        return Dissent(islands, True)
    if quick_mixtures.are_few_vectors(points):  # too few for the evidence to be large
        return Dissent(labels, False) if is_close_call else None
    gain -= _gain_of_tails(points)
    if gain < LEAST_LEAD:
        return None
    drawn = points._replace(values=next(population.draws_like(points, np.random.default_rng(0))))
    chance_gain = max(quick_mixtures.of_numbers(drawn).gain - _gain_of_tails(drawn), 0)
    is_shown = gain > (1 + LEAD_SHARE) * chance_gain + LEAST_LEAD
    return Dissent(labels, False) if is_shown else None


def propose(
    points: Points, labels: Array, comparison: Comparison, dissent: Dissent | None
) -> Array | None:
    """A mixture's labels (n,) for clustered points, where they may beat the graph's ``labels``."""
    if (points.categories >= 0).all():
        return quick_mixtures.of_categories(points)
    if quick_mixtures.are_few_vectors(points):
        if dissent is not None:  # it is the same mixture's
            return dissent.labels
        is_plain = comparison.evidence >= population.STRONG_EVIDENCE
        return None if is_plain else quick_mixtures.of_numbers(points).labels
    is_table = not (points.has_categories or points.are_components or points.is_low_dimensional)
    if is_table and not points.are_ratings and labelings.count(labels) <= FEW_CLUSTERS:
        return quick_mixtures.about_as_few(points, labelings.count(labels))
    return None


def _islands(values: Array, labels: Array) -> Array:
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


def _gain_of_tails(points: Points) -> float:
    """The nats that one Student-t gains over one Gaussian. Heavy tails are no clusters."""
    z = quick_mixtures.leading_components(points)[0, : quick_mixtures.JUDGED_POINTS].numpy()
    size, width = z.shape
    weights = np.ones(size)
    likelihoods = []
    for step in range(SHAPE_STEPS):
        centred = z - weights @ z / weights.sum()
        scatter = (centred.T * weights) @ centred / weights.sum()
        scatter += 1e-9 * scatter.trace() * np.eye(width)
        distances = (centred @ np.linalg.inv(scatter) * centred).sum(1)
        volume = size * np.linalg.slogdet(scatter)[1] / 2
        if not step:
            likelihoods.append(-volume - size * width * (1 + np.log(2 * np.pi)) / 2)
        weights = (1 + width) / (1 + distances * width / np.median(distances))
    scales = SCALES[:, None] * np.median(distances) / width
    constants = student_constant(torch.from_numpy(TAILS), width).numpy()
    for df, constant in zip(TAILS, constants, strict=True):
        each = width * np.log(scales) + (df + width) * np.log1p(distances / (df * scales))
        likelihoods.append(size * constant - volume - each.sum(1).min() / 2)
    return float(max(likelihoods) - likelihoods[0])
