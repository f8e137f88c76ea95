"""Rows of weight 0, which bring data sets to one length and must not crowd out a sample."""

from __future__ import annotations

import torch
from torch import Tensor


def fills(weights: Tensor | None) -> bool:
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
