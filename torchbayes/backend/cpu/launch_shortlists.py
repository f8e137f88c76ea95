"""Passes that score each tile of rows against its near components alone.

One pass of the first member sorts the rows by cluster, and shows which components reach each
tile. The other members are mostly candidates that differ from it in a few slots. Any
responsibilities give a true bound, so a shortlist can never overstate one.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.cpu.launch_assign import Densities, Pass
from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.assignment import Assignment
from torchbayes.data.rows import Rows, spans
from torchbayes.families import Components, Family, NormalWishart, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals

#: Shortlists repay the extra pass from this many components on,
LEAST_COMPONENTS = 12
#: and from this many passes of all the members together.
LEAST_PASSES = 4
#: Rows are sorted in runs that have so many responsibilities, each a whole number of tiles.
SURVEYED_CELLS = 2**22
LONGEST_TILE = 64
#: The sorted rows are a copy, which is made up to this size.
MOST_COPIED_CELLS = 2**25
#: A component is listed where it has more than this share of a row: float32's rounding error.
FAINT = 6e-8
#: A change of so many nats in a component's peak log density voids its own lists,
WIDENED = 0.25
#: and a rise of so many voids those of its neighbours.
NARROWED = 1.0


def repeated_assign(
    rows: Rows, family: Family, start: Summary, count: int
) -> RepeatedPass | Refusal:
    if type(family) is not NormalWishart or rows.missing or rows.sharded:
        return Refusal("shortlists are for complete rows on one rank, under the normal-Wishart")
    assert isinstance(start, Statistics)
    return RepeatedPass(rows, start, count)


class RepeatedPass:
    """A pass that keeps its working arrays, and any shortlists, from one call to the next."""

    def __init__(self, rows: Rows, start: Statistics, count: int) -> None:
        self.rows = rows
        self.start = start
        self.count = count
        self.kernel_pass: Pass | None = None

    def __call__(self, components: Components, log_weights: Tensor) -> Assignment:
        assert isinstance(components, Normals)
        densities = Densities.of(components, log_weights)
        if self.kernel_pass is None:
            self.kernel_pass = _prepare(self.rows, self.start, densities, self.count)
        else:
            _reopen(self.kernel_pass, densities.offset - self.last_offset)
        self.last_offset: np.ndarray = densities.offset
        return self.kernel_pass.run(densities)


def _prepare(rows: Rows, start: Statistics, densities: Densities, count: int) -> Pass:
    """A pass to be run ``count`` times, first with these ``densities`` (S, K)."""
    members, width, dim = start.mean.shape
    sets, size, _ = rows.shape
    is_few = start.count[0].count_nonzero() < LEAST_COMPONENTS or members * count < LEAST_PASSES
    if is_few or sets > 1 or size * dim > MOST_COPIED_CELLS:
        return Pass(rows, start.mean.shape, False)

    x, weights = rows.whole()
    sorted_x = torch.empty_like(x, dtype=rows.dtype, memory_format=torch.contiguous_format)
    sorted_weights = None if weights is None else torch.empty_like(weights)
    lists = []
    for part in spans(size, max(SURVEYED_CELLS // width // LONGEST_TILE, 1) * LONGEST_TILE):
        run = x[:, part].to(rows.dtype).contiguous()
        order, listed = _survey(run, start, densities)
        sorted_x[0, part] = run[0].index_select(0, order)
        if weights is not None and sorted_weights is not None:
            sorted_weights[0, part] = weights[0, part][order]
        lists.append(listed)
    kernel_pass = Pass(Rows.of(sorted_x, sorted_weights), start.mean.shape, False)
    kernel_pass.listed = np.concatenate(lists, 1)
    return kernel_pass


def _survey(x: Tensor, start: Statistics, densities: Densities) -> tuple[Tensor, np.ndarray]:
    """The order of rows (1, n, D) by cluster, and their tiles' lists (S, tiles, K)."""
    _, width, dim = start.mean.shape
    size = x.shape[1]
    survey = Pass(Rows.of(x), (1, width, dim), False)
    responsibilities = survey.responsibilities(Densities(*(field[:1] for field in densities)))[0]
    # A row's mean slot sorts it by its cluster, and within that by its second best.
    order = (np.arange(width, dtype=responsibilities.dtype) @ responsibilities)[:size].argsort(
        kind="stable"
    )
    padded = np.concatenate([order, np.arange(size, responsibilities.shape[1])])
    reach = _in_tiles((responsibilities > FAINT).take(padded, 1), survey.span)

    # A slot that differs from the first member's may reach anywhere, and its rows go anywhere.
    is_changed = ((start.count != start.count[0]) | (start.mean != start.mean[0]).any(-1)).numpy()
    is_loose = (is_changed.astype(responsibilities.dtype) @ responsibilities > 0.5).take(padded, 1)
    loose_tiles = _in_tiles(is_loose, survey.span)
    listed = np.ascontiguousarray(reach.T) | is_changed[:, None] | loose_tiles[..., None]
    return torch.from_numpy(order), listed


def _reopen(kernel_pass: Pass, change: np.ndarray) -> None:
    """Lengthen the lists after a ``change`` (S, K) in the components' peak log densities.

    One that has widened may reach any tile. One that has narrowed may drop rows on any other.
    """
    if len(kernel_pass.listed):
        for member in np.flatnonzero(np.abs(change).max(-1) > WIDENED):
            listed = kernel_pass.listed[member]
            listed[listed[:, change[member] > NARROWED].any(-1)] = True
            listed[:, np.abs(change[member]) > WIDENED] = True


def _in_tiles(marked: np.ndarray, span: int) -> np.ndarray:
    """Whether any row (..., N) of each tile is marked. Eight are tested at once, as one word."""
    words = marked.view(np.uint64).reshape(len(marked), -1, span // 8)
    return functools.reduce(np.bitwise_or, np.moveaxis(words, -1, 0)) != 0
