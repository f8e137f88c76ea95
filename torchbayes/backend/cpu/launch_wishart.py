"""What the search asks of a family, from a kernel if the family is the normal-Wishart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.cpu.launch_wishart_gradients import attached
from torchbayes.backend.cpu.wishart_arrays import Moments, Prior
from torchbayes.backend.dispatch import Refusal
from torchbayes.families import Components, Family, NormalWishart, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals

Array = np.ndarray
NEEDS_JITTER = Refusal("a scale is singular to rounding, and only the tensor form adds jitter")


class Posteriors(NamedTuple):
    """Log marginals (S, K) and the expected densities' fields; those not asked for are empty."""

    evidence: Array
    loc: Array
    whiten: Array
    offset: Array

    @property
    def finite(self) -> bool:
        """If not, some scale needs the tensor path's jitter."""
        return bool(np.isfinite(self.evidence).all() and np.isfinite(self.offset).all())


def expected(prior: Family, statistics: Summary) -> Components | Refusal:
    if isinstance(packed := arrays(prior, statistics), Refusal):
        return packed
    posterior = posteriors(*packed, densities=True, free=True)
    if not posterior.finite:
        return NEEDS_JITTER
    assert isinstance(prior, NormalWishart) and isinstance(statistics, Statistics)
    return attached(Normals(*map(torch.from_numpy, posterior[1:])), prior, statistics)


def log_marginal(prior: Family, statistics: Summary) -> Tensor | Refusal:
    if isinstance(packed := arrays(prior, statistics), Refusal):
        return packed
    posterior = posteriors(*packed, evidence=True)
    return torch.from_numpy(posterior.evidence) if posterior.finite else NEEDS_JITTER


def adapted(prior: Family, statistics: Summary) -> Family | Refusal:
    if isinstance(packed := arrays(prior, statistics), Refusal):
        return packed
    posterior = posteriors(*packed, densities=True)
    return step_prior(*packed, posterior).family() if posterior.finite else NEEDS_JITTER


def arrays(prior: Family, statistics: Summary) -> tuple[Prior, Moments] | Refusal:
    if type(prior) is not NormalWishart:
        return Refusal("the family is not the normal-Wishart")
    assert isinstance(statistics, Statistics)
    if prior.kappa.shape != (statistics.count.shape[0], 1):
        return Refusal("the kernels need one prior for each member")
    from torchbayes.backend.cpu.runtime import array

    return (
        _as_arrays(prior),
        Moments(*map(array, (statistics.count, statistics.mean, statistics.scatter))),
    )


def posteriors(
    prior: Prior,
    moments: Moments,
    *,
    evidence: bool = False,
    densities: bool = False,
    free: bool = False,
) -> Posteriors:
    """What is asked for. It is zero in ``free`` slots, unless they are asked for too."""
    from torchbayes.backend.cpu import runtime, wishart

    members, width, dim = moments.mean.shape
    shape = members * densities, width, dim
    posterior = Posteriors(
        *map(np.zeros, ((members * evidence, width), shape, (*shape, dim), shape[:2]))
    )
    runtime.run(
        wishart.posteriors, members, runtime.thread_count(members * width * dim**3),
        prior, moments, *posterior, free, scratch=lambda: wishart.scratch(dim),
    )  # fmt: skip
    return posterior


def step_prior(prior: Prior, moments: Moments, posterior: Posteriors) -> Prior:
    """The prior after an empirical Bayes step from the ``posterior``'s expected densities."""
    statistics = Statistics(*map(torch.from_numpy, moments))
    densities = torch.from_numpy(posterior.loc), torch.from_numpy(posterior.whiten)
    return _as_arrays(prior.family().adapted_to(statistics, *densities))


def _as_arrays(prior: NormalWishart) -> Prior:
    from torchbayes.backend.cpu.runtime import array

    return Prior(*map(array, (prior.mean, prior.kappa, prior.df, prior.scale, prior.rounding)))
