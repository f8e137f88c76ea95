"""The exact row-by-row pass of SVDP, with one component in each vector lane.

Every row refactorises each posterior from its statistics. Across lanes that is cheap for the
dimensions this kernel is chosen for, and it stays exact under decay, which a rank-one update
cannot be.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.posteriors import LANES, STEPS, log_gamma_ratio
from torchbayes.backend.cpu.runtime import (
    DF,
    DIAG,
    FULL,
    KAPPA,
    MEAN,
    ROUNDING,
    SCALE,
    helper,
    kernel,
)
from torchbayes.backend.cpu.simd import fill, if_less, narrow, store

Array = np.ndarray


class Rules(NamedTuple):
    """When a component is created, how rows fade, and how often a heavy row is met."""

    alpha: float
    discount: float
    threshold: float
    decay: float
    most: int
    repeats: int


@helper
def _score_full(x: Array, table: Array, k: int, prior: Array, scale: Array, work: Array) -> Array:
    """Student-t predictive through an LDL^T factorisation, up to a constant."""
    dim, count = len(x), narrow(table, (0, k))
    kappa = count + prior[KAPPA, 0]
    share = count / kappa
    shrink = kappa / (kappa + 1)
    df = count + (prior[DF, 0] + 1)
    gain = shrink * (df * 0.5 + STEPS)
    volume = fill(count, 1)
    square = log_det = fill(count, 0)
    delta = dim * dim
    solved = delta + dim
    pivots = delta + 2 * dim
    row = delta + 3 * dim
    for i in range(dim):
        gap = narrow(table, (1 + i, k)) - prior[MEAN, i]
        store(work, (delta + i, 0), gap)
        pull = gap * share
        residual = (x[i] - prior[MEAN, i]) - pull
        pull = pull * prior[KAPPA, 0]
        base = 1 + dim + i * dim
        entry = narrow(table, (base + i, k)) + pull * gap + count * prior[ROUNDING, i] + scale[i, i]
        pivot = entry
        for j in range(i):
            value = narrow(table, (base + j, k)) + pull * narrow(work, (delta + j, 0)) + scale[i, j]
            for m in range(j):
                value = value - narrow(work, (row + m, 0)) * narrow(work, (j * dim + m, 0))
            lower = value * narrow(work, (pivots + j, 0))
            store(work, (row + j, 0), value)
            store(work, (i * dim + j, 0), lower)
            pivot = pivot - value * lower
            residual = residual - lower * narrow(work, (solved + j, 0))
        pivot = simd.maximum(pivot, entry * 1e-15)
        inverse = 1 / pivot
        store(work, (pivots + i, 0), inverse)
        store(work, (solved + i, 0), residual)
        square = square + residual * residual * inverse
        # Only ratios to the prior's scale are multiplied, so that units cannot overflow.
        volume = volume * (inverse * scale[i, i] * gain)
        if i % 8 == 7 or i == dim - 1:
            log_det = log_det + simd.log(simd.maximum(volume, 1e-300))
            volume = fill(count, 1)
    tails = log_det - df * simd.log(1 + square * shrink)
    return log_gamma_ratio((df - dim) * 0.5, dim / 2) + tails * 0.5


@helper
def _score_diagonal(x: Array, table: Array, k: int, prior: Array) -> Array:
    dim, count = len(x), narrow(table, (0, k))
    score = constant = fill(count, 0)
    for i in range(dim):
        kappa = count + prior[KAPPA, i]
        df = count + prior[DF, i]
        if i == 0 or prior[DF, i] != prior[DF, i - 1]:
            constant = log_gamma_ratio(df * 0.5, 0.5)
        gap = narrow(table, (1 + i, k)) - prior[MEAN, i]
        pull = gap * count / kappa
        scale = narrow(table, (1 + dim + i, k)) + pull * gap * prior[KAPPA, i] + prior[SCALE, i]
        precision = kappa / ((kappa + 1) * (scale + count * prior[ROUNDING, i]))
        residual = (x[i] - prior[MEAN, i]) - pull
        tails = simd.log(precision * (df * 0.5 + (STEPS + 0.5)))
        tails = tails - (df + 1) * simd.log(1 + residual * residual * precision)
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
        residual = value - gap * count / kappa
        precision = kappa / (kappa + 1)
        score = score + (simd.log(precision) - residual * residual * precision) * 0.5
    return score


@helper
def _add(x: Array, table: Array, k: int, mass: Array, fade: float, full: bool, work: Array) -> None:
    dim = len(x)
    before = narrow(table, (0, k)) * fade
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
    rules: Rules,
    tables: Array,
    progress: Array,
    work: Array,
    scores: Array,
) -> None:
    """Advance ``tables`` (S, count + means + lower scatters, slots) over rows (S, N, D).

    ``progress`` (S, 3) holds the next row, the next repeat of it, and the births so far. A
    member stops early when it has no empty slot left, so that the caller can widen the table.
    """
    alpha, discount, threshold, decay, most, repeats = rules
    members, size, dim = x.shape
    slots = tables.shape[2]
    for s in range(first, members, stride):
        table = tables[s]
        prior = vectors[s]
        matrix = matrices[s]
        row = progress[s, 0]
        repeat = progress[s, 1]
        used = 0
        empty = 0
        while row < size:
            weight = weights[s, row]
            steps = np.int64(np.ceil(weight)) if weight < repeats else repeats
            if repeat >= steps:
                row, repeat = row + 1, 0
                continue
            if used == 0 or decay < 1:  # the slots in use have changed, or may have
                empty = slots
                for k in range(slots):
                    if table[0, k] > 0 or empty == slots:
                        used = k + 1
                        empty = empty if table[0, k] > 0 else k
                if empty == slots:
                    break
            values = x[s, row]
            best = fill(narrow(scores, (0,)), -1e300)
            for k in range(0, used, LANES):
                if kind == FULL:
                    score = _score_full(values, table, k, prior, matrix, work)
                elif kind == DIAG:
                    score = _score_diagonal(values, table, k, prior)
                else:
                    score = _score_known(values, table, k, prior, matrix)
                store(scores, (k,), score)
                count = narrow(table, (0, k))
                best = simd.maximum(best, if_less(fill(count, 0), count, score, -1e300))
            top, mass = simd.largest(best), 0.0
            fresh, log_new = scores[empty] - top, alpha
            for k in range(0, used, LANES):
                score = narrow(scores, (k,)) - top
                count = narrow(table, (0, k))
                given_up = if_less(count, 1, count, 1) * discount
                log_new += simd.total(given_up)
                share = simd.exp(if_less(score, 0, score, 0)) * (count - given_up)
                share = if_less(score, -70, 0, share)
                store(scores, (k,), share)
                mass += simd.total(share)
            odds = log_new * np.exp(fresh if fresh < 600 else 600.0)
            born = empty < most and (mass == 0 or odds > threshold * (odds + mass))
            if born:
                scores[empty] = odds
                mass += odds
                progress[s, 2] += 1
                for i in range(dim):
                    table[1 + i, empty] = values[i]
            step = weight / steps
            fade = 1.0 if decay == 1 else decay**step
            for k in range(0, used, LANES):
                responsibilities = narrow(scores, (k,)) * (step / mass)
                _add(values, table, k, responsibilities, fade, kind != DIAG, work)
            repeat, used = repeat + 1, 0 if born else used
        progress[s, 0], progress[s, 1] = row, repeat
