"""Fused GPU kernels in Triton. No N x K table is stored, and no sum uses atomics.

``scores`` goes over the components for each tile of rows, and keeps three numbers a row. ``sums``
goes over the rows for each component, and works its scores out again. ``gradients`` does both for
the backward pass, and ``posteriors`` turns statistics into components. ``packing`` starts them,
``launch`` gives them the operations' signatures, and ``first_use`` tries each variant on its device
before it is trusted. ``sketching`` makes low-rank statistics with the kernels in ``ragged``.
``collapsed`` and ``allocation`` are the Gibbs sweeps, which ``packing_labels`` starts.
``chains`` has the recursions of a Markov chain.
"""

from __future__ import annotations

import functools
import importlib.util

from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.core import devices, linalg

#: For each operation, its launchers in the order in which they are asked.
LAUNCHERS = {
    name: (f"launch:{name}",)
    for name in (
        "local_assign",
        "local_label_statistics",
        "local_precisions",
        "best_scores",
        "log_densities",
        "best_components",
        "listed_distances",
        "sketch_by_label",
        "all_scores",
        "row_gradients",
        "score_gradients",
        "expected",
        "log_marginal",
        "algorithm_3",
        "sequential_allocation",
        "has_row_kernels",
        "smooth",
        "best_path",
    )
}


def refusal(like: Tensor) -> Refusal | None:
    """Why no Triton kernel can take tensors like this one, if that is so."""
    if not like.is_cuda and not (like.is_cpu and _is_interpreted()):
        return Refusal("the data are not on a GPU")
    if type(like) is not Tensor or not linalg.is_plain_autograd():
        return Refusal("the data are not plain tensors")
    if not _is_installed():
        return Refusal("triton is not installed")
    return None


def _is_interpreted() -> bool:
    """Triton's interpreter runs the kernels on CPU tensors, slowly, for tests."""
    return devices.requested_backend() == "triton" and devices.is_switched_on("TRITON_INTERPRET")


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None
