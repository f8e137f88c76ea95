"""Row-by-row Gibbs sweeps of a Dirichlet-process mixture (Neal, 2000)."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.kernels.runtime import DF, DIAG, FULL, KAPPA, KNOWN, MEAN, SCALE, helper, kernel

Array = np.ndarray
#: A downdate that would cancel more than this is replaced by rebuilding the cluster.
CANCELLATION = 1e-6


@helper
def _pick(scores: Array, used: int, uniform: float) -> int:
    top, total = -np.inf, 0.0
    for k in range(used):
        top = max(top, scores[k])
    for k in range(used):
        if scores[k] > top - 40:
            total += math.exp(scores[k] - top)
        scores[k] = total
    chosen = 0
    while chosen < used - 1 and scores[chosen] < uniform * total:
        chosen += 1
    return chosen


@helper
def _first_empty(counts: Array) -> int:
    slot = 0
    while slot < len(counts) and counts[slot] > 0:
        slot += 1
    return slot


@helper
def _shift(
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
def _tails(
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
def _rebuild(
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
            _shift(x[row], 1, count, kind, prior, state, work)
            count += 1
    return count


@helper
def _refresh(
    count: int, kind: int, prior: Array, state: Array, log_alpha: float, out: Array
) -> None:
    """Log weight plus constant, for a row outside the cluster and for one inside it."""
    out[0] = _constant(count, kind, prior, state) + (math.log(count) if count else log_alpha)
    out[1] = _constant(count - 1, kind, prior, state) + math.log(count - 1) if count > 1 else 0.0


@kernel
def collapsed(
    first: int,
    stride: int,
    x: Array,
    kind: int,
    vectors: Array,
    roots: Array,
    log_alpha: Array,
    uniforms: Array,
    slots: int,
    labels: Array,
    progress: Array,
) -> None:
    """Algorithm 3 with rank-one updates, changing ``labels`` (S, N) from row ``progress`` (S,).

    A member stops early if it fills all the slots, so that the caller can offer more.
    """
    _, size, dim = x.shape
    states = np.zeros((slots + 1, 1 + (dim if kind == FULL else 1), dim))
    counts, constants = np.zeros(slots, np.int64), np.zeros((slots + 1, 2))
    scores, work = np.zeros(slots), np.zeros(dim)
    for s in range(first, len(labels), stride):
        rows, own, prior, root, used = x[s], labels[s], vectors[s], roots[s], 0
        for row in range(size):
            used = max(used, own[row] + 1)
        # The last state is the prior's, which every empty slot shares.
        _rebuild(rows, own[:0], 0, kind, prior, root, states[slots], work)
        _refresh(0, kind, prior, states[slots], log_alpha[s], constants[slots])
        for k in range(slots):
            counts[k] = 0
            if k < used:
                counts[k] = _rebuild(rows, own, k, kind, prior, root, states[k], work)
                _refresh(counts[k], kind, prior, states[k], log_alpha[s], constants[k])
        row = progress[s]
        while row < size and used < slots:
            old, values = own[row], rows[row]
            row += 1
            if old < 0:
                continue
            counts[old] -= 1
            empty = _first_empty(counts)
            for k in range(max(used, empty + 1)):
                if counts[k] == 0 and k != empty:
                    scores[k] = -np.inf
                    continue
                inside, source = int(k == old and k != empty), slots if k == empty else k
                tails = _tails(
                    values, 1 - 2 * inside, counts[k] + inside, kind, prior, states, source, work
                )
                scores[k] = constants[source, inside] + tails
            new = _pick(scores, max(used, empty + 1), uniforms[s, row - 1])
            own[row - 1], used = new, max(used, new + 1)
            if new != old:
                if counts[old] and not _shift(
                    values, -1, counts[old] + 1, kind, prior, states[old], work
                ):
                    _rebuild(rows, own, old, kind, prior, root, states[old], work)
                if counts[new] == 0:
                    _rebuild(rows, own[:0], 0, kind, prior, root, states[new], work)
                _shift(values, 1, counts[new], kind, prior, states[new], work)
                _refresh(counts[old], kind, prior, states[old], log_alpha[s], constants[old])
                _refresh(counts[new] + 1, kind, prior, states[new], log_alpha[s], constants[new])
            counts[new] += 1
        progress[s] = row


@kernel
def polya(
    first: int,
    stride: int,
    x: Array,
    loc: Array,
    whiten: Array,
    offset: Array,
    diagonal: bool,
    fresh: Array,
    uniforms: Array,
    labels: Array,
) -> None:
    """Algorithm 1. Atoms (S, K + N) are the K clusters' parameters, then one offer for each row.

    ``fresh`` (S, N) is log alpha plus the row's log prior predictive.
    """
    (_, size, dim), atoms = x.shape, loc.shape[1]
    counts, atom, scores = np.zeros(atoms, np.int64), np.zeros(atoms, np.int64), np.zeros(atoms)
    logs = np.zeros(size + 1)
    for count in range(1, size + 1):
        logs[count] = math.log(count)
    for s in range(first, len(labels), stride):
        rows, own, used = x[s], labels[s], 0
        for k in range(atoms):
            counts[k], atom[k] = 0, k
        for row in range(size):
            if own[row] >= 0:
                counts[own[row]] += 1
                used = max(used, own[row] + 1)
        for row in range(size):
            if own[row] < 0:
                continue
            counts[own[row]] -= 1
            empty = _first_empty(counts)
            for k in range(max(used, empty + 1)):
                a, square = atom[k], 0.0
                for i in range(dim if counts[k] else 0):
                    z = 0.0
                    for j in range(i if diagonal else 0, i + 1):
                        z += whiten[s, a, 0 if diagonal else i, j] * (rows[row, j] - loc[s, a, j])
                    square += z * z
                scores[k] = logs[counts[k]] + offset[s, a] - square / 2 if counts[k] else -np.inf
            scores[empty] = fresh[s, row]
            new = _pick(scores, max(used, empty + 1), uniforms[s, row])
            if new == empty:
                atom[new] = atoms - size + row
            own[row], used = new, max(used, new + 1)
            counts[new] += 1
