"""Clusters' posteriors under rank-one updates, with one cluster in each vector lane.

A *table* has a column for each cluster. Below the named rows come the posterior mean, the
reciprocal pivots of the scale's L D L^T factorisation and, for a full covariance, L itself.
"""

from __future__ import annotations

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import DF, FULL, KAPPA, KNOWN, SCALE, helper
from torchbayes.backend.cpu.simd import fill, if_less, narrow, store

Array = np.ndarray
LANES = simd.NARROW_BYTES // 8
# Rows of a table. OUTSIDE and INSIDE hold the score's constant part for a row that is so placed.
COUNT, SLOT, OUTSIDE, INSIDE, MEANS = range(5)
#: Steps of the gamma function's recurrence, after which Stirling's series is accurate.
STEPS = 6


@helper
def log_gamma_ratio(a: Array, h: float) -> Array:
    """lgamma(a + h) - lgamma(a), less h log(a + h + STEPS), which callers fold into another log."""
    b = a + h
    ratio = (a * (a + 1)) * ((a + 2) * (a + 3)) * ((a + 4) * (a + 5))
    ratio = ratio / ((b * (b + 1)) * ((b + 2) * (b + 3)) * ((b + 4) * (b + 5)))
    a, b = a + STEPS, b + STEPS
    both = 1 / (a * b)
    u, v = both * b, both * a
    return (a - 0.5) * simd.log(b * u) - h + simd.log(ratio) + _stirling(v) - _stirling(u)


@helper
def _stirling(u: Array) -> Array:
    w = u * u
    return u * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188)))))


@helper
def marked(table: Array, k: int, slot: int) -> Array:
    """1 in the lane of ``slot`` and 0 in the others, for the lanes from ``k`` on."""
    gap = narrow(table, (SLOT, k)) - slot
    return if_less(gap * gap, 0.5, 1, 0)


@helper
def clear(table: Array, slot: int, blank: Array) -> None:
    """Empty a slot: ``blank`` is the prior's column."""
    for row in range(len(blank)):
        table[row, slot] = blank[row]
    table[SLOT, slot] = slot


@helper
def shift(x: Array, sign: Array, table: Array, k: int, kind: int, prior: Array, work: Array) -> int:
    """Add a row to the lanes whose ``sign`` is 1 and remove it where that is -1.

    Gill, Golub, Murray and Saunders (1974). The result is not 0 if too many digits were lost.
    """
    dim = len(x)
    count = narrow(table, (COUNT, k))
    lost = 0
    store(table, (COUNT, k), count + sign)
    step = gain = count
    for i in range(dim):
        if i == 0 or kind != FULL:
            kappa = count + prior[KAPPA, i]
            step = sign / (kappa + sign)
            gain = step * kappa
        mean = narrow(table, (MEANS + i, k))
        gap = x[i] - mean
        store(table, (MEANS + i, k), mean + gap * step)
        if kind == KNOWN:
            continue
        if kind == FULL:
            for j in range(i):
                lower = narrow(table, (MEANS + (2 + i) * dim + j, k))
                gap = gap - lower * narrow(work, (j, 0))
                store(
                    table, (MEANS + (2 + i) * dim + j, k), lower + gap * narrow(work, (dim + j, 0))
                )
        inverse = narrow(table, (MEANS + dim + i, k))
        growth = 1 + gain * gap * gap * inverse
        lost |= simd.positive_bits(1e-6 - growth)
        shrink = 1 / growth
        gain = gain * shrink
        store(table, (MEANS + dim + i, k), inverse * shrink)
        store(work, (i, 0), gap)
        store(work, (dim + i, 0), gain * gap * inverse)
    return lost


@helper
def constant(count: Array, table: Array, k: int, kind: int, prior: Array, discount: float) -> Array:
    """The log weight after ``count`` rows, 0 for none, plus the fixed part of their predictive."""
    dim = prior.shape[1]
    weight = if_less(count, 0.5, 1, count - discount)
    value = gamma = fill(count, 0)
    volume = weight * weight
    for i in range(dim):
        kappa = count + prior[KAPPA, i]
        df = count + (prior[DF, i] + 1)
        # Only ratios to the prior's scale are multiplied, so that units cannot overflow.
        factor = narrow(table, (MEANS + dim + i, k)) * prior[SCALE, i] * kappa / (kappa + 1)
        if kind != KNOWN:
            size = dim if kind == FULL else 1
            if i == 0 or prior[DF, i] != prior[DF, i - 1]:
                gamma = log_gamma_ratio((df - size) * 0.5, size / 2) * (1 / size)
            value = value + gamma
            factor = factor * (df * 0.5 + STEPS)
        volume = volume * factor
        if i % 4 == 3 or i == dim - 1:
            value = value + simd.log(simd.maximum(volume, 1e-300)) * 0.5
            volume = fill(count, 1)
    return value


@helper
def tails(
    x: Array, sign: Array, table: Array, k: int, kind: int, prior: Array, work: Array
) -> Array:
    """The rest of it. Where ``sign`` is -1 the cluster holds the row, and is scored without it."""
    dim, count = len(x), narrow(table, (COUNT, k))
    value = square = fill(count, 0)
    for i in range(dim):
        gap = x[i] - narrow(table, (MEANS + i, k))
        if kind == FULL:
            for j in range(i):
                gap = gap - narrow(table, (MEANS + (2 + i) * dim + j, k)) * narrow(work, (j, 0))
        store(work, (i, 0), gap)
        square = square + gap * gap * narrow(table, (MEANS + dim + i, k))
        if kind != FULL or i == dim - 1:
            kappa = count + prior[KAPPA, i]
            square = square * (kappa / (kappa + sign))
            if kind != KNOWN:
                power = sign * (count + prior[DF, i]) + 1
                square = power * simd.log(simd.maximum(1 + sign * square, 1e-300))
            value, square = value + square, fill(count, 0)
    return value * -0.5
