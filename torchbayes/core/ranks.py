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
    sent = value.to(_sending_device(value)).contiguous()
    parts = [torch.empty_like(sent) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, sent)
    return torch.stack(parts).to(value.device)


def gather_rows(value: Tensor, dim: int) -> Tensor:
    """Every rank's ``value``, joined along a dimension whose length may differ."""
    value = value.movedim(dim, 0)
    lengths = gather(torch.tensor([len(value)], device=value.device))[:, 0].tolist()
    padding = value.new_zeros(max(*lengths, 1) - len(value), *value.shape[1:])
    parts = gather(torch.cat([value, padding]))
    joined = torch.cat([part[:length] for part, length in zip(parts, lengths, strict=True)])
    return joined.movedim(0, dim)


def total(value: Tensor) -> Tensor:
    sent = value.to(_sending_device(value), copy=True, memory_format=torch.contiguous_format)
    dist.all_reduce(sent)
    return sent.to(value.device)


def exchange(value: T) -> list[T]:
    """Every rank's small plain ``value``, in rank order."""
    values = [value] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def _sending_device(value: Tensor) -> torch.device:
    """NCCL sends only what lies on a GPU."""
    return torch.device("cuda") if value.is_cpu and dist.get_backend() == "nccl" else value.device
