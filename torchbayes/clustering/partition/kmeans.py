"""Compact partitions by k-means, for many sets of points or many starts at once."""

from __future__ import annotations

import math

import numpy as np
import torch

from torchbayes.backend.ops.kmeans import plus_plus
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array

#: Steps after which k-means has all but converged.
STEPS = 10
#: Starts when the result is to be used as it is, and the steps that the best one then gets.
STARTS = 8
FINAL_STEPS = 40
#: Unless a number is asked for, it is run for 2 to so many clusters, of so many points on average.
MOST_MEANS = 6
LEAST_POINTS = 6
#: A main axis is found by so many steps of power iteration.
POWER_STEPS = 5
#: Steps of two-means that follow a cut across that axis.
HALVING_STEPS = 3


def lloyd(points: Array, centres: Array, steps: int) -> tuple[Array, Array, Array]:
    """Labels (B, n), centres (B, K, F) and scatter (B,) of points (B or 1, n, F).

    This is the host's twin of ``backend.ops.kmeans.lloyd``. It stops once nothing moves, and is
    free of PyTorch's cost for each call. On sets of 150 to 1,000 points, which ``Clustering`` runs
    it on many times over, that made it 6 to 10 times as fast.
    """
    slots = np.arange(centres.shape[1])[:, None]
    previous = None
    for _ in range(steps):
        gaps = np.square(centres).sum(-1)[:, None] - 2 * points @ centres.swapaxes(1, 2)
        labels = gaps.argmin(-1)
        if previous is not None and (labels == previous).all():
            break
        members = (labels[:, None] == slots).astype(points.dtype)
        sizes = members.sum(-1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
        previous = labels
    between = (sizes * np.square(centres)).sum((1, 2))
    return labels, centres, np.square(points).sum((1, 2)) - between


def best_partition(points: Array, count: int) -> Array:
    """The best of several starts by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    points = (points - points.mean(0)).astype(np.float32)
    starts = max(min(STARTS, 100 // count), 1)  # with many clusters, starts differ little
    uniforms = np.random.default_rng(0).random((starts, count, 2 + int(math.log(count))))
    uniforms[:, 0] = uniforms[:, 0, :1]  # the first seed is any point
    copies = torch.from_numpy(points).double().expand(starts, -1, -1)
    ones = torch.ones_like(copies[..., 0])
    seeds = plus_plus(copies, ones, torch.from_numpy(uniforms), 1e100 * ones).numpy()
    _, centres, scatter = lloyd(points[None], points[seeds], STEPS)
    labels = lloyd(points[None], centres[scatter.argmin(), None], FINAL_STEPS)[0]
    return labelings.compact(labels[0])


def without_small(points: Array, count: int, least_size: float) -> Array:
    """The best partition, with each cluster that is too small given up for half of the largest."""
    labels = best_partition(points, count)
    for _ in range(count):
        sizes = np.bincount(labels)
        small, large = sizes.argmin(), sizes.argmax()
        if sizes[small] >= least_size or sizes[large] < 2 * math.ceil(least_size):
            break
        centres = labelings.centres(points, labels)
        distances = np.square(points[labels == small, None] - centres).sum(-1)
        distances[:, small] = np.inf
        labels[labels == small] = distances.argmin(1)
        inside = np.flatnonzero(labels == large)
        sides = halves(points[inside], np.zeros_like(inside), math.ceil(least_size))
        labels[inside[sides == 1]] = small
    return labels


def grow(points: Array, most: int) -> tuple[Array, Array]:
    """Labels (most - 1, B, n) and shares of scatter left (most - 1, B) for K from 2 to ``most``.

    Each step halves the cluster of most scatter along its main axis, so nothing is random.
    """
    points = (points - points.mean(1, keepdims=True)).astype(np.float32)
    sets = np.arange(len(points))
    total = np.square(points).sum((1, 2)) + 1e-30
    centres = np.zeros_like(points[:, :1])
    labels = np.zeros(points.shape[:2], np.int64)
    levels, shares = [], []
    for count in range(1, most):
        residuals = points - centres[sets[:, None], labels]
        squares = np.square(residuals).sum(-1)
        widest = np.array(
            [np.bincount(*pair, count).argmax() for pair in zip(labels, squares, strict=True)]
        )
        is_inside = labels == widest[:, None]
        offset = _main_axis(residuals * is_inside[..., None]) / np.sqrt(is_inside.sum(1))[:, None]
        centres = np.concatenate([centres, (centres[sets, widest] + offset)[:, None]], 1)
        centres[sets, widest] -= offset
        labels, centres, scatter = lloyd(points, centres.astype(np.float32), STEPS)
        levels.append(labels)
        shares.append(scatter / total)
    return np.array(levels), np.array(shares)


def first_levels(points: Array) -> tuple[Array, Array]:
    """What :func:`grow` gives up to ``MOST_MEANS`` clusters, or fewer if the points are few."""
    return grow(points, max(min(MOST_MEANS, points.shape[1] // LEAST_POINTS), 2))


def candidates(points: Array) -> list[Array]:
    """A partition of points (n, F) for each of those numbers of clusters."""
    return [labelings.compact(labels[0]) for labels in first_levels(points[None])[0]]


def halves(points: Array, groups: Array, least_size: int = 1, is_rough: bool = False) -> Array:
    """Which side (n,) each point is on, when each of the ``groups`` is cut in two by two-means.

    The border moves to leave either side the ``least_size``. A rough cut goes through the mean, in
    a direction on which an extreme point has no more say than any other.
    """
    order = np.argsort(groups, kind="stable")
    groups, sizes = groups[order], np.bincount(groups)
    firsts = np.cumsum(sizes) - sizes
    z = points[order]
    z = (z - (np.add.reduceat(z, firsts) / sizes[:, None])[groups]).astype(np.float32)

    def along(directions: Array) -> Array:
        return np.einsum("nf,nf->n", z, directions[groups])

    squares = np.square(z).sum(1)
    directions = z[firsts if is_rough else np.lexsort((-squares, groups))[firsts]]
    for _ in range(1 if is_rough else POWER_STEPS):
        weights = along(directions) / (squares + 1e-30 if is_rough else 1)
        directions = _unit(np.add.reduceat(z * weights[:, None], firsts))
    positions = along(directions)
    for _ in range(0 if is_rough else HALVING_STEPS):
        above = np.add.reduceat(positions > 0, firsts)[:, None].astype(np.float32)
        sums = np.add.reduceat(z * (positions > 0)[:, None], firsts)
        upper = sums / np.maximum(above, 1)
        lower = -sums / np.maximum(sizes[:, None].astype(np.float32) - above, 1)
        middles = (np.square(upper) - np.square(lower)).sum(1) / 2
        positions = along(upper - lower) - middles[groups]
    n_below = np.add.reduceat(positions <= 0, firsts).clip(least_size, sizes - least_size)
    sides = np.lexsort((positions, groups)).argsort() >= (firsts + n_below)[groups]
    return sides[order.argsort()].astype(np.int64)


def _main_axis(residuals: Array) -> Array:
    """The first principal axis (B, F), as long as the root of the scatter along it."""
    scatters, axes = np.linalg.eigh((residuals.swapaxes(1, 2) @ residuals).astype(float))
    return axes[..., -1] * np.sqrt(scatters[:, -1:].clip(0))


def _unit(vectors: Array) -> Array:
    return vectors / (np.sqrt(np.square(vectors).sum(1, keepdims=True)) + 1e-18)
