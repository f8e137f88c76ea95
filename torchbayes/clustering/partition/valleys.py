"""The groups of components within which the density has no valley (Hennig, 2010)."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import valley_depths
from torchbayes.clustering.partition.agglomeration import Array, Forest

#: Groups are one cluster if the density on their border stays above this share of the lower peak.
MIN_SADDLE_RATIO = 0.72


def group_components(points: Array, scores: Array) -> Array:
    """Each component's group (K,), from points (n, F) and their log weight plus density (n, K)."""
    mass = np.exp(np.maximum(scores - scores.max(1, keepdims=True), -40))
    mass /= mass.sum(1, keepdims=True)
    mass *= mass > 1e-13  # denormal numbers would slow every product
    sizes, overlap = mass.sum(0), mass.T @ mass
    shapes = valley_depths.Shapes.of(points, mass)
    saddle = overlap * valley_depths.valleys(shapes, mass, overlap)
    forest = Forest({"size": sizes}, {"overlap": overlap, "saddle": saddle})
    list(forest.agglomerate(_saddle_ratios, least=MIN_SADDLE_RATIO))
    return forest.slots


def _saddle_ratios(forest: Forest, slot: int) -> Array:
    """The valley between a group and each other, as a mean over the rows that they share."""
    overlap = forest.links["overlap"][slot]
    return forest.links["saddle"][slot] / (overlap + valley_depths.FAINTEST_BORDER)
