"""Small fixed tensors, made once for each device, since making one there costs a launch."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

#: Larger ones are made anew, so that they hold no memory.
MOST_CELLS = 2**14


def eye(size: int, like: Tensor) -> Tensor:
    """The identity, with the type and device of ``like``. Do not write to it."""
    return _made(_eye, size * size, like, size, like.dtype)


def steps(start: float, step: float, count: int, like: Tensor) -> Tensor:
    """``count`` evenly spaced numbers, with the type and device of ``like``. Do not write to it."""
    return _made(_steps, count, like, start, step, count, like.dtype)


def slots(count: int, like: Tensor) -> Tensor:
    """``arange(count)`` on the device of ``like``. Do not write to it."""
    return _made(_steps, count, like, 0, 1, count, torch.int64)


def number(value: float, like: Tensor) -> Tensor:
    """One float64 (1,) on the device of ``like``. Do not write to it."""
    return _made(_steps, 1, like, value, 0, 1, torch.float64)


def indices(places: tuple[int, ...], like: Tensor) -> Tensor:
    """The ``places`` on the device of ``like``, uploaded once. Do not write to it."""
    return _made(_listed, len(places), like, places, torch.int64)


def listed(values: tuple[float, ...], like: Tensor) -> Tensor:
    """The same for ``values`` with the type of ``like``."""
    return _made(_listed, len(values), like, values, like.dtype)


def built(make: Callable[[int, torch.device], Tensor], size: int, like: Tensor) -> Tensor:
    """What ``make`` gives for this ``size``, in about its square of cells. Do not write to it."""
    return _made(make, size * size, like, size)


def vector(make: Callable[[int, torch.device], Tensor], size: int, like: Tensor) -> Tensor:
    """The same where that has ``size`` cells."""
    return _made(make, size, like, size)


def _listed(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def _eye(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)


def _steps(start: float, step: float, count: int, dtype: torch.dtype, on: torch.device) -> Tensor:
    return start + step * torch.arange(count, dtype=dtype, device=on)


def _made(make: Callable[..., Tensor], cells: int, like: Tensor, *arguments: object) -> Tensor:
    if torch.compiler.is_compiling() or cells > MOST_CELLS or _is_abstract(like):
        return make(*arguments, like.device)
    if torch._C._are_functorch_transforms_active() or torch.jit.is_tracing():
        return make(*arguments, like.device)
    return _kept(make, *arguments, like.device)


def _is_abstract(like: Tensor) -> bool:
    """Whether it may be a tracer's tensor, whose constants must not outlive the trace."""
    return type(like) is not Tensor and type(like).__module__.startswith("torch.")


@functools.lru_cache(256)
def _kept(make: Callable[..., Tensor], *arguments: object) -> Tensor:
    with torch.inference_mode(False):
        return make(*arguments)
