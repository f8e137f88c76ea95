"""Split-merge proposals by sequential allocation (Dahl and Newcomb, 2022), many to a call."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu.collapsed import Urn
from torchbayes.backend.cpu.posteriors import COUNT, LANES, clear, constant, marked, shift, tails
from torchbayes.backend.cpu.runtime import helper, kernel, uniform
from torchbayes.backend.cpu.simd import fill, narrow, store

Array = np.ndarray
#: The table's first two slots are the sides, and this one is their union.
BOTH = 2


@helper
def _members(chain_labels: Array, first: int, second: int, key: int, order: Array) -> int:
    """Put the two anchors, and then the other rows of their clusters shuffled, into ``order``."""
    order[0], order[1], count = first, second, 2
    for row in range(len(chain_labels)):
        if (
            row != first
            and row != second
            and (
                chain_labels[row] == chain_labels[first]
                or chain_labels[row] == chain_labels[second]
            )
        ):
            place = 2 + np.int64(uniform(key + row) * (count - 1))
            order[count] = order[place]
            order[place] = row
            count += 1
    return count


@kernel
def allocate(
    first: int,
    stride: int,
    urn: Urn,
    keys: Array,
    labels: Array,
    occupied: Array,
    proposals: int,
    events: Array,
    table: Array,
    work: Array,
    scores: Array,
    book: Array,
) -> None:
    """Change ``labels`` (S, N), and count splits tried and made, then merges, in ``events`` (S, 4).

    ``occupied`` (S,) is the number of clusters at the start.
    Rows join one anchor or the other in turn. The Metropolis ratio of a split is the product,
    over rows, of the weighted predictives under the two sides against that under their union.
    """
    x, owners, kind, vectors, blanks, log_founding, discount = urn
    size = x.shape[1]
    counted = book[0]
    order = book[1]
    sides = book[2]
    for s in range(first, len(labels), stride):
        rows = x[owners[s]]
        chain_labels = labels[s]
        prior = vectors[s]
        total = 0
        spare = 0
        for row in range(size):
            counted[total] = row
            total = total + (chain_labels[row] >= 0)
            spare = spare if spare > chain_labels[row] else chain_labels[row] + 1
        clusters = occupied[s]
        if total > 1:
            for proposal in range(proposals):
                key = keys[s] + proposal * (2 * size + 3)
                one = np.int64(uniform(key) * total)
                another = (one + 1 + np.int64(uniform(key + 1) * (total - 1))) % total
                kept = chain_labels[counted[one]]
                other = chain_labels[counted[another]]
                splitting = kept == other
                ratio = log_founding[s, clusters - 1 + splitting]
                for slot in range(LANES):
                    clear(table, slot, blanks[s])
                length = _members(chain_labels, counted[one], counted[another], key + 3, order)
                for place in range(length):
                    values = rows[order[place]]
                    count = narrow(table, (COUNT, 0))
                    score = constant(count, table, 0, kind, prior, discount)
                    store(
                        scores,
                        (0,),
                        score + tails(values, fill(count, 1), table, 0, kind, prior, work),
                    )
                    if place < 2:
                        side, apart = place, scores[place]
                    else:
                        likelier = 1 if scores[1] > scores[0] else 0
                        odds = math.exp(scores[1 - likelier] - scores[likelier])
                        apart = scores[likelier] + math.log(1 + odds)
                        stays = uniform(key + 3 + size + place) * (1 + odds) < 1
                        side = likelier if stays else 1 - likelier
                        side = side if splitting else int(chain_labels[order[place]] == other)
                    ratio = ratio + apart - scores[BOTH]
                    sides[place] = side
                    sign = marked(table, 0, side) + marked(table, 0, BOTH)
                    shift(values, sign, table, 0, kind, prior, work)
                column = 0 if splitting else 2
                events[s, column] += 1
                if math.log(uniform(key + 2)) < (ratio if splitting else -ratio):
                    events[s, column + 1] += 1
                    for place in range(length):
                        chain_labels[order[place]] = spare if splitting and sides[place] else kept
                    spare = spare + splitting
                    clusters = clusters + 2 * splitting - 1
