"""The groups of components within which the density has no valley (Hennig, 2010)."""

from __future__ import annotations

import math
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
#: A component is background if it spans several clusters that are this much denser,
SPARSER = 4.0
#: or a single one that is this much denser,
FAR_SPARSER = 50.0
#: and it has under this share of the rows.
BACKGROUND_SHARE = 0.25
#: A group is tiny below this many rows,
TINY_ROWS = 3.5
#: or below this share of the root of their number.
TINY_ROOT_SHARE = 0.3


class Overlaps(NamedTuple):
    """What is known of K components.

    Attributes:
        size: (K,), in rows.
        overlap: (K, K), the rows that they share.
        valley: (K, K), from 0 for a gap to 1 for none.
        level: (K,), their log density, as it would be in two dimensions.
        spans: (K, K), whether one reaches over another's centre.
        elongation: (K,), the share of their variance that lies along one axis.
        nearness: (K, K), next to nothing; it orders the components that share no rows.
        tiny: the size below which a group is a few outliers.
    """

    size: Array
    overlap: Array
    valley: Array
    level: Array
    spans: Array
    elongation: Array
    nearness: Array
    tiny: float


def group_components(points: Array, scores: Array) -> Array:
    """Each component's group (K,), from points (n, F) and their log weight plus density (n, K)."""
    if scores.shape[1] == 1:
        return np.zeros(1, np.int64)
    overlaps = _survey(points, scores)
    forest = _flat_groups(overlaps, _is_background(overlaps))
    is_tiny = forest.live & (forest.size < overlaps.tiny)
    is_host = forest.live & ~is_tiny
    if is_host.any():
        for slot in np.flatnonzero(is_tiny):
            forest.join(
                int(np.where(is_host, forest.links["overlap"][slot], -1).argmax()), int(slot)
            )
    return forest.slots


def _survey(points: Array, scores: Array) -> Overlaps:
    size, dim = points.shape
    best = scores.max(1, keepdims=True)
    mass = np.exp(np.maximum(scores - best, -40))
    total = mass.sum(1, keepdims=True)
    mass /= total
    mass *= mass > 1e-13  # denormal numbers would slow every product
    sizes = mass.sum(0) + 1e-6
    overlap = mass.T @ mass
    log_density = (best + np.log(total))[:, 0] * min(2 / dim, 1)
    shapes = valley_depths.Shapes.of(points, mass)
    reach = dim + 2 * math.sqrt(2 * dim)  # about 95% of a component's rows lie within it
    apart = np.square(shapes.means - shapes.means[:, None]).sum(-1)
    tiny = max(TINY_ROWS, TINY_ROOT_SHARE * math.sqrt(size))
    return Overlaps(
        size=sizes,
        overlap=overlap,
        valley=valley_depths.valleys(shapes, mass, overlap),
        level=(log_density @ mass + 1e-6 * log_density.min()) / sizes,
        spans=shapes.distances() < reach,
        elongation=shapes.curve,
        nearness=1e-20 / np.square(1e-3 + apart / (apart.mean() + 1e-300)),
        tiny=min(tiny, float(sizes.max()) / 2),  # where all is tiny, nothing is
    )


def _flat_groups(overlaps: Overlaps, is_background: Array) -> Forest:
    """Join while the saddle is high. The background joins its nearest group, but links nothing."""
    is_kept = ~is_background
    size = overlaps.size * is_kept + 1e-12
    overlap = overlaps.overlap * np.outer(is_kept, is_kept) + overlaps.nearness
    # The root of a density, so that a cluster may thin out somewhat and stay whole.
    height = np.exp((overlaps.level - overlaps.level.max()) / 2)
    sums = {
        "size": size,
        "peak": height * size,
        "components": is_kept,
        "elongation": (overlaps.elongation - CURVE_SHARE) * size,
    }
    saddle = overlap * overlaps.valley * np.minimum.outer(height, height)
    forest = Forest(sums, {"overlap": overlap, "saddle": saddle})
    for slot in np.flatnonzero(is_background):
        affinity = np.where(is_kept, overlaps.overlap[slot] + overlaps.nearness[slot], -1)
        forest.join(int(affinity.argmax()), int(slot))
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


def _is_background(overlaps: Overlaps) -> Array:
    """Which components (K,) are scattered rows around the clusters, and no cluster themselves."""
    log_ratio = overlaps.level - overlaps.level[:, None]
    covers = overlaps.spans & (log_ratio > np.log(SPARSER)) & (overlaps.size >= overlaps.tiny)
    covers &= (overlaps.size < BACKGROUND_SHARE * overlaps.size.sum())[:, None]
    is_suspect = covers.any(1)
    if not is_suspect.any():
        return is_suspect
    groups = _flat_groups(overlaps, is_suspect).slots
    covers_several = np.array([len(set(groups[row & ~is_suspect])) > 1 for row in covers])
    return covers_several | (covers & (log_ratio > np.log(FAR_SPARSER))).any(1)
