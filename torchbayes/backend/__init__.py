"""The hot operations, each behind one signature, and the one choice of how they run.

``reference`` has them in tensor operations, and ``cpu`` as numba kernels, which ``launchers`` call.
``usable`` chooses, and nothing outside this package asks it. Only ``cpu`` imports numba.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch
from torch import Tensor

#: Up to this many cells, a search or EM ends sooner than the kernels load, let alone compile.
SMALL_CELLS = 16_384
#: With more features than this, cells count for more, since covariances grow with their square.
NARROW_FEATURES = 8

_forced: ContextVar[bool] = ContextVar("tensor_path", default=False)


@contextmanager
def tensor_path() -> Iterator[None]:
    """Run the enclosed calls on tensor operations alone, as they run on a GPU.

    Setting the environment variable ``TORCHBAYES_TENSOR_PATH=1`` does so for a whole process.
    """
    token = _forced.set(True)
    try:
        yield
    finally:
        _forced.reset(token)


def path_for(cells: float) -> AbstractContextManager[None]:
    """The tensor path for small data. Size alone decides, so every run gives the same result."""
    return tensor_path() if cells <= SMALL_CELLS else nullcontext()


def usable(like: Tensor) -> bool:
    """Whether work on the device of ``like`` should go to a fused kernel."""
    if torch.compiler.is_compiling():
        return False
    switches = (
        os.environ.get(name, "") for name in ("TORCHBAYES_TENSOR_PATH", "NUMBA_DISABLE_JIT")
    )
    forced = _forced.get() or any(value not in ("", "0") for value in switches)
    return type(like) is Tensor and like.device.type == "cpu" and not forced
