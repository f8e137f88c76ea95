"""What the search asks of a family, from a kernel if the family is the normal-Wishart."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbayes import kernels
from torchbayes.families import Components, Family, NormalWishart, Summary
from torchbayes.families.gaussian.densities import Normals


def expected(prior: Family, statistics: Summary) -> Components:
    """``prior.posterior(statistics).expected()``."""
    found = _fused(prior, statistics, True)
    return prior.posterior(statistics).expected() if found is None else Normals(*found)


def log_marginal(prior: Family, statistics: Summary) -> Tensor:
    """``prior.log_marginal(statistics)``."""
    found = _fused(prior, statistics, False)
    return prior.log_marginal(statistics) if found is None else found[-1]


def adapted(prior: Family, statistics: Any) -> Family:
    """``prior.adapted(statistics)``."""
    found = _fused(prior, statistics, True)
    if found is None or not isinstance(prior, NormalWishart):
        return prior.adapted(statistics)
    return prior.adapted_to(statistics, *found[:2])


def _fused(prior: Family, statistics: Any, densities: bool) -> list[Tensor] | None:
    """None where the kernel does not apply, or a scale needs the tensor path's jitter."""
    if type(prior) is not NormalWishart or not kernels.usable(prior.mean):
        return None
    if prior.kappa.shape != (len(statistics.count), 1):
        return None
    from torchbayes.kernels import runtime, wishart

    members, width, dim = statistics.mean.shape
    fields = [prior.mean, prior.kappa, prior.df, prior.scale, prior.rounding]
    fields += [statistics.count, statistics.mean, statistics.scatter]
    shape = members * densities, width, dim
    results = np.empty(shape), np.empty((*shape, dim)), np.empty((members, width))
    runtime.run(
        wishart.posteriors, members, runtime.thread_count(members * width * dim**3),
        *map(runtime.array, fields), *results, scratch=lambda: wishart.scratch(dim),
    )  # fmt: skip
    return [*map(torch.from_numpy, results)] if np.isfinite(results[-1]).all() else None
