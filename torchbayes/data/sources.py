"""Where rows come from: memory, a memory-mapped array, a DataLoader, or one rank's shard."""

from __future__ import annotations

import itertools
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
)

from torchbayes.core.aliases import UserRows
from torchbayes.data import sparse
from torchbayes.data.inputs import as_rows, as_tensor

#: Cells of a streamed source that are in memory at a time.
BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class Shard:
    """Marks ``x`` as this process's part of the rows, under ``torch.distributed``.

    Every rank must call ``fit`` with its own shard, which may be empty, of shape (0, D).

    Examples:
        >>> import torch, torchbayes as tb
        >>> own_rows = torch.tensor([[1.0], [3.0]])  # with one process, they are all the rows
        >>> tb.Gaussian().fit(tb.Shard(own_rows)).loc.tolist()
        [2.0]
    """

    x: UserRows


def is_streamed(x: UserRows) -> bool:
    return isinstance(x, DataLoader) or (isinstance(x, np.memmap) and x.ndim in (1, 2))


def reader(x: UserRows) -> Callable[[], Iterator[Tensor]]:
    """A function that yields the blocks (n, D) of a streamed source anew at each call."""
    if isinstance(x, DataLoader):
        loader = _exact(x)
        return lambda: _join(_batches(loader))
    return lambda: read_blocks(x)


def parts_of(x: UserRows) -> Iterator[Tensor] | None:
    """The parts in which rows must be answered for, or None if they can be taken whole.

    A part of uneven sparse rows may need to be parted again.
    """
    if is_streamed(x):
        return reader(x)()
    return sparse.parts(x, (x.shape[0] + 1) // 2) if sparse.is_uneven(x) else None


def is_sharded_loader(x: UserRows) -> bool:
    return isinstance(x, DataLoader) and isinstance(x.sampler, DistributedSampler)


def read_blocks(array: np.ndarray) -> Iterator[Tensor]:
    length = max(BLOCK_CELLS // max(int(np.prod(array.shape[1:])), 1), 1)
    for start in range(0, max(len(array), 1), length):
        block = np.array(array[start : start + length])
        pages = getattr(array, "_mmap", None)
        if (
            getattr(array, "mode", None) == "r"
            and pages is not None
            and hasattr(mmap, "MADV_DONTNEED")
        ):
            pages.madvise(mmap.MADV_DONTNEED)  # or the pages read would count as our memory
        yield as_rows(block)


def _exact(loader: DataLoader) -> DataLoader:
    """A loader that gives each row once."""
    sampler = loader.sampler
    if loader.drop_last or getattr(loader.batch_sampler, "drop_last", False):
        raise ValueError("This DataLoader skips its last rows; build it with drop_last=False.")
    if getattr(sampler, "replacement", False):
        raise ValueError("This DataLoader repeats rows; use a sampler without replacement.")
    if isinstance(sampler, DistributedSampler):  # it pads the ranks with repeated rows
        order = range(sampler.rank, len(loader.dataset), sampler.num_replicas)  # type: ignore[arg-type]
    elif isinstance(sampler, RandomSampler) and len(sampler) == len(sampler.data_source):
        order = range(len(sampler))  # so that weights and labels line up with the data set
    elif isinstance(sampler, SubsetRandomSampler):
        order = sampler.indices  # type: ignore[assignment]
    else:
        return loader
    return DataLoader(
        loader.dataset,
        batch_size=loader.batch_size,
        sampler=order,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
    )


def _rows_in(batch: UserRows, batched: bool, columns: bool) -> Tensor:
    """The rows of a batch, which may also hold labels, be a list of columns, or be one row."""
    if isinstance(batch, list | tuple):
        first = as_tensor(batch[0], "a batch")
        cells = columns and len(batch) > 1 and first.ndim == batched
        if cells and all(as_tensor(item, "a batch").shape == first.shape for item in batch):
            return torch.stack([as_tensor(item).double() for item in batch], -1).view(
                -1, len(batch)
            )
        batch = first
    rows = as_tensor(batch, "a batch")
    return as_rows(rows) if batched or rows.ndim > 1 else rows.reshape(1, -1)


def _batches(loader: DataLoader) -> Iterator[Tensor]:
    # Starting a loader draws from the global generator, which a fit must leave alone.
    with torch.random.fork_rng(devices=[]):
        batches = iter(loader)
        first = list(itertools.islice(batches, 1))
    # A tuple is rows and their labels; only a list of numbers is a row.
    mapped_style = (
        hasattr(loader.dataset, "__getitem__")
        and first
        and not isinstance(loader.dataset, IterableDataset)
    )
    columns = bool(mapped_style) and isinstance(loader.dataset[0], list)
    for batch in itertools.chain(first, batches):
        rows = _rows_in(batch, loader.batch_sampler is not None, columns)
        if rows.ndim != 2:
            raise ValueError(
                f"A batch must have shape (n, D), not {tuple(rows.shape)}; flatten it."
            )
        yield rows.detach()


def _join(batches: Iterator[Tensor]) -> Iterator[Tensor]:
    waiting: list[Tensor] = []
    cells, dim = 0, None
    for batch in batches:
        if dim not in (None, batch.shape[1]):
            raise ValueError(f"Batches have {dim} and {batch.shape[1]} features; make them agree.")
        waiting.append(batch)
        cells = cells + batch.numel()
        dim = batch.shape[1]
        if cells >= BLOCK_CELLS:
            yield torch.cat(waiting)
            waiting, cells = [], 0
    if waiting:
        yield torch.cat(waiting)
