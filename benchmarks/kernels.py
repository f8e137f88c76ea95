"""What the variational kernels earn: each call that some fits make is timed on both paths."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch

import torchbayes as tb
from benchmarks.harness import table
from benchmarks.samples import blobs
from torchbayes.inference.variational import merges, search, single_pass

#: Each step that has a kernel: the module through which it is called, and its name there.
STEPS = {
    "passes": (search, "passes"),
    "merges": (merges, "weigh_merges"),
    "single pass": (single_pass, "absorb"),
}
CASES = (5_000, 4, 5), (5_000, 16, 20)


def on_both_paths(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """The function, which adds its time on the tensor path and with kernels to ``seconds``."""

    def timed_twice(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        with tb.use_backend("tensor"):
            function(*arguments, **options)
        middle = time.perf_counter()
        result = function(*arguments, **options)
        seconds[0] += middle - start
        seconds[1] += time.perf_counter() - middle
        return result

    return timed_twice


def run(device: torch.device) -> None:
    rows = []
    for case in CASES:
        x = blobs(*case)[0]
        tb.SVDPMixture(seed=0).fit(x)
        tb.SVDPMixture(refine=False, seed=0).fit(x[:500])
        seconds = {step: [0.0, 0.0] for step in STEPS}
        with ExitStack() as patches:
            for step, (module, name) in STEPS.items():
                function = on_both_paths(getattr(module, name), seconds[step])
                patches.enter_context(mock.patch.object(module, name, function))
            tb.SVDPMixture(seed=0).fit(x)
            tb.SVDPMixture(refine=False, seed=0).fit(x[:500])
        rows.append([str(case), *(f"{slow / fast:.1f}x" for slow, fast in seconds.values())])
    table("Kernels against the tensor path", ["N, D, K", *STEPS], rows)
