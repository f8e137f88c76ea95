"""Running a function on several threads at once.

PyTorch's OpenMP threads spin for milliseconds after each operation, and would take the cores from
threads of our own. So they are given the work where that is possible, and a pool elsewhere.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent import futures

import torch

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
#: OpenMP's threads do not survive a fork.
_PROCESS = os.getpid()


def together(work: Callable[[], None], threads: int) -> None:
    """Call ``work`` on this thread and on up to ``threads`` in all, and wait for every call."""
    errors: list[BaseException] = []

    def guarded(_: object = None) -> None:
        try:
            work()
        except BaseException as error:  # none can pass through OpenMP
            errors.append(error)

    parallel = _openmp() if os.getpid() == _PROCESS else None
    if parallel is not None:
        parallel(_CALLBACK(guarded), None, threads, 0)
    else:
        others = []
        with contextlib.suppress(RuntimeError):  # the main thread has ended; no other can start
            for _ in range(1, threads):
                others.append(_pool(os.getpid()).submit(guarded))
        guarded()
        futures.wait([other for other in others if not other.cancel()])
    if errors:
        raise errors[0]


@functools.cache
def _openmp() -> Callable[..., None] | None:
    """The entry to a parallel region of the OpenMP that PyTorch is linked to, or None."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
            parallel.argtypes = _CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
            parallel.restype = None
            return parallel
    return None


@functools.cache
def _pool(process: int) -> futures.Executor:
    """One pool for each process: a forked child inherits the object but not its threads."""
    return futures.ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchbayes")
