"""Where the sequences of a data set begin and end."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import inputs, ragged


def edges_of(
    x: UserRows, lengths: UserNumbers, shape: tuple[int, ...], device: torch.device
) -> list[Tensor]:
    """For each of B data sets of T rows, its sequences' first rows and then its length."""
    if ragged.is_ragged(x):
        require_none(lengths)
        return [torch.tensor([0, len(one)], device=device) for one in x]
    sets, size = shape
    given = inputs.as_tensor([size] if lengths is None else lengths, "lengths").double()
    if given.ndim != 1 or not ((given >= 1) & (given == given.round())).all():
        raise ValueError(
            "A sequence needs at least one row, so lengths must list whole numbers above 0."
        )
    if given.sum() != size:
        raise ValueError(f"lengths add up to {int(given.sum())}, but x has {size} rows.")
    return [torch.nn.functional.pad(given.long().cumsum(0), (1, 0)).to(device)] * sets


def require_none(lengths: UserNumbers) -> None:
    if lengths is not None:
        raise ValueError(
            "A list holds data sets with their own states, so it takes no lengths. For sequences "
            "that share their states, join them into one table, and give their lengths."
        )
