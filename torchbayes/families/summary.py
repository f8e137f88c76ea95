"""Sufficient statistics, as the algorithms see them."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor

from torchbayes.core.records import Record


class Summary(Record):
    """Float64 sufficient statistics of weighted rows. With no rows, every field is zero."""

    #: The rows' total weight, of the batch shape.
    count: Tensor

    def merge(self, other: Self) -> Self:
        """The statistics of both sets of rows together."""
        raise NotImplementedError

    def scaled(self, factor: Tensor) -> Self:
        """The statistics with every row's weight multiplied by ``factor``, of the batch shape."""
        raise NotImplementedError

    def grouped(self, labels: Tensor, width: int) -> Self:
        """Statistics (S, width) that merge those (S, N) under each of the ``labels`` (S, N).

        It pairs them off by :meth:`merge`. A kind of statistics may know a quicker way.
        """
        members = labels[..., None] == torch.arange(width, device=labels.device)
        spread = self.map(lambda value: value.unsqueeze(2).expand(*members.shape, *value.shape[2:]))
        parts = spread.scaled(members.double())
        while (size := parts.count.shape[1]) > 1:
            parts = parts.widened(size + size % 2)
            parts = parts[:, ::2].merge(parts[:, 1::2])
        return parts[:, 0]

    def without_residue(self) -> Self:
        """The statistics without the rounding errors that taking a row out may leave."""
        return self

    def widened(self, width: int) -> Self:
        """Statistics (S, K) padded with empty components up to ``width``."""
        extra = width - self.count.shape[1]
        if extra <= 0:
            return self
        pad = torch.nn.functional.pad
        return self.map(lambda value: pad(value, (0, 0) * (value.ndim - 2) + (0, extra)))

    def order(self) -> Tensor:
        """Slots (S, K) from the largest component to the smallest."""
        return self.count.argsort(dim=-1, descending=True, stable=True)

    def largest(self, width: int) -> Self:
        """At most so many components, from the largest."""
        return self.take(self.order()[:, :width])

    def resized(self, width: int) -> Self:
        """With exactly so many slots. Any that are dropped must be empty."""
        return self[:, :width].widened(width)

    def compact(self) -> Self:
        """Largest component first, without the slots that every member leaves empty."""
        return self.largest(max(int((self.count > 0).sum(-1).max()), 1))
