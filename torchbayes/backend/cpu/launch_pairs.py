"""Packs the arguments of the kernel that weighs merges.

It earns least of the kernels, 2.6 times the speed of tensors on 5,000 rows. It stays because it is
quick to compile, and because the start of a search calls it a dozen times.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.cpu import launch_wishart as wishart
from torchbayes.backend.dispatch import Refusal
from torchbayes.families import Family, Summary


def weigh_merges(
    prior: Family,
    statistics: Summary,
    tried: int,
    responsibilities: Tensor | None,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor] | Refusal:
    if isinstance(packed := wishart.arrays(prior, statistics), Refusal):
        return packed
    alone = wishart.posteriors(*packed, evidence=True, densities=True)
    if not alone.finite:
        return wishart.NEEDS_JITTER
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
    joined = wishart.Moments(*map(np.zeros, (shape, (*shape, dim), (*shape, dim, dim))))
    lost = np.zeros(shape)
    pairs(*moments, np.maximum(nearness, nearness.swapaxes(1, 2)), *sample, near, *joined, lost)
    together = wishart.posteriors(fields, joined, evidence=True)
    if not together.finite:
        return wishart.NEEDS_JITTER
    apart = alone.evidence[..., None] + alone.evidence[np.arange(members)[:, None, None], near]
    gain = np.where(joined.size > 0, together.evidence - lost, -np.inf).reshape(near.shape) - apart
    return torch.from_numpy(near), torch.from_numpy(gain)
