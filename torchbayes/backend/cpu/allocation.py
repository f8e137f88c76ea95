"""The split-merge proposals of ``ops/allocation.py``, many to a call."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import anchors
from torchbayes.backend.cpu.collapsed import Urn
from torchbayes.backend.cpu.posteriors import COUNT, LANES, clear, constant, marked, shift, tails
from torchbayes.backend.cpu.runtime import FULL, KNOWN, helper, kernel, uniform
from torchbayes.backend.cpu.simd import fill, narrow, store
from torchbayes.backend.cpu.tally import evidence_of
from torchbayes.backend.ops.allocation import ORDER, SIDES, THRESHOLD, UNION

Array = np.ndarray


class Plan(NamedTuple):
    """Each chain's key, the number of proposals, and the ``cycle_length`` of the rows."""

    keys: Array
    proposals: int
    cycle: int


class Summed(NamedTuple):
    """The statistics (S, K) that the labels start with, and the priors' ``scales`` (S, D, D).

    ``counts`` is used up: it is set to 0 for each cluster that changes.
    """

    counts: Array
    means: Array
    scatters: Array
    scales: Array


class Space(NamedTuple):
    """One thread's arrays: two lists of rows, each slot's size, and the statistics of a pair."""

    order: Array
    sides: Array
    sizes: Array
    mean: Array
    scatter: Array
    factor: Array


def scratch(size: int, dim: int, slots: int) -> Space:
    order, sides = np.empty((2, size + 1), np.int64)
    scatter, factor = np.zeros((2, dim, dim))
    return Space(order, sides, np.zeros(slots, np.int64), np.zeros(dim), scatter, factor)


@helper
def _odds_of_pair(urn: Urn, summed: Summed, s: int, one: int, other: int, space: Space) -> float:
    """The log odds of two clusters against their union, but for the weight of founding one.

    They are taken as minus infinity, which rules out no merge, where the statistics do not tell.
    """
    counts, means, scatters = summed.counts[s], summed.means[s], summed.scatters[s]
    if urn.kind == KNOWN or max(one, other) >= len(counts) or counts[one] * counts[other] == 0:
        return -np.inf
    full = urn.kind == FULL
    prior, scale, discount = urn.vectors[s], summed.scales[s], urn.discount
    total = counts[one] + counts[other]
    share = counts[other] / total
    dim = len(space.mean)
    for i in range(dim):
        gap = means[other, i] - means[one, i]
        space.mean[i] = means[one, i] + share * gap
        row = i if full else 0
        for j in range(0 if full else i, i + 1):
            between = counts[one] * share * gap * (means[other, j] - means[one, j])
            space.scatter[row, j] = scatters[one, row, j] + scatters[other, row, j] + between
    odds = -evidence_of(total, space.mean, space.scatter, full, prior, scale, space.factor)
    odds -= math.lgamma(total - discount) + math.lgamma(1 - discount)
    for k in (one, other):
        odds += evidence_of(counts[k], means[k], scatters[k], full, prior, scale, space.factor)
        odds += math.lgamma(counts[k] - discount)
    space.scatter[:] = 0
    odds -= evidence_of(0.0, space.mean, space.scatter, full, prior, scale, space.factor)
    return odds if math.isfinite(odds) else -np.inf


@helper
def _members(labels: Array, first: int, second: int, key: int, cycle: int, order: Array) -> int:
    """Put the two anchors, and then the other rows of their clusters shuffled, into ``order``."""
    order[0], order[1], count = first, second, 2
    row, step = int(uniform(key + ORDER) * cycle), int(uniform(key + ORDER + 1) * cycle) | 1
    for _ in range(cycle):
        if row < len(labels) and row != first and row != second:
            order[count] = row
            count += (labels[row] == labels[first]) | (labels[row] == labels[second])
        row = (row + step) & (cycle - 1)
    return count


@helper
def _count_rows(chain_labels: Array, space: Space) -> tuple[int, int]:
    """Fill in ``sizes``, and return the numbers of rows and of clusters."""
    space.sizes[:] = 0
    total, clusters = 0, 0
    for row in range(len(chain_labels)):
        slot = chain_labels[row]
        if slot >= 0:
            total += 1
            clusters += space.sizes[slot] == 0
            space.sizes[slot] += 1
    return total, clusters


