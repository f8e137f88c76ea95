"""What further threads add. One thread and all take turns, so that both meet the same machine."""

from typing import Any

import numpy as np
import torch

import torchbayes as tb
from benchmarks.harness import Stopwatch, per_iteration, table, timed
from benchmarks.samples import PASS_CASES, blobs


def run(device: torch.device) -> None:
    counts = 1, torch.get_num_threads()

    class Switch(Stopwatch):
        def log_metrics(self, metrics: dict[str, float], step: int) -> None:
            super().log_metrics(metrics, step)
            torch.set_num_threads(counts[step % 2])

    def gain(function: Any, *arguments: Any, **options: Any) -> str:
        seconds = []
        for count in counts * 5:
            torch.set_num_threads(count)
            seconds.append(timed(lambda: function(*arguments, **options))[0])
        return f"{np.median(seconds[::2]) / np.median(seconds[1::2]):.2f}x"

    def pass_gain(model: tb.SVDPMixture, x: torch.Tensor) -> str:
        seconds = []
        for count in counts * 3:
            torch.set_num_threads(count)
            seconds.append(per_iteration(lambda passes: model.refit(x, passes=4 + passes), 20)[0])
        return f"{np.median(seconds[::2]) / np.median(seconds[1::2]):.2f}x"

    rows, square = [], torch.randn(2048, 2048)
    for name, (size, dim, count, covariance) in PASS_CASES.items():
        x, clock = blobs(size, dim, count, diagonal=covariance == "diag")[0].float(), Switch()
        model = tb.SVDPMixture(covariance=covariance, seed=0).fit(x)
        schedule = dict(chains=1, warmup=100, draws=1, seed=0)
        tb.GibbsMixture(count, covariance=covariance, **schedule).fit(x, logger=clock)
        steps = np.diff(list(clock.ends.values()))
        sweep = f"{np.median(steps[1::2]) / np.median(steps[::2]):.2f}x"
        refit = gain(model.refit, x, passes=20)
        rows.append([name, sweep, pass_gain(model, x), refit, gain(torch.mm, square, square)])
    header = ["N, D, K", "Gibbs sweep", "variational pass", "refit of 20 passes", "matrix product"]
    table(f"Speed on {counts[1]} CPU threads against one", header, rows)
