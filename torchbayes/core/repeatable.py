"""Sums into chosen places, in an order that is the same on every run.

A GPU adds with atomics unless told otherwise, and their order would change the last digits.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.core import linalg


def scatter_add(target: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return _in_order(torch.scatter_add, target, dim, index, source)


def index_add(target: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    return _in_order(torch.index_add, target, dim, index, source)


def _in_order(
    add: Callable[..., Tensor], target: Tensor, dim: int, index: Tensor, source: Tensor
) -> Tensor:
    is_ordered = torch.compiler.is_compiling() or linalg.can_sync(target)
    if is_ordered or torch.are_deterministic_algorithms_enabled():
        return add(target, dim, index, source)
    # The public function would also overwrite the user's setting for inductor.
    torch._C._set_deterministic_algorithms(True, warn_only=True)
    try:
        return add(target, dim, index, source)
    finally:
        torch._C._set_deterministic_algorithms(False)
