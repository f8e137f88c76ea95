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
    if not posterior.finite:
        return NEEDS_JITTER
    assert isinstance(prior, NormalWishart) and isinstance(statistics, Statistics)
    return prior.adapted_to(statistics, *map(torch.from_numpy, (posterior.loc, posterior.whiten)))


def arrays(prior: Family, statistics: Summary) -> tuple[Prior, Moments] | Refusal:
    if type(prior) is not NormalWishart:
        return Refusal("the family is not the normal-Wishart")
    assert isinstance(statistics, Statistics)
    if prior.kappa.shape != (statistics.count.shape[0], 1):
        return Refusal("the kernels need one prior for each member")
    from torchbayes.backend.cpu.runtime import array

    return (
        Prior(*map(array, (prior.mean, prior.kappa, prior.df, prior.scale, prior.rounding))),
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


def weigh_merges(
    prior: Family,
    statistics: Summary,
    tried: int,
    responsibilities: Tensor | None,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor] | Refusal:
    if isinstance(packed := arrays(prior, statistics), Refusal):
        return packed
    alone = posteriors(*packed, evidence=True, densities=True)
    if not alone.finite:
        return NEEDS_JITTER
    from torchbayes.backend.cpu.pairs import pairs
    from torchbayes.backend.cpu.runtime import array

    fields, moments = packed
    members, width, dim = moments.mean.shape
    z = (moments.mean[:, None] - alone.loc[:, :, None]) @ alone.whiten.swapaxes(-1, -2)
    nearness = alone.offset[..., None] - np.einsum("skjd,skjd->skj", z, z) / 2
    sample = np.empty((members, width, 0)), np.empty((members, 0))
    if responsibilities is not None and weights is not None:
        sample = array(responsibilities, torch.float64), array(weights)
    shape = (members, width * tried)
    near = np.empty((members, width, tried), np.int64)
    joined = Moments(*map(np.zeros, (shape, (*shape, dim), (*shape, dim, dim))))
    lost = np.zeros(shape)
    pairs(*moments, np.maximum(nearness, nearness.swapaxes(1, 2)), *sample, near, *joined, lost)
    together = posteriors(fields, joined, evidence=True)
    if not together.finite:
        return NEEDS_JITTER
    apart = alone.evidence[..., None] + alone.evidence[np.arange(members)[:, None, None], near]
    gain = np.where(joined.size > 0, together.evidence - lost, -np.inf).reshape(near.shape) - apart
    return torch.from_numpy(near), torch.from_numpy(gain)
