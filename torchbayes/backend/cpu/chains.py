"""The recursions of ``ops/chains.py``, a sequence at a time."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import helper, kernel
from torchbayes.backend.cpu.simd import accumulate, fill, narrow, store
from torchbayes.backend.ops.chains import IMPOSSIBLE

Array = np.ndarray
LANES = simd.NARROW_BYTES // 8
#: The working rows.
STATE, AHEAD, RATIO, SCORES = range(4)
#: A row's score counts as at most this far below its best, so that no product is subnormal.
DEEPEST = -300.0


@helper
def multiply(work: Array, source: int, matrix: Array, target: int) -> None:
    """One working row becomes another times the ``matrix`` (K, padded K)."""
    width = matrix.shape[0]
    for start in range(0, matrix.shape[1], LANES):
        even = odd = fill(narrow(matrix, (0, start)), 0)
        for j in range(0, width - 1, 2):
            even = even + narrow(matrix, (j, start)) * work[source, j]
            odd = odd + narrow(matrix, (j + 1, start)) * work[source, j + 1]
        if width % 2:
            even = even + narrow(matrix, (width - 1, start)) * work[source, width - 1]
        store(work, (target, start), even + odd)


@kernel
def smooth_scaled(
    first: int,
    stride: int,
    chain: tuple[Array, Array, Array],
    moves: Array,
    reverse: Array,
    back: bool,
    results: tuple[Array, Array, Array],
    work: Array,
) -> None:
    """In probabilities, for chains in which no move is far less likely than another.

    The ``moves`` (Q, K, padded K), their ``reverse``, and the results' rows are padded with zeros.
    The counts are still to be multiplied by the moves.
    """
    (scores, edges, mask), (totals, table, counts) = chain, results
    width, padded = moves.shape[1:]
    for q in range(first, len(moves), stride):
        last, sums = -1, narrow(work, (AHEAD, 0))
        for row in range(edges[q], edges[q + 1]):
            if not mask[row]:
                continue
            top = IMPOSSIBLE
            for k in range(width):
                work[SCORES, k] = scores[row, k]
                top = max(top, scores[row, k])
            if last < 0:
                for k in range(padded):
                    work[AHEAD, k] = k < width
            else:
                multiply(work, STATE, moves[q], AHEAD)
            sums = fill(sums, 0)
            for start in range(0, padded, LANES):
                gaps = simd.maximum(narrow(work, (SCORES, start)) - top, fill(sums, DEEPEST))
                each = simd.exp(gaps)
                each = each * narrow(work, (AHEAD, start))
                store(work, (STATE, start), each)
                sums = sums + each
            total = simd.total(sums)
            for start in range(0, padded, LANES):
                each = narrow(work, (STATE, start)) * (1 / total)
                store(work, (STATE, start), each)
                store(table, (row, start), each)
            totals[row], last = top + math.log(total), row
        for row in range(last - 1 if back else -1, edges[q] - 1, -1):
            if not mask[row]:
                continue
            for start in range(0, padded, LANES):
                store(work, (STATE, start), narrow(table, (row, start)))
            multiply(work, STATE, moves[q], AHEAD)
            for start in range(0, padded, LANES):
                ahead = simd.maximum(narrow(work, (AHEAD, start)), fill(sums, 1e-300))
                store(work, (RATIO, start), narrow(table, (last, start)) / ahead)
            multiply(work, RATIO, reverse[q], AHEAD)
            for j in range(width):
                if table[row, j] * work[AHEAD, j] > 1e-20:
                    for start in range(0, padded, LANES):
                        pairs = narrow(work, (RATIO, start)) * table[row, j]
                        accumulate(counts, (q, j, start), pairs)
                table[row, j] *= work[AHEAD, j]
            last = row


@helper
def log_ahead(state: Array, moves: Array, k: int) -> float:
    """log sum_j exp(state_j + moves_jk)."""
    top, total = -np.inf, 0.0
    for j in range(len(state)):
        top = max(top, state[j] + moves[j, k])
    for j in range(len(state)):
        if state[j] + moves[j, k] >= top - 40:
            total += math.exp(state[j] + moves[j, k] - top)
    return top + math.log(total)


@kernel
def smooth_logs(
    first: int,
    stride: int,
    chain: tuple[Array, Array, Array],
    moves: Array,
    back: bool,
    results: tuple[Array, Array, Array],
    work: Array,
) -> None:
    """In logarithms, for any log ``moves`` (Q, K, K)."""
    (scores, edges, mask), (totals, table, counts) = chain, results
    width = moves.shape[1]
    for q in range(first, len(moves), stride):
        last = -1
        for row in range(edges[q], edges[q + 1]):
            if not mask[row]:
                continue
            top, total = -np.inf, 0.0
            for k in range(width):
                ahead = 0.0 if last < 0 else log_ahead(table[last], moves[q], k)
                table[row, k] = ahead + max(scores[row, k], IMPOSSIBLE)
                top = max(top, table[row, k])
            for k in range(width):
                total += math.exp(table[row, k] - top)
            totals[row], last = top + math.log(total), row
            for k in range(width):
                table[row, k] -= totals[row]
        later = -1
        for row in range(last, edges[q] - 1, -1):
            if not mask[row]:
                continue
            for j in range(width):
                work[STATE, j] = math.exp(table[row, j]) if later < 0 else 0.0
            for k in range(width if later >= 0 else 0):
                ahead = log_ahead(table[row], moves[q], k)
                for j in range(width):
                    pair = math.exp(table[row, j] + moves[q, j, k] - ahead) * table[later, k]
                    counts[q, j, k] += pair
                    work[STATE, j] += pair
            for j in range(width):
                table[row, j] = work[STATE, j]
            later = row if back else -1


@kernel
def best_path(
    first: int,
    stride: int,
    chain: tuple[Array, Array, Array],
    moves: Array,
    sources: Array,
    path: Array,
    work: Array,
) -> None:
    scores, edges, mask = chain
    width = moves.shape[1]
    for q in range(first, len(moves), stride):
        label = -1
        for row in range(edges[q], edges[q + 1]):
            if not mask[row]:
                continue
            for k in range(width):
                work[AHEAD, k] = 0.0 if label < 0 else -np.inf
            for j in range(width if label >= 0 else 0):
                for k in range(width):
                    if work[STATE, j] + moves[q, j, k] > work[AHEAD, k]:
                        work[AHEAD, k], sources[row, k] = work[STATE, j] + moves[q, j, k], j
            label = 0
            for k in range(width):
                work[AHEAD, k] += max(scores[row, k], IMPOSSIBLE)
                label = k if work[AHEAD, k] > work[AHEAD, label] else label
            for k in range(width):
                work[STATE, k] = work[AHEAD, k] - work[AHEAD, label]
        for row in range(edges[q + 1] - 1, edges[q] - 1, -1):
            if mask[row]:
                path[row] = label
                label = sources[row, label]
