"""``torchbayes compile``."""

from __future__ import annotations

import itertools
import time
import warnings

import torch

from torchbayes import backend, models
from torchbayes.backend.ops.rescoring import KEPT_CELLS
from torchbayes.cli import parsers
from torchbayes.clustering.model import Clustering
from torchbayes.core.aliases import Options
from torchbayes.data.prepared import FLOAT32_CELLS
from torchbayes.nn import fit_mixture


def run(arguments: list[str]) -> None:
    """Fit each kind of model once, so that every kernel is in the cache."""
    parsers.compile_kernels().parse_args(arguments)
    start = time.monotonic()
    generator = torch.Generator().manual_seed(0)
    # Enough rows to be worked on by kernels, in either precision.
    size = max(FLOAT32_CELLS, backend.SMALL_CELLS)
    x = torch.randn(size, 2, generator=generator) + 8 * (torch.arange(size) % 2)[:, None]
    missing = x.masked_fill(torch.rand(x.shape, generator=generator) < 0.1, torch.nan)
    short: Options = {"chains": 1, "warmup": 1, "draws": 1, "seed": 0}
    with warnings.catch_warnings(action="ignore"):
        for rows, dtype in itertools.product((x, missing), (torch.float32, torch.float64)):
            models.SVDPMixture(seed=0).fit(rows.to(dtype))
            models.GibbsMixture(2, **short).fit(rows.to(dtype))
            models.StudentTMixture(2, seed=0).fit(rows.to(dtype))
        for dtype in torch.float32, torch.float64:
            fit = fit_mixture(x.to(dtype, copy=True).requires_grad_(), 2, steps=1)
            fit.log_prob(x.repeat(KEPT_CELLS // x.numel(), 1)).sum().backward()
        models.SVDPMixture(refine=False).fit(x[:200])
        for method in "collapsed", "polya", "blocked":
            models.GibbsDPMixture(method=method, **short).fit(x[:200])
        prior = {
            "loc": torch.distributions.Normal(0.0, 9.0),
            "scale": torch.distributions.Gamma(2.0, 2.0),
        }
        models.NonConjugateDPMixture(prior, torch.distributions.Normal, **short).fit(x[:20, 0])
        Clustering(resamples=0).fit(x[:200])
    print(f"The CPU kernels are compiled and cached ({time.monotonic() - start:.0f} s).")
