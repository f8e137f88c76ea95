"""The one choice of how an operation runs.

Each back end is asked in turn. Its launchers for the operation take the same arguments as the
tensor form, and give either the result or a :class:`Refusal`. If all refuse, the tensor form runs.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from torchbayes.core import devices
from torchbayes.families import Family

#: Up to this many cells, a search or EM ends sooner than the kernels load, let alone compile.
SMALL_CELLS = 16_384
#: With more features than this, cells count for more, since covariances grow with their square.
NARROW_FEATURES = 8
#: The back ends with kernels, in the order in which they are asked. Each is a package here whose
#: ``LAUNCHERS`` name its launchers for each operation, and whose ``refusal`` judges a tensor.
KERNEL_BACKENDS = ("cpu", "triton")

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Refusal(NamedTuple):
    """Why a back end does not take a call."""

    reason: str


NOT_FIRST_DERIVATIVE = Refusal("kernels give neither second derivatives nor batches of gradients")


class Call(NamedTuple):
    """Which ``backend`` ran an ``operation``, and the ``reasons`` of those that refused it."""

    operation: str
    backend: str
    reasons: list[str]


_is_small: ContextVar[bool] = ContextVar("small_work", default=False)
_calls: ContextVar[list[Call] | None] = ContextVar("calls", default=None)


def operation(tensor_form: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function the tensor form of an operation, which back ends know by its name."""
    name = tensor_form.__name__

    @functools.wraps(tensor_form)
    def dispatched(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return tensor_form(*arguments, **options)
        reasons: list[str] = []
        for backend, launcher in _launchers(name, _first_tensor(arguments), reasons):
            result = launcher(*arguments, **options)
            if not isinstance(result, Refusal):
                _record(Call(name, backend, reasons))
                return cast(Result, result)
            reasons.append(f"{backend}: {result.reason}")
        _record(Call(name, "tensor", reasons))
        return tensor_form(*arguments, **options)

    return dispatched


@contextmanager
def recording() -> Iterator[list[Call]]:
    """A list that grows by each operation that is called inside, to see how it ran and why."""
    calls: list[Call] = []
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)


@contextmanager
def without_compiling() -> Iterator[None]:
    """For work that is too small to repay loading or compiling a CPU kernel."""
    token = _is_small.set(True)
    try:
        yield
    finally:
        _is_small.reset(token)


def path_for(cells: float) -> AbstractContextManager[None]:
    """No CPU kernels for small data. Size alone decides, so every run gives the same result."""
    return without_compiling() if cells <= SMALL_CELLS else nullcontext()


def is_small_work() -> bool:
    return _is_small.get()


def _launchers(
    name: str, like: Tensor, reasons: list[str]
) -> Iterator[tuple[str, Callable[..., object]]]:
    """The launchers that may take tensors ``like`` this one. Other back ends add to ``reasons``."""
    requested = devices.requested_backend()
    for backend in KERNEL_BACKENDS:
        launchers, judge = _offer(backend, name)
        if not launchers or requested not in (None, backend):
            continue
        if (refusal := judge(like)) is not None:
            reasons.append(f"{backend}: {refusal.reason}")
            continue
        for launcher in launchers:
            yield backend, _load(backend, launcher)


@functools.cache
def _offer(backend: str, name: str) -> tuple[Sequence[str], Callable[[Tensor], Refusal | None]]:
    package = importlib.import_module(f"torchbayes.backend.{backend}")
    return package.LAUNCHERS.get(name, ()), package.refusal


@functools.cache
def _load(backend: str, launcher: str) -> Callable[..., object]:
    return pkgutil.resolve_name(f"torchbayes.backend.{backend}.{launcher}")


def _first_tensor(arguments: Sequence[object]) -> Tensor:
    """What shows a call's device: its first tensor, or else its family's mean."""
    for argument in arguments:
        if isinstance(argument, Tensor):
            return argument
    return next(argument.mean for argument in arguments if isinstance(argument, Family))


def _record(call: Call) -> None:
    if (calls := _calls.get()) is not None:
        calls.append(call)
