"""What further rows cost. Short and long inputs take turns, so that both meet the same machine."""

import numpy as np
import torch

import torchbayes as tb
from benchmarks.harness import table
from benchmarks.passes import sweep, variational
from benchmarks.samples import PASS_CASES, blobs


def run(device: torch.device) -> None:
    rows = []
    for name, (size, dim, count, covariance) in PASS_CASES.items():
        more = blobs(10 * size, dim, count, diagonal=covariance == "diag")[0].float().to(device)
        x = more[:size]
        model = tb.SVDPMixture(covariance=covariance, seed=0).fit(x)
        seconds = [
            (sweep(own, count, covariance)[0], variational(model, own)) for own in (x, more, x)
        ]
        ratios = seconds[1] / np.mean(seconds[::2], 0)
        rows.append([name, *(f"{ratio:.1f}x" for ratio in ratios)])
    table("Time for ten times the rows", ["N, D, K", "Gibbs sweep", "variational pass"], rows)
