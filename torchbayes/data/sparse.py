"""Sparse rows of counts, packed so that the algorithms can index them like any rows.

A packed row is its nonzero cells' column numbers, then their values, each padded with zeros to the
longest row's length. Its width always differs from the number of columns, which tells it apart.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserRows

#: Packed cells of one part of uneven rows.
PART_CELLS = 2**22
#: Rows are uneven if the longest has this many times the entries of the average.
UNEVEN = 4


def is_sparse(x: UserRows) -> bool:
    return x.layout != torch.strided if isinstance(x, Tensor) else hasattr(x, "tocoo")


def is_uneven(x: UserRows) -> bool:
    """Whether these are sparse rows (N, V) that would be large, and mostly padding, if packed."""
    if not is_sparse(x) or len(x.shape) != 2:
        return False
    x = coalesced(x)
    padded = len(x) * longest_row(x)
    return 2 * padded > PART_CELLS and padded > UNEVEN * len(x.values()) and len(x) > 1


def longest_row(x: UserRows) -> int:
    """The most entries in one of the rows (N, V)."""
    return int(coalesced(x).indices()[0].bincount(minlength=1).max())


def parts(x: UserRows, length: int) -> Iterator[Tensor]:
    """Sparse rows (N, V) in order, so many at a time."""
    x = coalesced(x)
    places, values = x.indices(), x.values()
    for start in range(0, len(x), length):
        first, end = torch.searchsorted(places[0], places.new_tensor([start, start + length]))
        own_places = places[:, first:end] - places.new_tensor([[start], [0]])
        shape = min(length, len(x) - start), x.shape[1]
        yield torch.sparse_coo_tensor(
            own_places, values[first:end], shape, check_invariants=False, is_coalesced=True
        )


def pack(x: UserRows, least_length: int = 1) -> Tensor:
    """Float32 rows (*batch, N, 2 L) of a SciPy or torch sparse array (*batch, N, V)."""
    x = coalesced(x)
    *leading, words = x.shape
    if not leading or words > 2**24:
        raise ValueError(f"Sparse rows need shape (N, V) with V up to 2^24, not {tuple(x.shape)}.")
    row = torch.zeros_like(x.indices()[0])
    size = x.shape[:-1].numel()
    for length, index in zip(leading, x.indices(), strict=False):
        row = row * length + index
    sizes = row.bincount(minlength=size)
    longest = max(int(sizes.max()) if size else 1, least_length)
    longest += 2 * longest == words
    checks.require_memory(8 * size * longest, "The sparse rows", "Shorten the longest rows.")
    place = torch.arange(len(row), device=x.device) - (sizes.cumsum(0) - sizes)[row]
    result = torch.zeros(size, 2, longest, dtype=torch.float32, device=x.device)
    result[row, 0, place] = x.indices()[-1].float()
    result[row, 1, place] = x.values().float()
    if result.isnan().any():
        raise ValueError("Sparse rows cannot hold NaN; make them dense, or drop those rows.")
    return result.view(*leading, 2 * longest)


def entries(x: Tensor, words: int) -> tuple[Tensor, Tensor, Tensor]:
    """The row, column and value (E,) of each nonzero cell of dense or packed rows (N, ...)."""
    values = x if x.shape[-1] == words else x[:, x.shape[-1] // 2 :]
    row, place = values.nonzero(as_tuple=True)
    return row, place if x.shape[-1] == words else x[row, place].long(), values[row, place]


def dense(x: Tensor, words: int) -> Tensor:
    """Rows (N, V) from dense or packed ones."""
    row, column, value = entries(x, words)
    return x.new_zeros(len(x), words).index_put((row, column), value)


def in_width(x: Tensor, width: int, words: int) -> Tensor:
    """Dense or packed rows (N, ...) as rows of that ``width``. Any that are too long are cut."""
    if width == words:
        return dense(x, words)
    halves = (pack(x) if x.shape[-1] == words else x).unflatten(-1, (2, -1))
    return torch.nn.functional.pad(halves, (0, width // 2 - halves.shape[-1])).flatten(-2)


def alike(first: Tensor, second: Tensor, words: int) -> tuple[Tensor, Tensor]:
    """Two sets of rows (S, N, ...) in one form: both dense, or both packed to one width."""
    widths = first.shape[-1], second.shape[-1]

    def matched(x: Tensor) -> Tensor:
        if words in widths:
            return dense(x.flatten(0, 1), words).unflatten(0, x.shape[:2])
        padding = 0, (max(widths) - x.shape[-1]) // 2
        return torch.nn.functional.pad(x.unflatten(-1, (2, -1)), padding).flatten(-2)

    return (first, second) if widths[0] == widths[1] else (matched(first), matched(second))


def coalesced(x: UserRows) -> Tensor:
    """A SciPy or torch sparse array as a tensor whose entries are in order of their rows."""
    if not isinstance(x, Tensor):
        x = x.tocoo()
        places = torch.stack([torch.tensor(x.row), torch.tensor(x.col)])
        x = torch.sparse_coo_tensor(places, torch.tensor(x.data), x.shape, check_invariants=True)
    return x.detach().to_sparse().coalesce()
