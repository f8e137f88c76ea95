"""Student-t fits against SciPy and studenttmixture."""

from typing import Any

import numpy as np
import torch
from scipy import stats
from studenttmixture import EMStudentMixture

import torchbayes as tb
from benchmarks.harness import table, timed
from benchmarks.samples import blobs


def many_series(device: torch.device) -> list[Any]:
    rng = np.random.default_rng(0)
    series = rng.standard_t(rng.uniform(2, 10, (1000, 1)), (1000, 1000))
    ours, model = timed(tb.StudentT().fit, torch.tensor(series[..., None]).to(device), repeats=3)
    theirs, fits = timed(lambda: [stats.t.fit(one) for one in series])
    peer = np.mean([stats.t.logpdf(one, *fit) for one, fit in zip(series, fits, strict=True)])
    own = model.log_likelihood.mean() / 1000
    return ["1,000 series of 1,000", "scipy.stats.t.fit", ours, theirs, own, peer]


def mixture(device: torch.device) -> list[Any]:
    rng = np.random.default_rng(0)
    centres, truth = blobs(50_000, 8, 10)
    middles = torch.stack([centres[truth == k].mean(0) for k in range(10)])[truth]
    x = middles + (centres - middles) / torch.tensor(rng.chisquare(5, (50_000, 1)) / 5).sqrt()
    ours, model = timed(tb.StudentTMixture(10, seed=0).fit, x.to(device), repeats=3)
    theirs, _ = timed((other := EMStudentMixture(10, fixed_df=False)).fit, x.numpy(), repeats=3)
    scores = model.log_prob(x).mean(), other.score(x.numpy())
    return ["mixture, 50,000, 8, 10", "studenttmixture", ours, theirs, *scores]


def run(device: torch.device) -> None:
    rows = many_series(device), mixture(device)
    table(
        "Student-t fits",
        ["task", "peer", "our s", "its s", "speed", "our log-likelihood a row", "its"],
        [[*row[:4], f"{row[3] / row[2]:.1f}x", f"{row[4]:.6f}", f"{row[5]:.6f}"] for row in rows],
    )
