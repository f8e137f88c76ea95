"""Choosing what a split-merge proposal works on: one cluster or two, and two anchor rows there."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu.runtime import helper, uniform
from torchbayes.backend.ops.allocation import ANCHORS, CLUSTERS, KIND, MERGE_SHARE

Array = np.ndarray
#: Stands for no cluster, as where a proposal cannot be made, or for no row.
NONE = -1


@helper
def two_ranks(count: int, key: int) -> tuple[int, int]:
    """Two different numbers below ``count``."""
    one = int(uniform(key) * count)
    step = 1 + int(uniform(key + 1) * (count - 1))
    return one, (one + step) % count


@helper
def _occupied_slot(sizes: Array, rank: int) -> int:
    for slot in range(len(sizes)):
        rank -= sizes[slot] > 0
        if rank < 0:
            return slot
    return NONE


@helper
def _slot_by_size(sizes: Array, rank: int) -> int:
    for slot in range(len(sizes)):
        rank -= sizes[slot]
        if rank < 0:
            return slot
    return NONE


@helper
def _row_in(chain_labels: Array, slot: int, rank: int) -> int:
    for row in range(len(chain_labels)):
        rank -= chain_labels[row] == slot
        if rank < 0:
            return row
    return NONE


@helper
def pick_clusters(sizes: Array, clusters: int, total: int, key: int) -> tuple[int, int]:
    """The slots of two clusters to merge, or twice that of one to split.

    ``sizes`` counts each slot's rows, which come to ``total`` in so many ``clusters``.
    """
    if uniform(key + KIND) < MERGE_SHARE:
        if clusters < 2:
            return NONE, NONE
        one, another = two_ranks(clusters, key + CLUSTERS)
        return _occupied_slot(sizes, one), _occupied_slot(sizes, another)
    slot = _slot_by_size(sizes, int(uniform(key + CLUSTERS) * total))
    if sizes[slot] < 2:
        return NONE, NONE
    return slot, slot


@helper
def pick_rows(
    chain_labels: Array, sizes: Array, first: int, second: int, key: int
) -> tuple[int, int]:
    """A row of the ``first`` cluster, and a different row of the ``second``."""
    if first == second:
        one, another = two_ranks(sizes[first], key + ANCHORS)
    else:
        one = int(uniform(key + ANCHORS) * sizes[first])
        another = int(uniform(key + ANCHORS + 1) * sizes[second])
    return _row_in(chain_labels, first, one), _row_in(chain_labels, second, another)


@helper
def log_picking_odds(first_size: int, second_size: int, clusters: int, total: int) -> float:
    """The log of the chance of picking two anchors for a merge, over that for the reverse split.

    ``clusters`` is their number while the two are apart.
    """
    for_merge = MERGE_SHARE / (clusters * (clusters - 1)) / (first_size * second_size)
    for_split = (1 - MERGE_SHARE) / total / (first_size + second_size - 1)
    return math.log(for_merge / for_split)
