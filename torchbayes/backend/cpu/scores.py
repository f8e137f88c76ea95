"""Scores and responsibilities of a tile of rows, with one row in each vector lane."""

from __future__ import annotations

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import helper
from torchbayes.backend.cpu.simd import accumulate, fill, if_less, store, wide

Array = np.ndarray
# Rows of the per-tile scratch array.
WEIGHT, UNIFORM, LABEL, TOP = range(4)
#: Sums for each Student-t component: its share, and that times three terms of ``tails.Sums``.
TAIL_SUMS = 4


@helper
def least_log_share(itemsize: int) -> float:
    """Log responsibilities under this are below the rounding error, and are dropped."""
    return -17.0 if itemsize == 4 else -37.0


@helper
def score_full(tile: Array, whiten: Array, bias: Array, dim: int) -> Array:
    square = fill(wide(tile, (0, 0)), 0)
    blocked = dim - dim % 4
    for i in range(0, blocked, 4):
        a = fill(square, bias[i])
        b = fill(square, bias[i + 1])
        c = fill(square, bias[i + 2])
        d = fill(square, bias[i + 3])
        for j in range(i + 4):
            column = wide(tile, (j, 0))
            a = a + column * whiten[i, j]
            b = b + column * whiten[i + 1, j]
            c = c + column * whiten[i + 2, j]
            d = d + column * whiten[i + 3, j]
        square = square + a * a + b * b + c * c + d * d
    for i in range(blocked, dim):
        a = fill(square, bias[i])
        for j in range(i + 1):
            a = a + wide(tile, (j, 0)) * whiten[i, j]
        square = square + a * a
    return square


@helper
def score_diagonal(
    tile: Array, whiten: Array, bias: Array, live: Array, used: int, offset: Array, scores: Array
) -> None:
    """Four components at a time, so that a long tile is read a quarter as often."""
    last = used - 1
    for n in range(0, used, 4):
        k0, k1 = live[n], live[min(n + 1, last)]
        k2 = live[min(n + 2, last)]
        k3 = live[min(n + 3, last)]
        a = b = c = d = fill(wide(tile, (0, 0)), 0)
        for j in range(len(tile)):
            column = wide(tile, (j, 0))
            z = column * whiten[k0, 0, j] + bias[k0, j]
            a = a + z * z
            z = column * whiten[k1, 0, j] + bias[k1, j]
            b = b + z * z
            z = column * whiten[k2, 0, j] + bias[k2, j]
            c = c + z * z
            z = column * whiten[k3, 0, j] + bias[k3, j]
            d = d + z * z
        store(scores, (n, 0), offset[k0] - a * 0.5)
        store(scores, (n + 1, 0), offset[k1] - b * 0.5)
        store(scores, (n + 2, 0), offset[k2] - c * 0.5)
        store(scores, (n + 3, 0), offset[k3] - d * 0.5)


@helper
def responsibilities_of(
    scores: Array,
    responsibilities: Array,
    used: int,
    lanes: Array,
    hard: bool,
    student: bool,
    sums: Array,
) -> None:
    """Scores to weighted responsibilities. ``sums`` gains the entropy, or a t's log-likelihood."""
    cutoff = least_log_share(scores.itemsize)
    weight = wide(lanes, (WEIGHT, 0))
    top = wide(scores, (0, 0))
    for n in range(1, used):
        top = simd.maximum(top, wide(scores, (n, 0)))
    store(lanes, (TOP, 0), top)
    if used == 1:
        store(responsibilities, (0, 0), weight)
        store(lanes, (LABEL, 0), fill(top, 0))
        if student:
            accumulate(sums, (0, 0), if_less(fill(top, 0), weight, weight * top, 0))
        return
    mass = mean_score = fill(top, 0)
    for n in range(used):
        score = simd.maximum(wide(scores, (n, 0)) - top, 2 * cutoff)
        responsibility = if_less(score, cutoff, 0, simd.exp(score))
        mass = mass + responsibility
        mean_score = mean_score + responsibility * score
        store(responsibilities, (n, 0), responsibility)
    if hard:
        target = wide(lanes, (UNIFORM, 0)) * mass
        below = fill(top, 0)
        label = below
        for n in range(used - 1):
            below = below + wide(responsibilities, (n, 0))
            label = if_less(below, target, n + 1, label)
        kept = wide(lanes, (LABEL, 0))
        label = if_less(kept, 0, label, kept)
        store(lanes, (LABEL, 0), label)
        for n in range(used):
            gap = (label - n) * (label - n)
            store(responsibilities, (n, 0), if_less(gap, 0.5, weight, 0))
            mean_score = if_less(gap, 0.5, wide(scores, (n, 0)) - top, mean_score)
    else:
        scale = 1 / mass
        mean_score = mean_score * scale
        scale = weight * scale
        for n in range(used):
            store(responsibilities, (n, 0), wide(responsibilities, (n, 0)) * scale)
    value = simd.log(mass) + top if student else simd.log(mass) - mean_score
    accumulate(sums, (0, 0), if_less(fill(top, 0), weight, weight * value, 0))


@helper
def student_log_density(
    scores: Array, n: int, offset: float, df: float, dim: int, kept: Array
) -> None:
    """Turn normal scores into a Student-t's, and keep r = distance / df and log(1 + r)."""
    ratio = (offset - wide(scores, (n, 0))) * (2 / df)
    whole = 1 + ratio
    log = simd.log(whole) + (ratio - (whole - 1)) / whole
    store(kept, (2 * n, 0), ratio)
    store(kept, (2 * n + 1, 0), log)
    store(scores, (n, 0), offset - log * ((df + dim) / 2))


@helper
def reweigh(
    responsibilities: Array, n: int, df: float, dim: int, kept: Array, sums: Array, k: int
) -> None:
    """Add to component k's tail sums, and scale its responsibilities by expected precisions."""
    responsibility = wide(responsibilities, (n, 0))
    ratio = wide(kept, (2 * n, 0))
    rest, row = 1 / (1 + ratio), 1 + TAIL_SUMS * k
    slope = responsibility * ratio * rest
    accumulate(sums, (row, 0), responsibility)
    accumulate(sums, (row + 1, 0), responsibility * wide(kept, (2 * n + 1, 0)))
    accumulate(sums, (row + 2, 0), slope)
    accumulate(sums, (row + 3, 0), slope * rest)
    store(responsibilities, (n, 0), responsibility * rest * (1 + dim / df))
