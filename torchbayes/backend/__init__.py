"""The numerical operations, each behind one signature, and the one choice of how they run.

``ops`` defines each operation by its form in tensors. ``cpu`` and ``triton`` have kernels for some
of them, and ``dispatch`` chooses. Code outside this package imports no back end's modules.
"""

from __future__ import annotations

from torchbayes.backend.dispatch import NARROW_FEATURES, SMALL_CELLS, path_for, without_compiling
from torchbayes.core.devices import use_backend

__all__ = [
    "NARROW_FEATURES",
    "SMALL_CELLS",
    "path_for",
    "use_backend",
    "without_compiling",
]
