"""The collapsed Gibbs sweep of a Dirichlet-process mixture: algorithm 3 of Neal (2000)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.posteriors import (
    COUNT,
    INSIDE,
    LANES,
    OUTSIDE,
    clear,
    constant,
    marked,
    shift,
    tails,
)
from torchbayes.backend.cpu.runtime import helper, kernel, uniform
from torchbayes.backend.cpu.simd import if_less, narrow, store

Array = np.ndarray


class Urn(NamedTuple):
    """The rows (B, N, D), and the priors of each member on clusters and on partitions.

    ``log_new_weights`` (S, T) is the log weight of a new cluster beside each number of others.
    """

    x: Array
    owners: Array
    kind: int
    vectors: Array
    blanks: Array
    log_new_weights: Array
    discount: float


@helper
def _rebuild(
    rows: Array,
    chain_labels: Array,
    table: Array,
    blank: Array,
    kind: int,
    prior: Array,
    work: Array,
) -> None:
    for slot in range(table.shape[1]):
        clear(table, slot, blank)
    for row in range(len(chain_labels)):
        if chain_labels[row] >= 0:
            k = chain_labels[row] // LANES * LANES
            shift(rows[row], marked(table, k, chain_labels[row]), table, k, kind, prior, work)


@helper
def _refresh(table: Array, k: int, kind: int, prior: Array, discount: float) -> None:
    for inside in range(2):
        count = simd.maximum(narrow(table, (COUNT, k)) - inside, 0)
        store(table, (OUTSIDE + inside, k), constant(count, table, k, kind, prior, discount))


@helper
def _drawn(
    x: Array,
    old: int,
    empty: int,
    used: int,
    log_new: float,
    chance: float,
    table: Array,
    kind: int,
    prior: Array,
    work: Array,
    scores: Array,
) -> int:
    """A slot for a row still in ``old``: one in use, or ``empty``, of log weight ``log_new``."""
    best = simd.fill(narrow(scores, (0,)), -1e300)
    for k in range(0, used, LANES):
        inside = marked(table, k, old)
        score = if_less(inside, 0.5, narrow(table, (OUTSIDE, k)), narrow(table, (INSIDE, k)))
        score = score + tails(x, 1 - 2 * inside, table, k, kind, prior, work)
        new_slot = marked(table, k, empty)
        score = score + new_slot * log_new
        score = if_less(narrow(table, (COUNT, k)) + new_slot, 0.5, -1e300, score)
        best = simd.maximum(best, score)
        store(scores, (k,), score)
    top, mass = simd.largest(best), 0.0
    for k in range(0, used, LANES):
        score = narrow(scores, (k,)) - top
        share = if_less(score, -40, 0, simd.exp(score))
        mass += simd.total(share)
        store(scores, (k,), share)
    new, left = 0, chance * mass
    for k in range(used - 1):
        left -= scores[k]
        new += left > 0
    return new


@kernel
def collapsed(
    first: int,
    stride: int,
    urn: Urn,
    keys: Array,
    labels: Array,
    visits: int,
    progress: Array,
    table: Array,
    work: Array,
    scores: Array,
) -> None:
    """Change ``labels`` (S, N) in so many ``visits`` to the rows, from ``progress`` (S,) on.

    Rows are visited in turn, over and over. A new cluster takes the first gap.
    A member stops early if it fills the table, so that the caller can offer a wider one.
    """
    x, owners, kind, vectors, blanks, log_new_weights, discount = urn
    size, slots = x.shape[1], table.shape[1]
    for s in range(first, len(labels), stride):
        rows = x[owners[s]]
        chain_labels = labels[s]
        prior = vectors[s]
        blank = blanks[s]
        visit = progress[s]
        lost = 1
        moved = True
        empty = 0
        used = 0
        log_new = 0.0
        while visit < visits:
            row = visit % size
            old = int(chain_labels[row])
            values = rows[row]
            if old < 0:
                visit += 1
                continue
            if lost:
                _rebuild(rows, chain_labels, table, blank, kind, prior, work)
                for k in range(0, slots, LANES):
                    _refresh(table, k, kind, prior, discount)
            if table[COUNT, old] == 1:  # the row's own cluster goes with it
                clear(table, old, blank)
                _refresh(table, old // LANES * LANES, kind, prior, discount)
                old, moved = -1, True
            if moved:
                empty, used, clusters = slots, 0, 0
                for k in range(slots):
                    clusters += table[COUNT, k] > 0
                    if table[COUNT, k] > 0 or empty == slots:
                        used = k + 1
                        empty = empty if table[COUNT, k] > 0 else k
                if empty == slots:
                    break
                log_new = log_new_weights[s, clusters]
            chance = uniform(keys[s] + visit)
            new = _drawn(
                values, old, empty, used, log_new, chance, table, kind, prior, work, scores
            )
            chain_labels[row] = new
            lost = 0
            moved = new != old
            if moved:
                for k in range(0, used, LANES):
                    if k <= old < k + LANES or k <= new < k + LANES:
                        sign = marked(table, k, new) - marked(table, k, old)
                        lost |= shift(values, sign, table, k, kind, prior, work)
                        _refresh(table, k, kind, prior, discount)
            visit += 1
        progress[s] = visit
