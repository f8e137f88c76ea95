"""Compiling, caching and threading the kernels."""

from __future__ import annotations

import functools
import hashlib
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torchbayes.backend.cpu import numba_private, simd, team
from torchbayes.core.draws import GOLDEN, MIX_1, MIX_2

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher
    from numpy.typing import DTypeLike

#: Multiply-adds below which waking another thread costs more than it saves.
THREADED_WORK = 4e6
#: Calls that threaded work is cut into, for each thread.
CALLS = 4
#: Rows of a component in one part, beside which pooling its sums costs little.
PART_ROWS = 2000
FULL, DIAG, KNOWN = range(3)
KINDS = {"full": FULL, "diag": DIAG, "known": KNOWN}
# Rows of the ``vectors`` that ``Family.kernel_form`` returns.
MEAN, KAPPA, DF, SCALE, ROUNDING = range(5)

_OPTIONS = {"nogil": True, "error_model": "numpy"}
_KERNELS: list[object] = []


def helper(function: Callable[..., object]) -> Dispatcher:
    """Compile a function that only kernels call, once whatever constants they pass."""
    if numba.config.DISABLE_JIT:
        return function
    return numba_private.inlined(function, _OPTIONS)


def kernel(function: Callable[..., object]) -> Dispatcher:
    """Compile an entry point, cached on disk wherever some folder can be written."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba_private.cached(function, _OPTIONS, _cache_key())
    _KERNELS.append(compiled)
    return compiled


@helper
def uniform(counter: int) -> np.floating:
    """The same number in (0, 1) as ``core.draws.row_uniforms`` gives for this counter."""
    z = np.uint64(counter) * np.uint64(GOLDEN)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(MIX_1)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(MIX_2)
    return (np.float32(np.int32(z >> np.uint64(41))) + np.float32(0.5)) * np.float32(2.0**-23)


def array(tensor: Tensor, dtype: torch.dtype | None = None) -> np.ndarray:
    tensor = tensor if dtype in (None, tensor.dtype) else tensor.to(dtype)
    return np.ascontiguousarray(tensor.numpy(force=tensor.requires_grad))


def aligned(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros (rows, columns) that start on a cache line."""
    flat = np.zeros(rows * columns + 16, dtype)
    skip = -flat.ctypes.data % 64 // flat.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)


def thread_count(work: float) -> int:
    return torch.get_num_threads() if work > THREADED_WORK else 1


def part_count(members: int, threads: int, work: float, rows_each: float = math.inf) -> int:
    """Parts to cut each member's rows into, so that all threads can be kept busy.

    The parts' sums are pooled on one thread, so there are few unless components have many
    ``rows_each``.
    """
    is_long = work > 4 * CALLS * THREADED_WORK and rows_each > PART_ROWS * CALLS * threads
    calls = threads * (CALLS if is_long else 1)
    return 1 if threads == 1 or members > CALLS * threads else -(-calls // members)


def run(
    function: Callable[..., None],
    tasks: int,
    threads: int,
    *arguments: object,
    scratch: Callable[[], Sequence[object]],
) -> None:
    """Call ``function(first, stride, *arguments, *scratch())`` on each thread.

    Each call takes every stride-th task, and leaves its thread's working arrays fit for another.
    Threads take calls as they come free, since one may wake late.
    """
    if min(threads, tasks) <= 1:
        function(0, 1, *arguments, *scratch())
        return
    stride = min(tasks, CALLS * threads)
    firsts = iter(range(stride))
    spaces = [scratch() for _ in range(min(threads, tasks))]

    def work() -> None:
        space = spaces.pop()
        for first in firsts:
            function(first, stride, *arguments, *space)

    team.together(work, len(spaces))


class _Announcer(event.Listener):
    """Says once that our kernels are being compiled, so that the wait has an explanation."""

    has_spoken = False

    def on_start(self, started: event.Event) -> None:
        if not self.has_spoken and any(
            started.data["dispatcher"] is compiled for compiled in _KERNELS
        ):
            self.has_spoken = True
            print("torchbayes: compiling CPU kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def _cache_key() -> str:
    """Everything that is compiled in: the sources, the hash's constants and the vectors' widths."""
    return repr((_sources_digest(), GOLDEN, MIX_1, MIX_2, simd.NARROW_BYTES, simd.WIDE_BYTES))


@functools.cache
def _sources_digest() -> str:
    """Of all the kernels' sources, since a kernel inlines its helpers and their constants."""
    folder = Path(__file__).parent
    paths = [path for path in sorted(folder.glob("[a-z]*.py")) if "launch_" not in path.name]
    paths += [folder.parent / "ops" / "allocation.py", folder.parents[1] / "core" / "special.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
