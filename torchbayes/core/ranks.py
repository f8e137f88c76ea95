"""The few collective operations that sharded fits use."""

from __future__ import annotations

from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def active() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def gather(value: Tensor) -> Tensor:
    """Every rank's equally shaped ``value``, stacked in rank order."""
    parts = [torch.empty_like(value.contiguous()) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, value.contiguous())
    return torch.stack(parts)


def gather_rows(value: Tensor, dim: int) -> Tensor:
    """Every rank's ``value``, joined along a dimension whose length may differ."""
    value = value.movedim(dim, 0)
    lengths = gather(torch.tensor([len(value)], device=value.device))[:, 0].tolist()
    padding = value.new_zeros(max(*lengths, 1) - len(value), *value.shape[1:])
    parts = gather(torch.cat([value, padding]))
    joined = torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])
    return joined.movedim(0, dim)


def total(value: Tensor) -> Tensor:
    value = value.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(value)
    return value


def exchange(value: T) -> list[T]:
    """Every rank's small plain ``value``, in rank order."""
    values = [value] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values
