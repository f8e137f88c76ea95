"""The numerical operations, each behind one signature, and the one choice of how they run.

``ops`` defines each operation by its form in tensors. ``cpu`` and ``triton`` have kernels for some
of them, and ``dispatch`` chooses. Code outside this package imports no back end's modules.
"""

from __future__ import annotations

from contextlib import AbstractContextManager

from torchbayes.backend.dispatch import NARROW_FEATURES, SMALL_CELLS, path_for, without_compiling
from torchbayes.core.devices import use_backend

__all__ = [
    "NARROW_FEATURES",
    "SMALL_CELLS",
    "path_for",
    "tensor_path",
    "use_backend",
    "without_compiling",
]


def tensor_path() -> AbstractContextManager[None]:
    """The same as ``use_backend("tensor")``: tensor operations alone, as on a GPU without kernels.

    Setting the environment variable ``TORCHBAYES_TENSOR_PATH=1`` does so for a whole process.
    """
    return use_backend("tensor")
