"""The exact row-by-row pass of SVDP, with one component in each vector lane.

Every row refactorises each posterior from its statistics. Across lanes that is cheap for the
dimensions this kernel is chosen for, and it stays exact under decay, which a rank-one update
cannot be.
"""

from __future__ import annotations

import numpy as np

from torchbayes.kernels import simd
from torchbayes.kernels.assign import aligned
from torchbayes.kernels.runtime import DF, DIAG, FULL, KAPPA, MEAN, ROUNDING, SCALE, helper, kernel
from torchbayes.kernels.simd import fill, if_less, narrow, store

Array = np.ndarray
LANES = simd.NARROW_BYTES // 8


@helper
def _log_gamma_ratio(a: Array, h: float) -> Array:
    """lgamma(a + h) - lgamma(a), by six steps of the recurrence and Stirling's series."""
    b = a + h
    ratio = (a * (a + 1)) * ((a + 2) * (a + 3)) * ((a + 4) * (a + 5))
    ratio = ratio / ((b * (b + 1)) * ((b + 2) * (b + 3)) * ((b + 4) * (b + 5)))
    a, b = a + 6, b + 6
    u, v = 1 / a, 1 / b
    main = (a - 0.5) * simd.log(b * u) + h * simd.log(b) - h + simd.log(ratio)
    return main + _stirling(v) - _stirling(u)


@helper
def _stirling(u: Array) -> Array:
    w = u * u
    return u * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188)))))


