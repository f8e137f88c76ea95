"""Choosing again on resamples, each of which leaves some of the points out."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from torchbayes.clustering.partition import choice, labelings
from torchbayes.clustering.partition.geometry import Constraints, Geometry
from torchbayes.clustering.partition.labelings import Array

#: The share of the points in a resample.
RESAMPLE_SHARE = 0.8
#: Resamples whose graphs are searched together, which bounds the memory.
TOGETHER = 8


def refit(
    geometry: Geometry,
    constraints: Constraints,
    is_clustered: bool,
    components_of: Callable[[Array], list[Array]] | None,
    alternatives: Sequence[Array],
    resamples: int,
    seed: int,
) -> Array:
    """Labels (resamples, 1 + alternatives, n) of all the points.

    They are each resample's answer, and then its nearest level to each of the ``alternatives``.
    ``components_of`` fits the geometry's mixture again, for each of several masks.
    """
    size, rng = len(geometry.values), np.random.default_rng(seed)
    constraints = constraints._replace(least_size=RESAMPLE_SHARE * constraints.least_size)
    wanted_counts = np.array([labelings.count(labels) for labels in alternatives])
    refits = np.empty((resamples, 1 + len(alternatives), size), np.int16)
    for start in range(0, resamples, TOGETHER):
        together = refits[start : start + TOGETHER]
        masks = [rng.permutation(size) < RESAMPLE_SHARE * size for _ in together]
        geometries = geometry.resamples(masks, rng)
        if components_of is not None:
            refitted = zip(geometries, components_of(np.array(masks)), strict=True)
            geometries = [one._replace(components=components) for one, components in refitted]
        for levels, is_kept, resample in zip(together, masks, geometries, strict=True):
            answer, ranked = choice.choose(resample, constraints, is_clustered)
            misses = np.abs(np.log((ranked.max(1) + 1) / wanted_counts[:, None]))
            levels[:, is_kept] = np.vstack([answer, ranked[misses.argmin(1)]])
            levels[:, ~is_kept] = levels[:, _representatives(geometry, is_kept, answer)]
    return refits


def _representatives(geometry: Geometry, is_kept: Array, answer: Array) -> Array:
    """For each point left out, the nearest kept one in its neighbours' commonest cluster."""
    labels = np.zeros(len(is_kept), np.int64)
    labels[is_kept] = answer
    neighbours = geometry.neighbours.indices[~is_kept]
    is_present = is_kept[neighbours]
    their_labels = labels[neighbours]
    size, listed = neighbours.shape
    votes = is_present / np.arange(1, listed + 1)
    voters = np.repeat(np.arange(size), listed)
    winners = labelings.contingency(voters, their_labels.ravel(), votes.ravel()).argmax(1)
    is_winning = is_present & (their_labels == winners[:, None])
    nearest = neighbours[np.arange(size), is_winning.argmax(1)]
    return np.where(is_winning.any(1), nearest, is_kept.argmax())