@helper
def _relabel(chain_labels: Array, length: int, first: int, second: int, space: Space) -> None:
    """Put the rows in ``order`` into the ``first`` slot or the ``second``, by their sides."""
    for place in range(length):
        row = space.order[place]
        slot = second if space.sides[place] else first
        space.sizes[chain_labels[row]] -= 1
        space.sizes[slot] += 1
        chain_labels[row] = slot


@kernel
def allocate(
    first: int,
    stride: int,
    urn: Urn,
    summed: Summed,
    plan: Plan,
    labels: Array,
    events: Array,
    table: Array,
    work: Array,
    scores: Array,
    space: Space,
) -> None:
    """Change ``labels`` (S, N), and count splits tried and made, then merges, in ``events`` (S, 4).

    R is the odds of the two clusters over the chance of proposing them. That chance only falls as
    rows are added, so most merges are seen to fail before the first row, and the rest soon.
    """
    x, owners, kind, vectors, blanks, log_new_weights, discount = urn
    keys, proposals, cycle = plan
    size = x.shape[1]
    order, sides, sizes = space.order, space.sides, space.sizes
    for s in range(first, len(labels), stride):
        rows = x[owners[s]]
        chain_labels = labels[s]
        prior = vectors[s]
        total, clusters = _count_rows(chain_labels, space)
        spare = summed.counts.shape[1]

        for proposal in range(proposals if total > 1 else 0):
            key = keys[s] + proposal * (SIDES + size)
            kept, other = anchors.pick_clusters(sizes, clusters, total, key)
            if kept == anchors.NONE:
                continue
            splitting = kept == other
            threshold = math.log(np.float64(uniform(key + THRESHOLD)))
            ratio = log_new_weights[s, clusters - 1 + splitting]
            if not splitting:
                ratio += anchors.log_picking_odds(sizes[kept], sizes[other], clusters, total)
            column = 0 if splitting else 2
            events[s, column] += 1
            # How far the log chance of proposing the present two clusters may fall.
            leeway = np.inf
            if not splitting:
                leeway = -threshold - ratio - _odds_of_pair(urn, summed, s, kept, other, space)
            if leeway < 0:
                continue

            one, another = anchors.pick_rows(chain_labels, sizes, kept, other, key)
            for slot in range(LANES):
                clear(table, slot, blanks[s])
            length = _members(chain_labels, one, another, key, cycle, order)
            leaving = 0
            for place in range(length):
                values = rows[order[place]]
                counts = narrow(table, (COUNT, 0))
                score = constant(counts, table, 0, kind, prior, discount)
                score = score + tails(values, fill(counts, 1), table, 0, kind, prior, work)
                store(scores, (0,), score)
                if place < 2:
                    side, apart = place, scores[place]
                else:
                    likelier = 1 if scores[1] > scores[0] else 0
                    odds = math.exp(scores[1 - likelier] - scores[likelier])
                    apart = scores[likelier] + math.log(1 + odds)
                    first_odds = odds if likelier else 1.0
                    side = int(uniform(key + SIDES + order[place]) * (1 + odds) > first_odds)
                    side = side if splitting else int(chain_labels[order[place]] == other)
                ratio = ratio + apart - scores[UNION]
                leeway = leeway + scores[side] - apart
                if leeway < 0:
                    break
                sides[place] = side
                leaving += side
                sign = marked(table, 0, side) + marked(table, 0, UNION)
                shift(values, sign, table, 0, kind, prior, work)

            if splitting:
                ratio += anchors.log_picking_odds(length - leaving, leaving, clusters + 1, total)
            if leeway >= 0 and threshold < (ratio if splitting else -ratio):
                events[s, column + 1] += 1
                _relabel(chain_labels, length, kept, spare if splitting else kept, space)
                if kept < summed.counts.shape[1]:
                    summed.counts[s, kept] = 0
                spare = spare + splitting
                clusters = clusters + 2 * splitting - 1
