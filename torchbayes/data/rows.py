"""Checked data as the algorithms see it: in memory, streamed or sharded."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbayes.core import devices, draws, ranks

Block = tuple[Tensor, Tensor | None]
#: Cells converted at a time when the rows are stored in another precision than they are used in.
BLOCK_CELLS = 2**22
#: Cells of the largest temporary in tensor code: cache-sized on a CPU, and large on a GPU.
CHUNK_CELLS = {"cpu": 2**19, "other": 2**26}


class Mergeable(Protocol):
    """Statistics, as the ranks exchange them."""

    def map(self, function: Callable[..., Tensor]) -> Self: ...

    def merge(self, other: Self) -> Self: ...

    def __getitem__(self, index: int) -> Self: ...


M = TypeVar("M", bound=Mergeable)


@dataclass(frozen=True)
class Rows:
    """B data sets of N rows, which can be read any number of times.

    Algorithms work on S *members*: the chains, restarts or candidate models of every data set,
    flattened into one leading dimension. ``owners`` (S,) maps each to its data set.

    Attributes:
        read: yields blocks of rows (B, n, D) with their weights (B, n) or None.
        shape: (B, N, D) on this rank.
        dtype: the precision of the work done for each row.
        missing: whether any cell, on any rank, is NaN.
        offset: the number of this rank's first row among all ranks' rows.
        everywhere: the number of rows on all ranks, when sharded.
    """

    read: Callable[[], Iterator[Block]]
    shape: tuple[int, int, int]
    dtype: torch.dtype
    device: torch.device
    missing: bool = False
    owners: Tensor | None = None
    offset: int = 0
    everywhere: int | None = None

    @classmethod
    def of(cls, x: Tensor, weights: Tensor | None = None, missing: bool = False) -> Rows:
        sets, size, dim = x.shape
        return cls(lambda: iter([(x, weights)]), (sets, size, dim), x.dtype, x.device, missing)

    @property
    def sharded(self) -> bool:
        return self.everywhere is not None

    @property
    def size(self) -> int:
        """Rows in each data set, over all ranks."""
        return self.shape[1] if self.everywhere is None else self.everywhere

    def replace(self, **changes: object) -> Rows:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def holding(self, x: Tensor, weights: Tensor | None, **changes: object) -> Rows:
        """These rows with other contents."""
        return self.replace(read=lambda: iter([(x, weights)]), shape=tuple(x.shape), **changes)

    def discounted(self, copies: Tensor) -> Rows:
        """These rows with each data set's weights divided by ``copies`` (B,)."""
        if (copies == 1).all():
            return self

        def read() -> Iterator[Block]:
            for x, weights in self.read():
                yield x, (x.new_ones(x.shape[:2]) if weights is None else weights) / copies[:, None]

        return self.replace(read=read)

    def select(self, members: Tensor) -> Rows:
        """The rows of these members, in this order, repeats allowed; nothing is copied."""
        return self.replace(owners=members if self.owners is None else self.owners[members])

    def repeated(self, times: int) -> Rows:
        """``times`` members for each data set: all the first copies, then all the second."""
        return self.select(torch.arange(self.shape[0], device=self.device).repeat(times))

    def owner_array(self, members: int) -> np.ndarray:
        """Each member's data set, for a kernel."""
        if self.shape[0] == 1:
            return np.zeros(members, np.int64)
        return np.arange(members) if self.owners is None else self.owners.contiguous().numpy()

    def blocks(self) -> Iterator[tuple[int, Tensor, Tensor | None]]:
        """(first row, rows (B, n, D), weights (B, n) or None), in blocks as large as are free."""
        start = 0
        for x, weights in self.read():
            sets, size, dim = x.shape
            if size and x.dtype == self.dtype and x.is_contiguous():
                yield start, x, weights
            else:
                for part in spans(size, BLOCK_CELLS // (sets * dim)):
                    piece = x[:, part].to(self.dtype).contiguous()
                    yield start + part.start, piece, None if weights is None else weights[:, part]
            start += size

    def chunks(self, cells: int) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """(row numbers, rows, weights) by member, for work that takes ``cells`` for each row.

        A single data set is not copied for each member: its leading dimension stays 1.
        """
        for start, x, weights in self.blocks():
            for part in spans(x.shape[1], chunk_length(cells, self.device)):
                numbers = slice(start + part.start, start + part.stop)
                part_weights = None if weights is None else self._by_member(weights[:, part])
                yield numbers, self._by_member(x[:, part]), part_weights

    def batches(self, cells: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows (B, n, D) and float64 weights (B, n), in equal parts of at most so many ``cells``.

        Their borders do not depend on how the rows are stored.
        """
        sets, size, dim = self.shape
        parts = max(-(-size // max(cells // (sets * dim), 1)), 1)
        length = -(-size // parts)
        waiting: list[Block] = []
        n_waiting = 0
        for start, x, weights in self.blocks():
            weights = x.new_ones(x.shape[:2]) if weights is None else weights
            while x.shape[1]:
                taken = min(length - n_waiting, x.shape[1])
                waiting.append((x[:, :taken], weights[:, :taken].double()))
                x, weights = x[:, taken:], weights[:, taken:]
                n_waiting += taken
                start += taken
                if n_waiting == length or start == size:
                    (joined, joined_weights), waiting, n_waiting = join(waiting, self), [], 0
                    assert joined_weights is not None
                    yield joined, joined_weights

    def load(self) -> tuple[Tensor, Tensor]:
        """This rank's rows (S, N, D) and float64 weights (S, N), whole."""
        x, weights = self.whole()
        x = x.to(self.dtype)
        weights = x.new_ones(x.shape[:2]) if weights is None else weights
        if self.owners is not None:
            x = x[self.owners]
            weights = weights[self.owners]
        return x, weights.double()

    def whole(self) -> Block:
        """This rank's rows (B, N, D) and weights by data set; no copy if they are in memory."""
        return join(list(self.read()), self)

    def sample(self, most: int) -> Rows:
        """About ``most`` rows in memory, the same on every rank, with their own weights.

        Rows are picked by a hash of their number, so the result does not depend on how the
        data are stored or sharded. If rows of weight 0 fill the sample, it is drawn again without.
        """
        if self.size <= most:
            return self._gathered(*self.whole())
        sample = self._thinned(most / self.size)
        if not is_mostly_padding(sample.whole()[1]):
            return sample
        x, weights = self._thinned(most / self.counted_sizes()).whole()
        assert weights is not None
        x, weights = squeezed(weights > 0, x, weights)
        return sample.holding(x, weights) if weights.numel() else sample

    def counted_sizes(self) -> Tensor:
        """The rows (B, 1) of each data set that have a weight, on all ranks, and at least 1."""
        sizes = torch.zeros(self.shape[0], dtype=torch.float64, device=self.device)
        for x, weights in self.read():
            sizes += x.shape[1] if weights is None else (weights > 0).sum(1)
        return self.total(sizes).clamp(min=1)[:, None]

    def _thinned(self, rate: float | Tensor) -> Rows:
        """A share of all the rows, or else each data set's share (B, 1) of those with a weight."""
        key = torch.zeros(1, dtype=torch.int64, device=self.device)
        kept: list[Block] = []
        for part, x, weights in self.replace(owners=None).chunks(self.shape[0] * 4):
            is_kept = draws.row_uniforms(key, self.offset + part.start, x.shape[1]) < rate
            if isinstance(rate, Tensor):
                weights = is_kept.double() if weights is None else weights * is_kept
                x, weights = squeezed(weights > 0, x, weights)
                kept.append((x, weights))
            else:
                index = is_kept[0].nonzero()[:, 0]
                kept.append((x[:, index], None if weights is None else weights[:, index]))
        return self._gathered(*join(kept, self))

    def _gathered(self, x: Tensor, weights: Tensor | None) -> Rows:
        """These rows of this rank and those of all others, in memory."""
        if self.sharded:
            weights = x.new_ones(x.shape[:2]) if weights is None else weights
            x = ranks.gather_rows(x.double(), 1)
            weights = ranks.gather_rows(weights.double(), 1)
        return self.holding(x.to(self.dtype).contiguous(), weights, offset=0, everywhere=None)

    def total(self, value: Tensor) -> Tensor:
        """``value`` summed over ranks."""
        return ranks.total(value) if self.sharded else value

    def reduce(self, statistics: M) -> M:
        """Statistics merged over ranks, in rank order, so that all ranks get the same bits."""
        if not self.sharded:
            return statistics
        parts = statistics.map(ranks.gather)
        merged = parts[0]
        for rank in range(1, torch.distributed.get_world_size()):
            merged = merged.merge(parts[rank])
        return merged

    def _by_member(self, value: Tensor) -> Tensor:
        return value if self.owners is None or len(value) == 1 else value[self.owners]


def join(blocks: list[Block], rows: Rows) -> Block:
    if not blocks:
        return torch.zeros(
            rows.shape[0], 0, rows.shape[2], dtype=rows.dtype, device=rows.device
        ), None
    if len(blocks) == 1:
        return blocks[0]
    x = torch.cat([part for part, _ in blocks], 1)
    if all(weights is None for _, weights in blocks):
        return x, None
    return x, torch.cat([p.new_ones(p.shape[:2]) if w is None else w for p, w in blocks], 1)


def chunk_cells(device: torch.device) -> int:
    return CHUNK_CELLS["cpu" if devices.is_host(device) else "other"]


def chunk_length(cells: int, device: torch.device) -> int:
    """Rows to take at a time when each needs ``cells`` of temporary space."""
    budget = chunk_cells(device)
    return max(budget // cells, min(512, 32 * budget // cells), 1)


def spans(size: int, length: int) -> Iterator[slice]:
    length = max(length, 1)
    return (slice(start, min(start + length, size)) for start in range(0, size, length))


def is_mostly_padding(weights: Tensor | None) -> bool:
    """Whether it is most of some data set, so that another pass for a fuller sample pays."""
    if weights is None:
        return False
    return bool((2 * (weights == 0).sum(1) > weights.shape[1]).any())


def squeezed(is_kept: Tensor, *tables: Tensor) -> list[Tensor]:
    """The kept rows (B or 1, N) of ``tables`` (B, N, ...), in their order.

    A data set that keeps fewer than another is filled up with rows that it does not keep.
    """
    length = int(is_kept.sum(1).max())
    numbers = (~is_kept).to(torch.uint8).argsort(dim=1, stable=True)[:, :length]
    sets = torch.arange(len(tables[0]), device=numbers.device)[:, None]
    return [table[sets, numbers] for table in tables]
