"""Covering the rows with many small components.

There are two ways to seed. Greedy k-means++ gives the best few seeds, but takes K steps one after
another. The search's start needs up to 64 seeds, only roughly spread, and gets them in four waves.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import kmeans
from torchbayes.backend.ops.assign import label_statistics
from torchbayes.core import constants, draws
from torchbayes.core.special import lower_median
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary

#: The search's start gets its seeds in so many waves,
WAVES = 4
#: and then so many steps of k-means.
KMEANS_STEPS = 3


def centred_features(prior: Family, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The family's features (S, N, F) of complete rows about their mean, and their rounding."""
    shares = (weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)).to(x.dtype)[:, None]
    z, rounding = prior.features(x, (shares @ (x - shares @ x).square()).double())
    return z - shares @ z, rounding


def with_medians_for_missing(x: Tensor) -> Tensor:
    """Rows (S, N, D) with each missing cell at its column's median. It only guides a start."""
    return torch.where(x.isnan(), lower_median(x, 1).nan_to_num(0.0), x)


def seeded_clusters(
    prior: Family, rows: Rows, z: Tensor, width: int, count: int, generator: Generator | None
) -> Summary:
    """Statistics (count * B, width) of the clusters around greedy k-means++ seeds among ``z``.

    Every other seeding goes by plain distances, which are drawn less to outliers than squared ones.
    """
    sets, members = len(z), rows.repeated(count)
    (x, weights), z = members.load(), z.double().repeat(count, 1, 1)
    tries = 2 + int(2 * math.log(width))
    drawn = draws.uniform(z.new_empty(count, 1 + (width - 1) * tries), generator)
    first = drawn[:, :1].expand(-1, tries)  # the first seed is any row, so it has one try
    uniforms = torch.cat([first, drawn[:, 1:]], 1).view(count, width, tries)
    is_even = constants.slots(count, z).view(-1, 1, 1) % 2 == 0
    uniforms, is_even = (value.repeat_interleave(sets, 0) for value in (uniforms, is_even))
    far = torch.full_like(weights, 1e100)
    seeds = kmeans.plus_plus(z, weights, uniforms, far, is_unsquared=is_even)[..., None]
    labels = kmeans.nearest(z, z.take_along_dim(seeds, 1), z.new_zeros(()))[1]
    near = x.take_along_dim(seeds, 1)
    return label_statistics(members, labels, width, prior, near)


def kmeans_clusters(
    prior: Family,
    subsample: Rows,
    width: int,
    counts: Tensor,
    generator: Generator | None,
    shrink: bool = False,
) -> Summary:
    """Statistics (S, width) of the clusters that k-means gives, ``counts`` (S,) for each member.

    Seeds that ``shrink`` start near the centre, and so compete by direction. With many features the
    least noisy of them would otherwise take every row.
    """
    x, weights = subsample.load()
    x = with_medians_for_missing(x) if subsample.missing else x
    z = centred_features(prior, x, weights)[0].float()
    labels, seeds = kmeans_labels(z, weights, width, counts, generator, shrink)
    return label_statistics(Rows.of(x, weights), labels, width, prior, x.take_along_dim(seeds, 1))


def kmeans_labels(
    z: Tensor,
    weights: Tensor,
    width: int,
    counts: Tensor,
    generator: Generator | None,
    shrink: bool,
    steps: int = KMEANS_STEPS,
) -> tuple[Tensor, Tensor]:
    """The label (S, N) of each centred float32 point (S, N, F), and the seeds (S, width, 1)."""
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
