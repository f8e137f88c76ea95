"""Working on groups of rows of unequal size together, by padding those of about one size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.core import linalg, repeatable
from torchbayes.core.special import TINY

#: The most by which padding multiplies a block's rows. On a CPU it costs more than a further block,
#: and on a GPU less.
HOST_PADDING = 1.2
DEVICE_PADDING = 8.0


class Runs(NamedTuple):
    """The rows in ``order`` of their labels. Group k has ``sizes[k]``, from ``starts[k]`` on."""

    order: Tensor
    starts: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, labels: Tensor, width: int) -> Runs:
        """From ``labels`` (N,). Those from ``width`` on belong to no group."""
        ordered, order = labels.sort(stable=True)
        edges = torch.searchsorted(ordered, torch.arange(width + 1, device=labels.device))
        return cls(order, edges[:-1], edges.diff())

    def rows(self, groups: Tensor, places: Tensor) -> Tensor:
        """The row (C, L) at each place of each group (C,). Beyond its end, that is any row."""
        return self.order[(self.starts[groups, None] + places).clamp(0, len(self.order) - 1)]


class Block(NamedTuple):
    """Some ``groups`` (C,), the ``places`` (L,) in the longest, and ``is_row`` (C, L)."""

    groups: Tensor
    places: Tensor
    is_row: Tensor


def blocks(sizes: Tensor) -> Iterator[Block]:
    """The groups of these ``sizes`` (K,) that have any rows. It waits for the device once."""
    lengths = np.array(sizes.tolist())
    padding = HOST_PADDING if linalg.can_sync(sizes) else DEVICE_PADDING
    left = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(left):
        longest = int(lengths[left[0]])
        fits = longest * np.arange(1, len(left) + 1) <= padding * lengths[left].cumsum()
        taken, left = np.split(left, [fits.sum()])
        groups = torch.from_numpy(taken).to(sizes.device)
        places = torch.arange(longest, device=sizes.device)
        yield Block(groups, places, places < sizes[groups, None])


def numbered(labels: Tensor, width: int) -> Tensor:
    """Labels (S, ...) under ``width``, as numbers that no two members share."""
    if len(labels) == 1:
        return labels
    firsts = width * torch.arange(len(labels), device=labels.device)
    return labels + firsts.view(-1, *[1] * (labels.ndim - 1))


def sums(values: Tensor, labels: Tensor, width: int) -> Tensor:
    """The sums (S, width, ...) of ``values`` (S, N, ...) under each of the ``labels`` (S, N)."""
    return added(values.new_zeros(len(labels), width, *values.shape[2:]), values, labels)


def added(totals: Tensor, values: Tensor, labels: Tensor) -> Tensor:
    """The ``totals`` (S, K, ...) with those sums."""
    places = numbered(labels, totals.shape[1]).flatten()
    return repeatable.index_add(totals.flatten(0, 1), 0, places, values.flatten(0, 1)).view_as(
        totals
    )


def means(values: Tensor, weights: Tensor, labels: Tensor, width: int) -> Tensor:
    """The weighted means (S, width, D) of ``values`` (S, N, D), or 0 where there are none."""
    totals = sums(weights, labels, width).gather(1, labels)
    shares = (weights / totals.clamp(min=TINY)).to(values.dtype)
    return sums(values * shares[..., None], labels, width)


def taken(values: Tensor, places: Tensor) -> Tensor:
    """Each member's ``values`` (S, K, ...) at its ``places`` (S, N)."""
    flat = values.flatten(0, 1).index_select(0, numbered(places, values.shape[1]).flatten())
    return flat.unflatten(0, places.shape)
