"""Sequential variational approximation (Lin, 2013): one pass that founds components as it goes."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import constants, linalg
from torchbayes.core.special import running_sum
from torchbayes.families import Family, Summary
from torchbayes.partitions import PartitionPrior

MINIBATCH = 256
#: A row of weight w is met ceil(w) times, up to this many, with an equal part of w each time.
REPEATS = 64


class Rules(Protocol):
    """What the pass needs of a fit's settings."""

    @property
    def partition(self) -> PartitionPrior: ...

    @property
    def birth_threshold(self) -> float: ...

    @property
    def decay(self) -> float: ...

    @property
    def max_clusters(self) -> int: ...

    @property
    def minibatch(self) -> int | None: ...


@operation
def absorb(
    prior: Family,
    statistics: Summary,
    x: Tensor,
    weights: Tensor,
    settings: Rules,
    exact: bool,
) -> tuple[Summary, Tensor]:
    """Add rows (S, N, D) to components (S, K); also return the number of births (S,).

    Unless ``exact``, rows go in mini-batches wherever no fast row-by-row kernel applies.
    """
    x, weights = x.double(), weights.double()
    missing = bool(x.isnan().any())
    largest = settings.minibatch or (1 if exact else MINIBATCH)
    births = torch.zeros_like(weights[:, 0])
    start = 0
    seen = int(statistics.count.sum(-1).min())
    # Counting the free slots waits for a device, so there many are kept, and counted seldom.
    spare = 0
    least = 1 if linalg.can_sync(x) else 8
    while start < x.shape[1]:
        length = step_length(seen + start, largest)
        part = x[:, start : start + length]
        mass = weights[:, start : start + length]
        shares = [mass]
        if largest == 1:  # a heavy row goes in several times
            steps = mass.ceil().clamp(1, REPEATS)
            shares = [mass / steps * (repeat < steps) for repeat in range(int(steps.max()))]
        for share in shares:
            if not spare and (spare := int((statistics.count == 0).sum(-1).min())) < least:
                statistics = statistics.widened(statistics.count.shape[1] + 4 * least)
                spare += 4 * least
            statistics, born = step(prior, statistics, part, share, settings, missing)
            births, spare = births + born, spare - 1
        start += length
    return statistics, births


def step_length(seen: int, largest: int = MINIBATCH) -> int:
    """Early steps are short, since a step founds one component at most."""
    return min(largest, seen // 4 + 1)


def step(
    prior: Family,
    statistics: Summary,
    x: Tensor,
    weights: Tensor,
    settings: Rules,
    missing: bool = False,
) -> tuple[Summary, Tensor]:
    """Score a mini-batch against the components as they stand, and add it. A slot must be free.

    The row that most wants a new component founds it, and the others may join. For a single
    row this is exactly Lin's update.
    """
    count = statistics.count
    members = constants.slots(len(count), x)
    vacant = count == 0
    free = vacant.max(-1).indices

    def scored(current: Summary) -> Tensor:
        predictive = prior.posterior(current).predictive()
        return predictive.marginal_log_prob(x) if missing else predictive.log_prob(x)

    def added(responsibilities: Tensor, current: Summary) -> Summary:
        if missing:
            return prior.posterior(current).expected().observe(x).summarise(responsibilities)
        return prior.summarise(x, responsibilities)

    densities = scored(statistics)
    joining, founding = settings.partition.log_predictive(count)
    scores = densities + joining[..., None]
    fresh = densities[members, free] + founding[:, None]
    wish = torch.sigmoid(fresh - scores.logsumexp(1)).masked_fill(weights == 0, 0)
    wish, founder = wish.max(-1)
    first = vacant.all(-1) & (wish > 0)
    born = ((wish > settings.birth_threshold) | first) & (free < settings.max_clusters)
    slot = constants.slots(count.shape[1], x) == free[:, None]
    if x.shape[1] > 1:
        founds = constants.slots(x.shape[1], x) == founder[:, None]
        if missing:
            seed = added((founds * wish[:, None])[:, None], statistics[members, free][:, None])
        else:
            seed = prior.summarise_each(x[members, founder][:, None], wish[:, None])
        fresh = torch.where(founds, fresh, scored(seed)[:, 0] + seed.count.log())
    scores = torch.where((slot & born[:, None])[..., None], fresh[:, None], scores)
    faded = statistics
    if settings.decay < 1:
        total = weights.sum(-1, keepdim=True)
        weights = weights * settings.decay ** (total - running_sum(weights))
        faded = statistics.scaled(settings.decay**total)
    responsibilities = scores.softmax(1).nan_to_num(0.0) * weights[:, None]
    return faded.merge(added(responsibilities, statistics)), born
