"""Covering the rows with many small components."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.special import TINY, lower_median
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.assign import label_statistics


def centred_features(prior: Family, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The family's features (S, N, F) of complete rows about their mean, and their rounding."""
    shares = (weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)).to(x.dtype)[:, None]
    z, rounding = prior.features(x, (shares @ (x - shares @ x).square()).double())
    return z - shares @ z, rounding


def filled(x: Tensor) -> Tensor:
    """Rows (S, N, D) with each gap at its column's median. That only ever guides a start."""
    return torch.where(x.isnan(), lower_median(x, 1).nan_to_num(0.0), x)


def seeded(
    prior: Family, rows: Rows, z: Tensor, width: int, power: int, generator: Generator | None
) -> Summary:
    """Statistics (S, width) of the cells around greedy k-means++ seeds among the features ``z``.

    Arthur and Vassilvitskii (2007). Seeds are drawn by distance to the given ``power``.
    """
    x, weights = rows.load()
    cost, labels, seeds = torch.full_like(weights, 1e100), torch.zeros_like(weights).long(), []
    z = z.double()
    norms = z.square().sum(-1)
    for slot in range(width):
        tries = z.new_empty(1, 2 + int(2 * math.log(width)) if slot else 1)
        uniforms = draws.uniform(tries, generator).expand(len(z), -1)
        offers = draws.pick(weights * (cost + 1e-100), uniforms)
        products = z.take_along_dim(offers[..., None], 1) @ z.mT
        distances = norms.gather(1, offers)[..., None] + norms[:, None] - 2 * products
        distances = distances.clamp_(min=0) ** (power / 2)
        totals = (distances.minimum(cost[:, None]) * weights[:, None]).sum(-1)
        best = totals.argmin(-1, keepdim=True)
        nearest = distances.take_along_dim(best[..., None], 1)[:, 0]
        labels, cost = labels.masked_fill(nearest < cost, slot), cost.minimum(nearest)
        seeds.append(offers.gather(1, best))
    near = x.take_along_dim(torch.cat(seeds, 1)[..., None], 1)
    return label_statistics(rows, labels, width, prior, near)


def tiles(prior: Family, pool: Rows, width: int, steps: int, shrink: bool = False) -> Summary:
    """Statistics (S, width) after ``steps`` of k-means, from seeds spread evenly over the rows.

    Seeds that ``shrink`` start near the centre, and so compete by direction. With many features the
    least noisy of them would otherwise take every row.
    """
    x, weights = pool.load()
    x = filled(x) if pool.missing else x
    z = centred_features(prior, x, weights)[0].float()
    places = (torch.arange(width, device=x.device).double() + 0.5) / width
    seeds = draws.pick(weights, places.expand(len(x), -1))[..., None]
    centres, weighted = z.take_along_dim(seeds, 1), z * weights.float()[..., None]
    if shrink:
        centres = centres / 10
    for step in range(steps + 1):
        reach = centres.square().sum(-1)[:, None] / 2
        labels = torch.baddbmm(reach, z, centres.mT, alpha=-1).min(-1).indices
        if step < steps:
            mass = weights.new_zeros(len(x), width).scatter_add(1, labels, weights)[..., None]
            sums = torch.zeros_like(centres).scatter_add(
                1, labels[..., None].expand_as(z), weighted
            )
            centres = torch.where(mass > 0, sums / mass.clamp(min=TINY), centres).float()
    return label_statistics(Rows.of(x, weights), labels, width, prior, x.take_along_dim(seeds, 1))
