"""The split-merge proposals of ``ops/allocation.py``, with one program for each chain."""

import triton
import triton.language as tl

from torchbayes.backend.ops import allocation
from torchbayes.backend.triton import urn
from torchbayes.backend.triton.scores import row_uniforms

MERGE_SHARE = tl.constexpr(allocation.MERGE_SHARE)
KIND, CLUSTERS = tl.constexpr(allocation.KIND), tl.constexpr(allocation.CLUSTERS)
ANCHORS, THRESHOLD = tl.constexpr(allocation.ANCHORS), tl.constexpr(allocation.THRESHOLD)
ORDER, SIDES = tl.constexpr(allocation.ORDER), tl.constexpr(allocation.SIDES)
UNION = tl.constexpr(allocation.UNION)
#: What ``_ranked`` adds up: the values, those that are not 0, or those that equal one.
VALUES, OCCUPIED, EQUAL = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


@triton.jit
def _rank(counter: tl.tensor, count: int) -> tl.tensor:
    return (row_uniforms(counter) * count).to(tl.int32)


@triton.jit
def _two_ranks(counter: tl.tensor, count: int) -> tuple[tl.tensor, tl.tensor]:
    one = _rank(counter, count)
    return one, (one + 1 + _rank(counter + 1, count - 1)) % tl.maximum(count, 1)


