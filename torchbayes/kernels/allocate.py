"""Split-merge proposals by sequential allocation (Dahl and Newcomb, 2022), many to a call."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.kernels.posteriors import rebuild, refresh, shift, tails
from torchbayes.kernels.runtime import FULL, helper, kernel, uniform

Array = np.ndarray
BOTH = 2


@helper
def _members(own: Array, first: int, second: int, key: int, order: Array) -> int:
    """Put the two anchors, and then the other rows of their clusters shuffled, into ``order``."""
    order[0], order[1], count = first, second, 2
    for row in range(len(own)):
        if row != first and row != second and (own[row] == own[first] or own[row] == own[second]):
            place = 2 + int(uniform(key + row) * (count - 1))
            order[count] = order[place]
            order[place] = row
            count += 1
    return count


@kernel
def allocate(
    first: int,
    stride: int,
    x: Array,
    kind: int,
    vectors: Array,
    roots: Array,
    log_alpha: Array,
    keys: Array,
    proposals: int,
    labels: Array,
    events: Array,
) -> None:
    """Change ``labels`` (S, N), and count splits tried and made, then merges, in ``events`` (S, 4).

    Rows join one anchor or the other in turn. The Metropolis ratio of a split is the product,
    over rows, of the weighted predictives under the two sides against that under their union.
    """
    _, size, dim = x.shape
    states = np.zeros((3, 1 + (dim if kind == FULL else 1), dim))
    constants, scores, work = np.zeros((3, 2)), np.zeros(3), np.zeros(dim)
    counts, book = np.zeros(3, np.int64), np.zeros((3, size + 1), np.int64)
    counted, order, sides = book[0], book[1], book[2]
    for s in range(first, len(labels), stride):
        rows, own, prior, total, spare = x[s], labels[s], vectors[s], 0, 0
        for row in range(size):
            counted[total] = row
            total, spare = total + (own[row] >= 0), max(spare, own[row] + 1)
        for proposal in range(proposals if total > 1 else 0):
            key = keys[s] + proposal * (2 * size + 3)
            one = int(uniform(key) * total)
            i, j = counted[one], counted[(one + 1 + int(uniform(key + 1) * (total - 1))) % total]
            kept, other = own[i], own[j]
            splitting, ratio = kept == other, 0.0
            for k in range(3):
                counts[k] = rebuild(rows, own[:0], 0, kind, prior, roots[s], states[k], work)
                refresh(counts[k], kind, prior, states[k], log_alpha[s], constants[k])
            length = _members(own, i, j, key + 3, order)
            for place in range(length):
                values = rows[order[place]]
                for k in range(3):
                    scores[k] = constants[k, 0] + tails(
                        values, 1, counts[k], kind, prior, states, k, work
                    )
                if place < 2:
                    side, apart = place, scores[place]
                else:
                    apart = max(scores[0], scores[1]) + math.log1p(
                        math.exp(-abs(scores[0] - scores[1]))
                    )
                    leaves = uniform(key + 3 + size + place) < math.exp(scores[1] - apart)
                    side = int(leaves if splitting else own[order[place]] == other)
                ratio, sides[place] = ratio + apart - scores[BOTH], side
                for k in range(side, 3, BOTH - side):
                    shift(values, 1, counts[k], kind, prior, states[k], work)
                    counts[k] += 1
                    refresh(counts[k], kind, prior, states[k], log_alpha[s], constants[k])
            column = 0 if splitting else 2
            events[s, column] += 1
            if math.log(uniform(key + 2)) < (ratio if splitting else -ratio):
                events[s, column + 1] += 1
                for place in range(length):
                    own[order[place]] = spare if splitting and sides[place] else kept
                spare += splitting
