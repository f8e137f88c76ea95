"""Row-by-row Gibbs sweeps of a Dirichlet-process mixture (Neal, 2000)."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.kernels.posteriors import rebuild, refresh, shift, tails
from torchbayes.kernels.runtime import FULL, helper, kernel

Array = np.ndarray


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
        rebuild(rows, own[:0], 0, kind, prior, root, states[slots], work)
        refresh(0, kind, prior, states[slots], log_alpha[s], constants[slots])
        for k in range(slots):
            counts[k] = 0
            if k < used:
                counts[k] = rebuild(rows, own, k, kind, prior, root, states[k], work)
                refresh(counts[k], kind, prior, states[k], log_alpha[s], constants[k])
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
                rest = tails(
                    values, 1 - 2 * inside, counts[k] + inside, kind, prior, states, source, work
                )
                scores[k] = constants[source, inside] + rest
            new = _pick(scores, max(used, empty + 1), uniforms[s, row - 1])
            own[row - 1], used = new, max(used, new + 1)
            if new != old:
                if counts[old] and not shift(
                    values, -1, counts[old] + 1, kind, prior, states[old], work
                ):
                    rebuild(rows, own, old, kind, prior, root, states[old], work)
                if counts[new] == 0:
                    rebuild(rows, own[:0], 0, kind, prior, root, states[new], work)
                shift(values, 1, counts[new], kind, prior, states[new], work)
                refresh(counts[old], kind, prior, states[old], log_alpha[s], constants[old])
                refresh(counts[new] + 1, kind, prior, states[new], log_alpha[s], constants[new])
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