@helper
def _score_full(x: Array, table: Array, k: int, prior: Array, scale: Array, work: Array) -> Array:
    """Student-t predictive through an LDL^T factorisation, up to a constant."""
    dim, count = len(x), narrow(table, (0, k))
    kappa = count + prior[KAPPA, 0]
    share = count / kappa
    square, volume = fill(count, 0), fill(count, 1)
    delta, solved, pivots, row = (
        dim * dim,
        dim * dim + dim,
        dim * dim + 2 * dim,
        dim * dim + 3 * dim,
    )
    for i in range(dim):
        gap = narrow(table, (1 + i, k)) - prior[MEAN, i]
        store(work, (delta + i, 0), gap)
        pull = gap * share
        residual = (x[i] - prior[MEAN, i]) - pull
        pull = pull * prior[KAPPA, 0]
        base = 1 + dim + i * dim
        own = narrow(table, (base + i, k)) + pull * gap + count * prior[ROUNDING, i] + scale[i, i]
        pivot = own
        for j in range(i):
            value = narrow(table, (base + j, k)) + pull * narrow(work, (delta + j, 0)) + scale[i, j]
            for m in range(j):
                value = value - narrow(work, (row + m, 0)) * narrow(work, (j * dim + m, 0))
            lower = value * narrow(work, (pivots + j, 0))
            store(work, (row + j, 0), value)
            store(work, (i * dim + j, 0), lower)
            pivot = pivot - value * lower
            residual = residual - lower * narrow(work, (solved + j, 0))
        pivot = simd.maximum(pivot, own * 1e-15)
        inverse = 1 / pivot
        store(work, (pivots + i, 0), inverse)
        store(work, (solved + i, 0), residual)
        square = square + residual * residual * inverse
        # Only ratios to the prior's scale are multiplied, so that units cannot overflow.
        volume = volume * (pivot * (1 / scale[i, i]))
        if i % 8 == 7 or i == dim - 1:
            store(work, (row + dim + i // 8, 0), simd.log(volume))
            volume = fill(count, 1)
    log_det = fill(count, 0)
    for block in range((dim + 7) // 8):
        log_det = log_det + narrow(work, (row + dim + block, 0))
    df, shrink = count + (prior[DF, 0] + 1), kappa / (kappa + 1)
    tails = dim * simd.log(shrink) - log_det - df * simd.log(1 + square * shrink)
    return _log_gamma_ratio((df - dim) * 0.5, dim / 2) + tails * 0.5


@helper
def _score_diagonal(x: Array, table: Array, k: int, prior: Array) -> Array:
    dim, count = len(x), narrow(table, (0, k))
    score = constant = fill(count, 0)
    for i in range(dim):
        kappa, df = count + prior[KAPPA, i], count + prior[DF, i]
        if i == 0 or prior[DF, i] != prior[DF, i - 1]:
            constant = _log_gamma_ratio(df * 0.5, 0.5)
        gap = narrow(table, (1 + i, k)) - prior[MEAN, i]
        pull = gap * count / kappa
        scale = narrow(table, (1 + dim + i, k)) + pull * gap * prior[KAPPA, i] + prior[SCALE, i]
        precision = kappa / ((kappa + 1) * (scale + count * prior[ROUNDING, i]))
        residual = (x[i] - prior[MEAN, i]) - pull
        tails = simd.log(precision) - (df + 1) * simd.log(1 + residual * residual * precision)
        score = score + constant + tails * 0.5
    return score


@helper
def _score_known(x: Array, table: Array, k: int, prior: Array, basis: Array) -> Array:
    dim, count = len(x), narrow(table, (0, k))
    score = fill(count, 0)
    for i in range(dim):
        gap, value = fill(count, 0), 0.0
        for j in range(dim):
            gap = gap + (narrow(table, (1 + j, k)) - prior[MEAN, j]) * basis[i, j]
            value += (x[j] - prior[MEAN, j]) * basis[i, j]
        kappa = count + prior[KAPPA, i]
        residual, precision = value - gap * count / kappa, kappa / (kappa + 1)
        score = score + (simd.log(precision) - residual * residual * precision) * 0.5
    return score


@helper
def _add(x: Array, table: Array, k: int, mass: Array, fade: float, full: bool, work: Array) -> None:
    dim, before = len(x), narrow(table, (0, k)) * fade
    count = before + mass
    share = mass / simd.maximum(count, 1e-300)
    store(table, (0, k), count)
    for i in range(dim):
        mean = narrow(table, (1 + i, k))
        gap = x[i] - mean
        store(work, (i, 0), gap)
        store(table, (1 + i, k), mean + gap * share)
        gap = gap * (before * share)
        for j in range(0 if full else i, i + 1):
            cell = 1 + dim + (i * dim + j if full else i)
            store(table, (cell, k), narrow(table, (cell, k)) * fade + gap * narrow(work, (j, 0)))


@kernel
def sequential(
    first: int,
    stride: int,
    x: Array,
    weights: Array,
    kind: int,
    vectors: Array,
    matrices: Array,
    alpha: float,
    threshold: float,
    decay: float,
    most: int,
    repeats: int,
    tables: Array,
    progress: Array,
) -> None:
    """Advance ``tables`` (S, count + means + lower scatters, slots) over rows (S, N, D).

    ``progress`` (S, 3) holds the next row, the next repeat of it, and the births so far. A
    member stops early when it has no empty slot left, so that the caller can widen the table.
    """
    members, size, dim = x.shape
    slots = tables.shape[2]
    work, scores = aligned(dim * dim * (kind == FULL) + 6 * dim, LANES, x), aligned(2, slots, x)
    for s in range(first, members, stride):
        table, prior, matrix = tables[s], vectors[s], matrices[s]
        row, repeat = progress[s, 0], progress[s, 1]
        while row < size:
            steps = min(np.int64(np.ceil(weights[s, row])), repeats)
            if repeat >= steps:
                row, repeat = row + 1, 0
                continue
            empty, last = slots, 0
            for k in range(slots):
                if table[0, k] > 0:
                    last = k
                elif empty == slots:
                    empty = k
            if empty == slots:
                break
            values, used, top = x[s, row], max(last, empty) + 1, -np.inf
            for k in range(0, used, LANES):
                if kind == FULL:
                    score = _score_full(values, table, k, prior, matrix, work)
                elif kind == DIAG:
                    score = _score_diagonal(values, table, k, prior)
                else:
                    score = _score_known(values, table, k, prior, matrix)
                count = narrow(table, (0, k))
                store(scores, (1, k), score)
                score = score + simd.log(simd.maximum(count, 1e-300))
                store(scores, (0, k), if_less(fill(count, 0), count, score, -np.inf))
            for k in range(used):
                top = max(top, scores[0, k])
            fresh, mass = scores[1, empty] + np.log(alpha), 0.0
            for k in range(0, used, LANES):
                score = narrow(scores, (0, k)) - max(top, -1e300)
                share = if_less(score, -70, 0, simd.exp(score))
                store(scores, (0, k), share)
                mass += simd.total(share)
            odds = np.exp(min(fresh - top, 600.0))
            if empty < most and (mass == 0 or odds > threshold * (odds + mass)):
                scores[0, empty] = odds
                mass += odds
                progress[s, 2] += 1
                for i in range(dim):
                    table[1 + i, empty] = values[i]
            step = weights[s, row] / steps
            fade = 1.0 if decay == 1 else decay**step
            for k in range(0, used, LANES):
                shares = narrow(scores, (0, k)) * (step / mass)
                _add(values, table, k, shares, fade, kind != DIAG, work)
            repeat += 1
        progress[s, 0], progress[s, 1] = row, repeat
