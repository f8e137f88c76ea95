"""Covering the rows with many small components.

There are two ways to seed. Greedy k-means++ gives the best few seeds, but takes K steps one after
another. Tiles need up to 64 seeds and only a rough spread, and get them in four waves.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import kmeans
from torchbayes.backend.ops.assign import label_statistics
from torchbayes.core import constants, draws, linalg
from torchbayes.core.special import lower_median
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary

#: Tiles get their seeds in so many waves,
WAVES = 4
#: and then so many steps of k-means.
TILING_STEPS = 3
#: Sphering leaves small any direction with under this share of a column's variance.
RIDGE = 1e-4


def centred_features(prior: Family, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The family's features (S, N, F) of complete rows about their mean, and their rounding."""
    shares = (weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)).to(x.dtype)[:, None]
    z, rounding = prior.features(x, (shares @ (x - shares @ x).square()).double())
    return z - shares @ z, rounding


def fill_gaps(x: Tensor) -> Tensor:
    """Rows (S, N, D) with each gap at its column's median. That only ever guides a start."""
    return torch.where(x.isnan(), lower_median(x, 1).nan_to_num(0.0), x)


def seed_cells(
    prior: Family, rows: Rows, z: Tensor, width: int, count: int, generator: Generator | None
) -> Summary:
    """Statistics (count * B, width) of the cells around greedy k-means++ seeds among ``z``.

    Arthur and Vassilvitskii (2007). Every other seeding goes by plain distances, which are drawn
    less to outliers than squared ones.
    """
    x, weights = rows.load()
    z = z.double()
    tries = 2 + int(2 * math.log(width))
    uniforms = draws.uniform(z.new_empty(count, 1 + (width - 1) * tries), generator)
    norms = z.square().sum(-1)[:, None]
    weights = weights[:, None]
    seeds = []
    cost = z.new_full((len(z), count, z.shape[1]), 1e100)
    labels = torch.zeros_like(cost, dtype=torch.int64)
    for slot, drawn in enumerate(uniforms.split([1] + [tries] * (width - 1), 1)):
        offers = draws.pick((weights * (cost + 1e-100)).flatten(0, 1), drawn.repeat(len(z), 1))
        points = z.take_along_dim(offers.view(len(z), -1, 1), 1)
        distances = torch.baddbmm(norms, points, z.mT, alpha=-2).add_(points.square().sum(-1, True))
        distances = distances.clamp_(min=0).unflatten(1, (count, -1))
        distances[:, ::2].sqrt_()
        totals = distances.minimum(cost[:, :, None]).flatten(1, 2) @ weights.mT
        best = totals.view(len(z), count, -1).argmin(-1, keepdim=True)
        nearest = distances.take_along_dim(best[..., None], 2)[:, :, 0]
        labels = labels.masked_fill_(nearest < cost, slot)
        cost = cost.minimum(nearest)
        seeds.append(offers.view(len(z), count, -1).gather(2, best))
    near = x[:, None].take_along_dim(torch.cat(seeds, 2)[..., None], 2)
    labels, near = (value.transpose(0, 1).flatten(0, 1) for value in (labels, near))
    return label_statistics(rows.repeated(count), labels, width, prior, near)


def tiles(
    prior: Family,
    pool: Rows,
    width: int,
    counts: Tensor,
    generator: Generator | None,
    shrink: bool = False,
    sphered: bool = False,
) -> Summary:
    """Statistics (S, width) of the cells that k-means gives, ``counts`` (S,) for each member.

    Seeds that ``shrink`` start near the centre, and so compete by direction. With many features the
    least noisy of them would otherwise take every row. ``sphered`` points have their correlations
    taken out first.
    """
    x, weights = pool.load()
    x = fill_gaps(x) if pool.missing else x
    z = centred_features(prior, x, weights)[0]
    z = (_sphered(z.double(), weights) if sphered else z).float()
    labels, seeds = cells(z, weights, width, counts, generator, shrink)
    return label_statistics(Rows.of(x, weights), labels, width, prior, x.take_along_dim(seeds, 1))


def _sphered(z: Tensor, weights: Tensor) -> Tensor:
    shares = (weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)).double()
    covariance = (z * shares[..., None]).mT @ z
    return z @ linalg.whitener(covariance + RIDGE * constants.eye(z.shape[-1], z)).mT


def cells(
    z: Tensor,
    weights: Tensor,
    width: int,
    counts: Tensor,
    generator: Generator | None,
    shrink: bool,
    steps: int = TILING_STEPS,
) -> tuple[Tensor, Tensor]:
    """The cell (S, N) of each centred float32 point (S, N, F), and the seeds (S, width, 1)."""
    barred = torch.where(constants.slots(width, z) < counts[:, None], 0.0, torch.inf).float()
    # Taken along a random line, the seeds do not depend on the order of the rows.
    order = (z @ draws.normal(z[0, 0], generator)).argsort(-1)
    lined_up = z.take_along_dim(order[..., None], 1), weights.gather(1, order)
    seeds = order.gather(1, _spread_seeds(*lined_up, counts, barred))[..., None]
    centres = z.take_along_dim(seeds, 1)
    if shrink:
        centres = centres / 10
    return kmeans.lloyd(z, weights, centres, steps, barred[:, None])[0], seeds


def _spread_seeds(z: Tensor, weights: Tensor, counts: Tensor, barred: Tensor) -> Tensor:
    """Rows (S, K), picked in a few waves. Each wave favours rows far from all the earlier seeds.

    It follows Bahmani and others (2012), but picks evenly and by plain distances, which are drawn
    less to outliers than squared ones.
    """
    slots = constants.slots(barred.shape[1], z)
    waves = slots % WAVES
    wave_sizes = (counts[:, None] - waves + WAVES - 1) // WAVES
    places = (slots // WAVES + 0.5).double() / wave_sizes
    norms = z.square().sum(-1)
    seeds = draws.pick(weights, places)
    costs = torch.full_like(norms, torch.inf)
    for wave in range(1, min(WAVES, len(slots))):
        latest = slice(wave - 1, None, WAVES)
        centres = z.take_along_dim(seeds[:, latest, None], 1)
        gaps = kmeans.nearest(z, centres, barred[:, None, latest])[0]
        costs = costs.minimum((gaps + norms).clamp(min=1e-30))
        seeds[:, wave::WAVES] = draws.pick(weights * costs.sqrt(), places[:, wave::WAVES])
    return seeds
