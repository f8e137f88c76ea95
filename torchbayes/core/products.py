"""Keeping TF32 and bfloat16 out of float32 matrix products, whose few bits would blur clusters."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

import torch


def are_exact() -> bool:
    """False if the program lets float32 matrix products use TF32 or bfloat16."""
    return _overall_precision() == "highest"


@contextlib.contextmanager
def exact() -> Iterator[None]:
    """Products keep all their bits inside. Torch has one setting for all threads."""
    _holders.enter()
    try:
        yield
    finally:
        _holders.leave()


class _Holders:
    """The program's own setting comes back when the last thread that needs ours has left."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.count = 0
        self.saved: tuple[str | None, list[str]] | None = None

    def enter(self) -> None:
        with self.lock:
            self.count += 1
            if not are_exact():
                self.saved = _overall_precision(), [one.fp32_precision for one in _LIBRARIES]
                torch.set_float32_matmul_precision("highest")

    def leave(self) -> None:
        with self.lock:
            self.count -= 1
            if self.count or self.saved is None:
                return
            (overall, by_library), self.saved = self.saved, None
            torch.set_float32_matmul_precision(overall or "highest")
            for library, precision in zip(_LIBRARIES, by_library, strict=True):
                library.fp32_precision = precision


def _overall_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # the libraries were given precisions of their own
        return None


_LIBRARIES = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
_holders = _Holders()
