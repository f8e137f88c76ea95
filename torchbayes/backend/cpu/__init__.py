"""Fused CPU loops in numba. Each ``launch_`` module packs tensors for the kernels beside it.

Launchers import their kernels only once they have accepted a call, since numba is slow to load.
"""

from __future__ import annotations

from torch import Tensor

from torchbayes.backend.dispatch import Refusal, is_small_work
from torchbayes.core import devices

#: For each operation, its launchers in the order in which they are asked.
LAUNCHERS = {
    "local_assign": ("launch_assign:assign", "launch_incomplete:assign"),
    "best_scores": ("launch_assign:best_scores", "launch_incomplete:best_scores"),
    "responsibilities": ("launch_assign:responsibilities",),
    "local_label_statistics": ("launch_assign:label_statistics",),
    "local_precisions": ("launch_assign:precisions",),
    "row_gradients": ("launch_gradients:row_gradients",),
    "score_gradients": ("launch_gradients:score_gradients",),
    "row_novelty": ("launch_novelty:row_novelty",),
    "smooth": ("launch_chains:smooth",),
    "best_path": ("launch_chains:best_path",),
    "repeated_assign": ("launch_shortlists:repeated_assign",),
    "expected": ("launch_wishart:expected",),
    "log_marginal": ("launch_wishart:log_marginal",),
    "adapted": ("launch_wishart:adapted",),
    "weigh_merges": ("launch_wishart:weigh_merges",),
    "absorb": ("launch_sequential:absorb",),
    "algorithm_3": ("launch_labels:algorithm_3",),
    "algorithm_8": ("launch_labels:algorithm_8",),
    "sequential_allocation": ("launch_labels:sequential_allocation",),
    "sum_clusters": ("launch_labels:sum_clusters",),
    "has_row_kernels": ("launch_labels:has_row_kernels",),
    "polya_labels": ("launch_labels:polya_labels",),
}


def refusal(like: Tensor) -> Refusal | None:
    """Why no CPU kernel can take tensors like this one, if that is so."""
    if type(like) is not Tensor or like.device.type != "cpu":
        return Refusal("the data are not plain tensors on the CPU")
    if is_small_work():
        return Refusal("the work is too small to repay loading a kernel")
    if devices.is_switched_on("NUMBA_DISABLE_JIT"):
        return Refusal("NUMBA_DISABLE_JIT is set")
    return None
