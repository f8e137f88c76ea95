"""Starting points for mixtures with a given number of components."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.families import Family, Statistics
from torchbayes.inference import search
from torchbayes.inference.assign import label_statistics
from torchbayes.inference.rows import Rows
from torchbayes.inference.survey import Survey
from torchbayes.inference.variational import Settings, unscored

SEEDINGS = 7
#: The search ends after these rounds, or one that changes no kept cluster by this share.
ROUNDS, STEADY = 30, 0.1


def sample_size(width: int, dim: int) -> int:
    """Rows enough to compare starts on."""
    return max(2048, width * min(10 * dim + 100, 400))


def candidates(
    pool: Rows, found: Survey, prior: Family, learn: bool, width: int, generator: Generator | None
) -> Statistics:
    """Statistics (R * B, width) of R rough clusterings of each data set, one after another.

    They come from greedy k-means++ seeding (Arthur and Vassilvitskii, 2007). One has also been
    through the variational search, whose splits and merges mend what distances alone get wrong.
    """
    x, weights = pool.load()
    # Filling gaps with the centre only guides the seeding; no statistic of the fit sees it.
    x = torch.where(x.isnan(), found.centre[:, None], x.double())
    z = (x - found.centre[:, None]) / found.variance[:, None].sqrt()
    # In the pool's own precision, so that no second kernel has to be compiled.
    filled, parts = Rows.of(x.to(pool.dtype), weights), []
    for seeding in range(SEEDINGS):
        # Plain distances are drawn less to outliers than squared ones.
        labels, seeds = _seeded(z, weights, width, 1 + seeding % 2, generator)
        centres = x.take_along_dim(seeds[..., None], 1)
        parts.append(label_statistics(filled, labels, centres, prior.diagonal))
    return concatenate([_searched(pool, prior, learn, parts[0], generator), *parts])


def _searched(
    pool: Rows, prior: Family, learn: bool, kept: Statistics, generator: Generator | None
) -> Statistics:
    """The heaviest clusters of a search from ``kept``, as many as that has."""
    width = kept.count.shape[1]
    settings, state = Settings(1.0, learn, 2 * width + 4), search.begin(unscored(prior, kept))
    for turn in range(1 + ROUNDS):  # the first only scores the start
        state, _ = search.step(state, pool, pool, settings, generator)
        before, kept = kept.count, state.clustering.statistics.widened(width)[:, :width]
        # Later rounds would only rearrange outliers, among clusters that are not kept.
        steady = ((kept.count - before).abs() <= STEADY * before).all(-1) & (turn > 0)
        state = state.replace(done=steady | (state.failures > 0))
        if state.done.all():
            break
    return kept


def _seeded(
    z: Tensor, weights: Tensor, width: int, power: int, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """Each row's nearest seed (B, N), and the seeds' rows (B, width)."""
    cost, labels, seeds = torch.full_like(weights, 1e100), torch.zeros_like(weights).long(), []
    norms = z.square().sum(-1)
    for slot in range(width):
        tries = z.new_empty(1, 2 + int(2 * math.log(width)) if slot else 1)
        offers = draws.pick(
            weights * (cost + 1e-100), draws.uniform(tries, generator).expand(len(z), -1)
        )
        products = z.take_along_dim(offers[..., None], 1) @ z.mT
        distances = norms.gather(1, offers)[..., None] + norms[:, None] - 2 * products
        distances = distances.clamp_(min=0) ** (power / 2)
        best = (
            (distances.minimum(cost[:, None]) * weights[:, None]).sum(-1).argmin(-1, keepdim=True)
        )
        nearest = distances.take_along_dim(best[..., None], 1)[:, 0]
        labels, cost = labels.masked_fill(nearest < cost, slot), cost.minimum(nearest)
        seeds.append(offers.gather(1, best))
    return labels, torch.cat(seeds, 1)
