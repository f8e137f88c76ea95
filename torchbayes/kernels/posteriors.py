"""One cluster's posterior under rank-one updates: the primitives of the collapsed kernels."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.kernels.runtime import DF, DIAG, FULL, KAPPA, KNOWN, MEAN, SCALE, helper

Array = np.ndarray
#: A downdate that would cancel more than this is replaced by rebuilding the cluster.
CANCELLATION = 1e-6


@helper
def shift(
    x: Array, sign: int, count: int, kind: int, prior: Array, state: Array, work: Array
) -> bool:
    """Add (+1) or remove (-1) a row; False if that would lose too many digits.

    Row 0 of ``state`` is the posterior mean. Below it is the scale's Cholesky factor, or the
    diagonal scale itself.
    """
    dim = len(x)
    for i in range(dim):
        kappa, gap = prior[KAPPA, i] + count, x[i] - state[0, i]
        state[0, i] += sign * gap / (kappa + sign)
        work[i] = gap * math.sqrt(kappa / (kappa + sign))
    for j in range(0 if kind == KNOWN else dim):
        before = state[1, j] if kind == DIAG else state[1 + j, j] ** 2
        after = before + sign * work[j] ** 2
        if after < CANCELLATION * before:
            return False
        if kind == DIAG:
            state[1, j] = after
            continue
        cosine, sine = math.sqrt(after / before), work[j] / state[1 + j, j]
        state[1 + j, j] *= cosine
        for i in range(j + 1, dim):
            state[1 + i, j] = (state[1 + i, j] + sign * sine * work[i]) / cosine
            work[i] = cosine * work[i] - sine * state[1 + i, j]
    return True


@helper
def _constant(count: int, kind: int, prior: Array, state: Array) -> float:
    """The part of the log predictive after ``count`` rows that does not depend on the row."""
    dim, value = state.shape[1], 0.0
    for i in range(dim):
        kappa, df = prior[KAPPA, i] + count, prior[DF, i] + count + 1
        value += 0.5 * math.log(kappa / (kappa + 1))
        if kind == DIAG:
            value += math.lgamma(df / 2) - math.lgamma(df / 2 - 0.5) - 0.5 * math.log(state[1, i])
        elif kind == FULL:
            value -= math.log(state[1 + i, i])
            if i == 0:
                value += math.lgamma(df / 2) - math.lgamma((df - dim) / 2)
    return value


@helper
def tails(
    x: Array, sign: int, count: int, kind: int, prior: Array, states: Array, k: int, work: Array
) -> float:
    """The rest of it. With ``sign`` -1 the cluster holds the row, and is scored without it."""
    value = 0.0
    for i in range(len(x)):
        gap = x[i] - states[k, 0, i]
        if kind == FULL:
            for j in range(i):
                gap -= states[k, 1 + i, j] * work[j]
            work[i] = gap / states[k, 1 + i, i]
            value += work[i] ** 2
            continue
        kappa = prior[KAPPA, i] + count
        square = gap * gap * kappa / (kappa + sign)
        if kind == DIAG:
            power = sign * (prior[DF, i] + count + sign)
            square = power * math.log(max(1 + sign * square / states[k, 1, i], 1e-300))
        value += square
    if kind == FULL:
        kappa, power = prior[KAPPA, 0] + count, sign * (prior[DF, 0] + count + sign)
        value = power * math.log(max(1 + sign * value * kappa / (kappa + sign), 1e-300))
    return -0.5 * value


@helper
def rebuild(
    x: Array,
    labels: Array,
    slot: int,
    kind: int,
    prior: Array,
    root: Array,
    state: Array,
    work: Array,
) -> int:
    for i in range(x.shape[1]):
        state[0, i], state[1, i] = prior[MEAN, i], prior[SCALE, i]
        for j in range(x.shape[1] if kind == FULL else 0):
            state[1 + j, i] = root[j, i]
    count = 0
    for row in range(len(labels)):
        if labels[row] == slot:
            shift(x[row], 1, count, kind, prior, state, work)
            count += 1
    return count


@helper
def refresh(
    count: int, kind: int, prior: Array, state: Array, log_alpha: float, out: Array
) -> None:
    """Log weight plus constant, for a row outside the cluster and for one inside it."""
    out[0] = _constant(count, kind, prior, state) + (math.log(count) if count else log_alpha)
    out[1] = _constant(count - 1, kind, prior, state) + math.log(count - 1) if count > 1 else 0.0
