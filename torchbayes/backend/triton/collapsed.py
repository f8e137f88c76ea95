"""Neal's algorithm 3, as in ``inference/neal.py``, with one program for each chain."""

import triton
import triton.language as tl

from torchbayes.backend.triton import urn
from torchbayes.backend.triton.scores import row_uniforms
from torchbayes.backend.triton.tiles import LOWEST
from torchbayes.backend.triton.urn import BLOCK, COUNT, SCORE


@triton.jit
def _survey(table: tl.tensor, slots: int, cells: int) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The number of clusters, the first empty slot or else ``slots``, and the last that matters."""
    clusters, empty, last = 0, slots, 0
    for first in range(0, slots, BLOCK):
        numbers = first + tl.arange(0, BLOCK)
        is_used = tl.load(table + numbers * cells + COUNT) > 0
        clusters += tl.sum(is_used.to(tl.int32))
        empty = tl.minimum(empty, tl.min(tl.where(is_used, slots, numbers)))
        last = tl.maximum(last, tl.max(tl.where(is_used, numbers, 0)))
    return clusters, empty, tl.maximum(last, empty)


@triton.jit
def _drawn(
    table: tl.tensor, row: tl.tensor, old: int, empty: int, last: int, log_new: tl.tensor,
    chance: tl.tensor, kappas: tl.tensor, dfs: tl.tensor, constants: tl.tensor, cells: int,
    dim: int, form: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A slot for a row still in ``old``: one in use, or ``empty``, of log weight ``log_new``."""
    top, mass = tl.full((), LOWEST, tl.float64), tl.zeros((), tl.float64)
    for first in range(0, last + 1, BLOCK):
        numbers = first + tl.arange(0, BLOCK)
        entries = table + numbers * cells
        score = urn.scores(entries, numbers == old, row, kappas, dfs, constants, dim, form)
        joining = tl.where(tl.load(entries + COUNT) > 0, score, LOWEST)
        score = tl.where(numbers == empty, score + log_new, joining)
        tl.store(entries + SCORE, score)
        raised = tl.maximum(top, tl.max(score))
        mass = mass * tl.exp(top - raised) + tl.sum(tl.exp(score - raised))
        top = raised
    tl.debug_barrier()
    left, new, fallback = chance * mass, 0, 0
    for first in range(0, last + 1, BLOCK):
        numbers = first + tl.arange(0, BLOCK)
        weights = tl.exp(tl.load(table + numbers * cells + SCORE) - top)
        new += tl.sum((tl.cumsum(weights, 0) < left).to(tl.int32))
        left -= tl.sum(weights)
        fallback = tl.maximum(fallback, tl.max(tl.where(weights > 0, numbers, 0)))
    tl.debug_barrier()
    return tl.minimum(new, fallback)  # rounding can leave a sliver of the mass over


@triton.jit(do_not_specialize=["size", "dim", "cells", "slots", "visits"])
def scan(
    x: tl.tensor, owners: tl.tensor, kappas: tl.tensor, dfs: tl.tensor, blanks: tl.tensor,
    constants: tl.tensor, log_new_weights: tl.tensor, keys: tl.tensor, tables: tl.tensor,
    labels: tl.tensor, progress: tl.tensor, is_full: tl.tensor,
    size: int, dim: int, cells: int, slots: int, visits: int,
    form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Change ``labels`` (S, N) in so many ``visits`` to the rows, from ``progress`` (S,) on.

    A chain stops early if its ``slots`` are all taken, which ``is_full`` (S,) then says.
    """
    member = tl.program_id(0).to(tl.int64)
    x += tl.load(owners + member) * size * dim
    kappas += member * dim
    dfs += member * dim
    constants += member * (size + 1)
    labels += member * size
    blank, table = blanks + member * cells, tables + member * slots * cells
    key = tl.load(keys + member)
    visit, end, is_stale = tl.load(progress + member), visits, 1
    while visit < end:
        if is_stale != 0:
            for slot in range(slots):
                urn.clear(table + slot * cells, blank, cells)
            for other in range(size):
                own = tl.load(labels + other)
                if own >= 0:
                    urn.shift(table + own * cells, x + other * dim, 1, kappas, dim, form)
            is_stale = 0
        number = visit % size
        row, old = x + number * dim, tl.load(labels + number)
        if old >= 0:
            if tl.load(table + old * cells + COUNT) == 1:  # the row's own cluster goes with it
                urn.clear(table + old * cells, blank, cells)
                old = -1
            clusters, empty, last = _survey(table, slots, cells)
            if empty == slots:
                end = visit
                visit -= 1
            else:
                log_new = tl.load(log_new_weights + member * (slots + 1) + clusters)
                new = _drawn(
                    table, row, old, empty, last, log_new, row_uniforms(key + visit), kappas, dfs,
                    constants, cells, dim, form,
                )  # fmt: skip
                if new != old:
                    tl.store(labels + number, new)
                    urn.shift(table + new * cells, row, 1, kappas, dim, form)
                    if old >= 0:
                        is_stale = urn.shift(table + old * cells, row, -1, kappas, dim, form)
        visit += 1
    tl.store(progress + member, visit)
    tl.store(is_full + member, (visit < visits).to(tl.int32))
