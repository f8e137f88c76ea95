"""The bounded sample of distinct rows on which the clusters are found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.core import draws, ranks
from torchbayes.core.records import Record
from torchbayes.data.columns import column_statistics
from torchbayes.data.copies import multiplicities, row_hashes, typical_copies
from torchbayes.data.rows import Rows, is_mostly_padding, squeezed

#: Rows that are read into memory. Up to this many, their order has no effect at all.
SUBSAMPLE_ROWS = 16384
#: The most cells of so many sparse rows, once packed: 64 MB.
PACKED_CELLS = 2**24
#: Points in the neighbour graph, whose cost is their square.
MOST_POINTS = 5000
#: Marked rows that are kept however many others there are.
MOST_MARKED = 2000
#: Columns that decide the order of the rows.
ORDERING_COLUMNS = 16
#: The mark of a row whose class is unknown, and of one that is to be kept all the same.
UNKNOWN = -1
KEPT = -2


@dataclass(eq=False)
class Sample(Record):
    """Distinct rows of one data set, in a random order that depends on their values alone.

    Attributes:
        x: (n, D).
        weights: (n,), the weight of all the rows that each stands for.
        repeats: (n,), the points that each becomes. Copies that are no new evidence become one.
        classes: (n,), each row's known class, or -1.
        is_whole: whether every row of the data set is among them.
    """

    x: Tensor
    weights: Tensor
    repeats: Tensor
    classes: Tensor
    is_whole: bool


class Subsample(NamedTuple):
    """Rows (B, n, D) in memory with their weights and marks (B, n), the same on every rank."""

    x: Tensor
    weights: Tensor
    marks: Tensor
    #: (B,), the weight of all the rows.
    totals: Tensor
    is_whole: bool


def read_subsample(rows: Rows, marks: Tensor | None, is_packed: bool = False) -> Subsample:
    """About ``SUBSAMPLE_ROWS`` rows of each data set, among which ``marks`` (B, N) are favoured.

    Packed rows are as wide as the longest, so if that is long only the points' number is kept.
    It takes one pass, unless rows of weight 0 fill the pool.
    """
    is_bulky = is_packed and SUBSAMPLE_ROWS * rows.shape[2] > PACKED_CELLS
    most = MOST_POINTS if is_bulky else SUBSAMPLE_ROWS
    subsample = _read(rows, marks, most, None)
    if subsample.is_whole or not is_mostly_padding(subsample.weights):
        return subsample
    return _read(rows, marks, most, rows.counted_sizes())


def _read(rows: Rows, marks: Tensor | None, most: int, counted_sizes: Tensor | None) -> Subsample:
    """With ``counted_sizes`` (B, 1), each data set gives a share of its own, and no padding."""
    key = torch.zeros(1, dtype=torch.int64, device=rows.device)
    totals = torch.zeros(rows.shape[0], dtype=torch.float64, device=rows.device)
    is_whole = rows.size <= most
    sizes = totals.new_full((1, 1), rows.size) if counted_sizes is None else counted_sizes
    rate = marked_rate = (most / sizes).clamp(max=1)
    if marks is not None:
        n_marked = int(rows.total((marks != UNKNOWN).any(0).sum()))
        marked_rate = rate.clamp(min=min(MOST_MARKED / max(n_marked, 1), 1.0))
    nothing = totals.new_zeros(len(totals), 0)
    parts = [
        (nothing.new_zeros(len(totals), 0, rows.shape[2]).to(rows.dtype), nothing, nothing.long())
    ]
    start = 0
    for x, block_weights in rows.read():
        size = x.shape[1]
        weights = nothing.new_ones(x.shape[:2]) if block_weights is None else block_weights.double()
        block_marks = (
            torch.full_like(weights, UNKNOWN).long()
            if marks is None
            else marks[:, start : start + size]
        )
        totals = totals + weights.sum(1)
        if not is_whole:
            rates = torch.where((block_marks != UNKNOWN).any(0), marked_rate, rate)
            is_kept = draws.row_uniforms(key, rows.offset + start, size) < rates
            weights = weights * is_kept / rates
            is_kept = is_kept if counted_sizes is None else weights > 0
            x, weights, block_marks = squeezed(is_kept, x, weights, block_marks)
        parts.append((x.to(rows.dtype), weights, block_marks))
        start += size
    joined = [torch.cat(values, 1) for values in zip(*parts, strict=True)]
    if rows.sharded:
        joined = [ranks.gather_rows(values, 1) for values in joined]
    return Subsample(joined[0], joined[1] * rate, joined[2], rows.total(totals), is_whole)


def take_sample(subsample: Subsample, member: int) -> Sample:
    """One data set's distinct rows, thinned to ``MOST_POINTS`` points."""
    counted = subsample.weights[member] > 0
    x, weights, marks = (values[member] for values in subsample[:3])
    if not counted.all():  # a copy of long sparse rows would be large
        x, weights, marks = x[counted], weights[counted], marks[counted]
    first, gathered = (values[0] for values in multiplicities(x[None], weights[None]))
    # Equal rows share a known class, or else the wish to be kept.
    classes = torch.full_like(marks, UNKNOWN).scatter_reduce(0, first, marks, "amax")
    is_marked = torch.zeros_like(marks).index_add(0, first, (marks != UNKNOWN).long()) > 0
    distinct = (gathered > 0).nonzero()[:, 0]
    order = distinct[_order(x[distinct])]
    x = x[order]
    weights = gathered[order]
    classes = classes[order]
    is_marked = is_marked[order]

    expected = weights / _unit_weight(x, weights)
    expected = expected * min(MOST_POINTS / float(expected.sum()), 1.0)
    favoured = is_marked & (is_marked.cumsum(0) <= MOST_MARKED)
    expected = torch.where(favoured, expected.clamp(min=1), expected)
    # Systematic sampling: each row gets its expected number of points, rounded up or down.
    ends = np.floor(np.cumsum(expected.cpu().numpy()) + 0.5)
    repeats = torch.from_numpy(np.diff(ends, prepend=0)).long().to(x.device)
    kept = repeats > 0
    if not kept.all():
        weights = weights / expected.clamp(max=1)
    weights = weights[kept] * (subsample.totals[member] / weights[kept].sum())
    x = x if kept.all() else x[kept]
    return Sample(x, weights, repeats[kept], classes[kept], subsample.is_whole and bool(kept.all()))


def _unit_weight(x: Tensor, weights: Tensor) -> float:
    """The weight that counts as one point: that of a typical row, unless rows repeat by chance."""
    typical = float(weights.median())
    if (weights == typical).all() and (typical <= 1 or len(x) >= 16):
        return typical
    rows = Rows.of(x[None], weights[None])
    copies = float(typical_copies(rows, lambda: column_statistics(rows, False).rounding))
    return copies if copies > 1 else min(typical, 1.0)


def _order(x: Tensor) -> Tensor:
    """A shuffle of distinct rows by a hash of their cells' ranks, which no unit changes."""
    step = -(-x.shape[1] // ORDERING_COLUMNS)
    columns = x[:, ::step].cpu().numpy().T
    cell_ranks = np.stack([np.searchsorted(np.sort(column), column) for column in columns], 1)
    counters = torch.from_numpy(cell_ranks + (np.arange(1, len(columns) + 1) << 32))
    keys = draws.scramble(draws.scramble(counters).sum(1)).numpy()
    if len(np.unique(keys)) == len(keys):
        return torch.from_numpy(keys.argsort()).to(x.device)
    return torch.from_numpy(np.lexsort((row_hashes(x).cpu().numpy(), keys))).to(x.device)
