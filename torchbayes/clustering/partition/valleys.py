"""The groups of components within which the density has no valley (Hennig, 2010)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import valley_depths
from torchbayes.clustering.partition.agglomeration import Array, Forest

#: Components are one cluster if the density between them stays above this share of the lower peak.
MIN_SADDLE_RATIO = 0.72
#: Two groups' valley is the mean over their border, which counts as deep below this many rows.
FAINTEST_BORDER = 0.001
#: A group is a curve if it has this many components,
CURVE_COMPONENTS = 3
#: and they have this share of their variance along one axis.
CURVE_SHARE = 0.8
#: A curve has many places for a chance gap. So where it borders on a group in fewer rows than this,
NARROW_BORDER = 6.0
#: the valley counts as this much shallower.
CURVE_LENIENCE = 1.7


class Overlaps(NamedTuple):
    """What is known of K components.

    Attributes:
        size: (K,), in rows.
        overlap: (K, K), the rows that they share.
        valley: (K, K), from 0 for a gap to 1 for none.
        level: (K,), their log density, as it would be in two dimensions.
        elongation: (K,), the share of their variance that lies along one axis.
        nearness: (K, K), next to nothing; it orders the components that share no rows.
    """

    size: Array
    overlap: Array
    valley: Array
    level: Array
    elongation: Array
    nearness: Array


def group_components(points: Array, scores: Array) -> Array:
    """Each component's group (K,), from points (n, F) and their log weight plus density (n, K)."""
    if scores.shape[1] == 1:
        return np.zeros(1, np.int64)
    return _flat_groups(_survey(points, scores)).slots


def _survey(points: Array, scores: Array) -> Overlaps:
    dim = points.shape[1]
    best = scores.max(1, keepdims=True)
    mass = np.exp(np.maximum(scores - best, -40))
    total = mass.sum(1, keepdims=True)
    mass /= total
    mass *= mass > 1e-13  # denormal numbers would slow every product
    sizes = mass.sum(0) + 1e-6
    overlap = mass.T @ mass
    log_density = (best + np.log(total))[:, 0] * min(2 / dim, 1)
    shapes = valley_depths.Shapes.of(points, mass)
    apart = np.square(shapes.means - shapes.means[:, None]).sum(-1)
    return Overlaps(
        size=sizes,
        overlap=overlap,
        valley=valley_depths.valleys(shapes, mass, overlap),
        level=(log_density @ mass + 1e-6 * log_density.min()) / sizes,
        elongation=shapes.curve,
        nearness=1e-20 / np.square(1e-3 + apart / (apart.mean() + 1e-300)),
    )


def _flat_groups(overlaps: Overlaps) -> Forest:
    """Join while the saddle is high."""
    size, overlap = overlaps.size, overlaps.overlap + overlaps.nearness
    # The root of a density, so that a cluster may thin out somewhat and stay whole.
    height = np.exp((overlaps.level - overlaps.level.max()) / 2)
    sums = {
        "size": size,
        "peak": height * size,
        "components": np.ones_like(size),
        "elongation": (overlaps.elongation - CURVE_SHARE) * size,
    }
    saddle = overlap * overlaps.valley * np.minimum.outer(height, height)
    forest = Forest(sums, {"overlap": overlap, "saddle": saddle})
    list(forest.agglomerate(_saddle_ratios, least=MIN_SADDLE_RATIO))
    return forest


def _saddle_ratios(forest: Forest, slot: int) -> Array:
    """The density on a group's border with each other, over that of the sparser of the two."""
    sums = forest.sums
    peak = sums["peak"] / forest.size
    border = forest.links["saddle"][slot] / (forest.links["overlap"][slot] + FAINTEST_BORDER)
    ratios = border / np.maximum(np.minimum(peak, peak[slot]), 1e-300)
    is_curve = (sums["components"] >= CURVE_COMPONENTS) & (sums["elongation"] > 0)
    is_excused = (is_curve | is_curve[slot]) & (forest.links["overlap"][slot] < NARROW_BORDER)
    return np.where(is_excused, CURVE_LENIENCE * ratios, ratios)
