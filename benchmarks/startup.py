"""What a new process waits for: imports, the first compilation, and --help."""

import functools
import os
import subprocess
import sys
import tempfile

import numpy as np
import torch

from benchmarks.harness import in_new_process, table, timed
from benchmarks.samples import blobs

IMPORT = """
import time, torch
start = time.perf_counter()
import torchbayes as tb
tb.SVDPMixture
print(time.perf_counter() - start)
"""
FIRST_CALL = """
import time, torch, torchbayes as tb
from benchmarks.samples import blobs
x, times = blobs({size}, 8, 3)[0].float().to("{device}"), []
for _ in range(2):
    start = time.perf_counter()
    tb.{model}.fit(x)
    times.append(time.perf_counter() - start)
print(times[0] - times[1])
"""
ONE_FIT = """
import torch, torchbayes as tb
tb.{model}().fit(torch.randn(2000, 6) + 8 * torch.randint(3, (2000, 1)))
"""
MODELS = (
    "SVDPMixture()",
    "GibbsMixture(3, warmup=2, draws=2)",
    "GibbsDPMixture(warmup=2, draws=2)",
    "StudentTMixture(3)",
)


def _two_runs(arguments: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "NUMBA_CACHE_DIR": folder, "MPLCONFIGDIR": folder}
        start = functools.partial(subprocess.run, env=env, capture_output=True, check=True)
        command = [sys.executable, "-m", "torchbayes", *arguments, "--out"]
        return [timed(start, [*command, f"{folder}/{turn}"])[0] for turn in "ab"]


def _compile_times(device: torch.device) -> None:
    rows = []
    for model in MODELS:
        cells = []
        for size in 500, 30_000:
            with tempfile.TemporaryDirectory() as cache:
                code = FIRST_CALL.format(model=model, size=size, device=device)
                env = {**os.environ, "NUMBA_CACHE_DIR": cache}
                cells += [in_new_process(code, env=env)[0] for _ in range(1 + (size == 500))]
        rows.append([model.partition("(")[0], *cells])
    kinds = "500 rows", "the same, cached", "30,000 rows"
    table("Seconds that compiling adds to the first fit of a process", ["model", *kinds], rows)


def first_calls() -> None:
    """The whole time of a first process, against a second that finds the caches filled."""
    rows = []
    for model in "SVDPMixture", "Clustering":
        with tempfile.TemporaryDirectory() as cache:
            env = {**os.environ, "NUMBA_CACHE_DIR": cache}
            start = functools.partial(in_new_process, ONE_FIT.format(model=model), env=env)
            first, second = timed(start)[0], timed(start)[0]
        rows.append([model, "2,000 x 6", first, second, f"{first / second:.2f}x"])
    for name in "fit", "cluster":
        with tempfile.TemporaryDirectory() as folder:
            np.save(large := f"{folder}/x.npy", blobs(30_000, 8, 3)[0].float())
            for label, data in ("penguins", []), ("30,000 x 8", [large]):
                first, second = _two_runs([name, *data])
                rows.append([name, label, first, second, f"{first / second:.2f}x"])
    header = ["model or command", "rows", "first s", "second s", "time"]
    table("A process with empty caches, and again", header, rows)


def run(device: torch.device) -> None:
    _compile_times(device)
    first_calls()
    command = [sys.executable, "-m", "torchbayes", "fit", "--help"]
    seconds, _ = timed(lambda: subprocess.run(command, capture_output=True, check=True), repeats=3)
    table(
        "Start-up, in seconds",
        ["importing the models, after torch", "torchbayes fit --help"],
        [[min(in_new_process(IMPORT)[0] for _ in range(3)), seconds]],
    )
