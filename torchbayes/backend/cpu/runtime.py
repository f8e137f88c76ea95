"""Compiling, caching and threading the kernels."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from numba.core.types import unliteral
from torch import Tensor

from torchbayes.backend.cpu import team
from torchbayes.core.draws import GOLDEN, MIX_1, MIX_2

#: Multiply-adds below which waking another thread costs more than it saves.
THREADED_WORK = 4e6
#: Calls that threaded work is cut into, for each thread.
CALLS = 4
FULL, DIAG, KNOWN = range(3)
KINDS = {"full": FULL, "diag": DIAG, "known": KNOWN}
# Rows of the ``vectors`` that ``Family.kernel_form`` returns.
MEAN, KAPPA, DF, SCALE, ROUNDING = range(5)

# Compiled code counts no references and so cannot allocate, which makes it much quicker to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, once whatever constants they pass."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)(function)
    typed = compiled.get_call_template
    compiled.get_call_template = lambda given, named: typed(tuple(map(unliteral, given)), named)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, cached on disk wherever some folder can be written."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(function)
    build = compiled._compiler.compile

    def announced(*arguments: Any) -> Any:
        _announce()
        return build(*arguments)

    compiled._compiler.compile = announced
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


def aligned(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """Zeros (rows, columns) that start on a cache line."""
    flat = np.zeros(rows * columns + 16, dtype)
    skip = -flat.ctypes.data % 64 // flat.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)


def thread_count(work: float) -> int:
    return torch.get_num_threads() if work > THREADED_WORK else 1


def part_count(members: int, threads: int, work: float) -> int:
    """Parts to cut each member's rows into, so that all threads can be kept busy."""
    calls = threads * (CALLS if work > 4 * CALLS * THREADED_WORK else 1)
    return 1 if threads == 1 or members > CALLS * threads else -(-calls // members)


def run(
    function: Callable[..., None],
    tasks: int,
    threads: int,
    *arguments: Any,
    scratch: Callable[[], Sequence[np.ndarray]],
) -> None:
    """Call ``function(first, stride, *arguments, *scratch())`` on each thread.

    Each call takes every stride-th task, and leaves its thread's working arrays fit for another.
    Threads take calls as they come free, since one may wake late.
    """
    if min(threads, tasks) <= 1:
        function(0, 1, *arguments, *scratch())
        return
    stride = min(tasks, CALLS * threads)
    firsts, spaces = iter(range(stride)), [scratch() for _ in range(min(threads, tasks))]

    def work() -> None:
        own = spaces.pop()
        for first in firsts:
            function(first, stride, *arguments, *own)

    team.together(work, len(spaces))


@functools.cache
def _announce() -> None:
    print("torchbayes: compiling CPU kernels; later runs reuse them.", file=sys.stderr)


class _Cache(FunctionCache):
    """Numba's cache, stamped with all the kernels' sources, as a kernel inlines its helpers."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _sources_digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file shows up as many kinds of error
            self.flush()
            return None


@functools.cache
def _sources_digest() -> str:
    paths = [p for p in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