@triton.jit
def _ranked(
    values: tl.tensor, length: int, rank: int, wanted: int, counted: tl.constexpr,
    rows: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The first place at which a running sum exceeds ``rank``."""
    place = 0
    for first in range(0, length, rows):
        numbers = first + tl.arange(0, rows)
        weights = tl.load(values + numbers, numbers < length, 0)
        if counted == OCCUPIED:
            weights = (weights > 0).to(tl.int32)
        if counted == EQUAL:
            weights = (weights == wanted).to(tl.int32)
        place += tl.sum((tl.cumsum(weights, 0) <= rank).to(tl.int32))
        rank -= tl.sum(weights)
    return tl.minimum(place, length - 1)


@triton.jit
def _allocated(
    x: tl.tensor, labels: tl.tensor, sides: tl.tensor, table: tl.tensor, blank: tl.tensor,
    kappas: tl.tensor, dfs: tl.tensor, constants: tl.tensor, key: tl.tensor, one: int,
    another: int, size: int, cycle: int, dim: int, cells: int, form: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Store the ``sides`` of the two anchors' clusters, and give the log of the product in R."""
    kept, other = tl.load(labels + one), tl.load(labels + another)
    for slot in range(UNION + 1):
        urn.clear(table + slot * cells, blank, cells)
    slots = tl.arange(0, 4)
    entries = table + tl.minimum(slots, UNION) * cells
    shuffled, step = _rank(key + ORDER, cycle), _rank(key + ORDER + 1, cycle) | 1
    ratio = tl.zeros((), tl.float64)
    for place in range(cycle + 2):
        number = tl.where(place == 0, one, tl.where(place == 1, another, shuffled))
        label = tl.load(labels + number, number < size, -1)
        is_turn = (place < 2) | ((number != one) & (number != another))
        if is_turn & ((label == kept) | (label == other)):
            row = x + number * dim
            score = urn.scores(entries, slots < 0, row, kappas, dfs, constants, dim, form)
            first = tl.sum(tl.where(slots == 0, score, 0.0))
            second = tl.sum(tl.where(slots == 1, score, 0.0))
            apart = tl.maximum(first, second) + tl.log(1 + tl.exp(-tl.abs(first - second)))
            is_drawn_second = row_uniforms(key + SIDES + number) > tl.exp(first - apart)
            side = tl.where(kept == other, is_drawn_second, label == other).to(tl.int32)
            side = tl.where(place < 2, place, side)
            apart = tl.where(place == 0, first, tl.where(place == 1, second, apart))
            ratio += apart - tl.sum(tl.where(slots == UNION, score, 0.0))
            tl.store(sides + number, side)
            urn.shift(table + side * cells, row, 1, kappas, dim, form)
            urn.shift(table + UNION * cells, row, 1, kappas, dim, form)
        shuffled = tl.where(place < 2, shuffled, (shuffled + step) % cycle)
    return ratio


@triton.jit(do_not_specialize=["size", "dim", "cells", "width", "proposals", "cycle"])
def allocate(
    x: tl.tensor, owners: tl.tensor, kappas: tl.tensor, dfs: tl.tensor, blanks: tl.tensor,
    constants: tl.tensor, log_new_weights: tl.tensor, keys: tl.tensor, tables: tl.tensor,
    labels: tl.tensor, sides: tl.tensor, sizes: tl.tensor, totals: tl.tensor, events: tl.tensor,
    size: int, dim: int, cells: int, width: int, proposals: int, cycle: int,
    form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Change ``labels`` (S, N) and ``sizes`` (S, width + proposals), and count ``events`` (S, 4).

    ``totals`` (S, 2) has the numbers of rows and of clusters at the start.
    """
    member, slots = tl.program_id(0).to(tl.int64), width + proposals
    x += tl.load(owners + member) * size * dim
    labels += member * size
    sides += member * size
    sizes += member * slots
    table = tables + member * (UNION + 1) * cells
    total, clusters = tl.load(totals + 2 * member), tl.load(totals + 2 * member + 1)
    key, spare, counted = tl.load(keys + member), width, tl.zeros((4,), tl.int32)
    for _ in range(proposals):
        is_split = row_uniforms(key + KIND) >= MERGE_SHARE
        if is_split:
            kept = _ranked(sizes, slots, _rank(key + CLUSTERS, total), 0, VALUES, rows)
            other = kept
            one, another = _two_ranks(key + ANCHORS, tl.load(sizes + kept))
        else:
            one, another = _two_ranks(key + CLUSTERS, clusters)
            kept = _ranked(sizes, slots, one, 0, OCCUPIED, rows)
            other = _ranked(sizes, slots, another, 0, OCCUPIED, rows)
            one = _rank(key + ANCHORS, tl.load(sizes + kept))
            another = _rank(key + ANCHORS + 1, tl.load(sizes + other))
        if tl.where(is_split, tl.load(sizes + kept), clusters) > 1:
            ratio = _allocated(
                x, labels, sides, table, blanks + member * cells, kappas + member * dim,
                dfs + member * dim, constants + member * (size + 1), key,
                _ranked(labels, size, one, kept, EQUAL, rows),
                _ranked(labels, size, another, other, EQUAL, rows), size, cycle, dim, cells, form,
            )  # fmt: skip
            staying, leaving = tl.load(table + urn.COUNT), tl.load(table + cells + urn.COUNT)
            n_apart = clusters + is_split.to(tl.int32)
            for_merge = MERGE_SHARE / (staying * leaving * n_apart * (n_apart - 1))
            for_split = (1 - MERGE_SHARE) / ((staying + leaving - 1) * total)
            ratio += tl.log(for_merge / for_split)
            ratio += tl.load(log_new_weights + member * (slots + 1) + n_apart - 1)
            is_taken = tl.log(row_uniforms(key + THRESHOLD)) < tl.where(is_split, ratio, -ratio)
            column = tl.arange(0, 4) - tl.where(is_split, 0, 2)
            counted += tl.where(column == 1, is_taken.to(tl.int32), (column == 0).to(tl.int32))
            if is_taken:
                destination = tl.where(is_split, spare, kept)
                tl.debug_barrier()
                for first in range(0, size, rows):
                    numbers = first + tl.arange(0, rows)
                    is_in = tl.load(labels + numbers, numbers < size, -1) == other
                    tl.store(labels + numbers, destination, tl.load(sides + numbers, is_in, 0) == 1)
                tl.store(sizes + kept, tl.where(is_split, staying, staying + leaving).to(tl.int32))
                second_size = tl.where(is_split, leaving, 0.0).to(tl.int32)
                tl.store(sizes + tl.where(is_split, spare, other), second_size)
                tl.debug_barrier()
                spare += is_split.to(tl.int32)
                clusters += tl.where(is_split, 1, -1)
        key += SIDES + size
    tl.store(events + 4 * member + tl.arange(0, 4), counted)
