"""Which back end the user has asked for, and whether code may act as only a CPU allows."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

from torchbayes.core import checks

BACKENDS = ("cpu", "triton", "tensor")

_requested: ContextVar[str | None] = ContextVar("backend", default=None)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the enclosed calls on one back end. Whatever it has no kernel for runs on tensors.

    The environment variable ``TORCHBAYES_BACKEND`` does so for a whole process.

    Args:
        name: "cpu" for numba's kernels, "triton" for a GPU's, or "tensor" for exactly the code
            that a GPU without kernels runs. By default the data's device decides.

    Examples:
        >>> import torch, torchbayes as tb
        >>> with tb.use_backend("tensor"):
        ...     model = tb.Gaussian().fit(torch.tensor([[1.0], [3.0]]))
        >>> model.loc.tolist()
        [2.0]
    """
    with as_requested(checks.choice("The back end", name, BACKENDS)):
        yield


@contextmanager
def as_requested(name: str | None) -> Iterator[None]:
    """Carries a :func:`requested_backend` into a backward pass, which a device's thread runs."""
    token = _requested.set(name or _requested.get())
    try:
        yield
    finally:
        _requested.reset(token)


def requested_backend() -> str | None:
    """The back end that :func:`use_backend` or the environment names, if any."""
    if (name := _requested.get()) is not None:
        return name
    if name := os.environ.get("TORCHBAYES_BACKEND"):
        return checks.choice("TORCHBAYES_BACKEND", name, BACKENDS)
    return None


def is_switched_on(variable: str) -> bool:
    return os.environ.get(variable, "") not in ("", "0")


def is_host(device: torch.device) -> bool:
    """Whether this is a CPU that has not been told to take the steps of a GPU."""
    if device.type != "cpu":
        return False
    return torch.compiler.is_compiling() or requested_backend() in (None, "cpu")


def without_autocast(x: torch.Tensor) -> AbstractContextManager[object]:
    """Autocast off for the device of ``x``, at no cost where it is not on."""
    is_on = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
    return torch.autocast(x.device.type, enabled=False) if is_on else nullcontext()
