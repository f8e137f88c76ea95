"""The update of ``sva.py`` over many rows, with merges. Any chunking gives the same result."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops.assignment import REPEATS
from torchbayes.core import constants, linalg
from torchbayes.core.special import running_sum
from torchbayes.families import Family, Summary
from torchbayes.inference import sva
from torchbayes.inference.variational import merges
from torchbayes.inference.variational.elbo import Settings

MINIBATCH = 256
#: Components are merged and pruned after this many rows, and again whenever the rows double.
FIRST_MERGE = 1024
#: The longest run of rows without merging; under decay it is ``FIRST_MERGE``.
LONGEST_RUN = 65536


def advance(
    prior: Family, statistics: Summary, seen: int, x: Tensor, weights: Tensor, settings: Settings
) -> tuple[Summary, dict[str, Tensor]]:
    """Continue a pass that has met ``seen`` rows over more rows (S, N, D)."""
    births = joins = torch.zeros_like(statistics.count[:, 0])
    longest = LONGEST_RUN if settings.decay == 1 else FIRST_MERGE
    while x.shape[1]:
        run = min(max(1 << seen.bit_length(), FIRST_MERGE), longest)
        length = min(run - seen % run, x.shape[1])
        statistics, born = absorb(
            prior, statistics, x[:, :length], weights[:, :length], settings, exact=True
        )
        x = x[:, length:]
        weights = weights[:, length:]
        seen = seen + length
        births = births + born
        if seen % run == 0:
            statistics, joined = merges.merge_and_prune(prior, statistics, settings.partition)
            statistics = statistics.compact()
            joins = joins + joined
    return statistics, {"births": births, "merges": joins}


@operation
def absorb(
    prior: Family,
    statistics: Summary,
    x: Tensor,
    weights: Tensor,
    settings: Settings,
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
        portions = [mass]
        if largest == 1:  # a heavy row goes in several times
            steps = mass.ceil().clamp(1, REPEATS)
            portions = [mass / steps * (repeat < steps) for repeat in range(int(steps.max()))]
        for portion in portions:
            if not spare and (spare := int((statistics.count == 0).sum(-1).min())) < least:
                statistics = statistics.widened(statistics.count.shape[1] + 4 * least)
                spare += 4 * least
            statistics, born = minibatch_update(prior, statistics, part, portion, settings, missing)
            births, spare = births + born, spare - 1
        start += length
    return statistics, births


def step_length(seen: int, largest: int = MINIBATCH) -> int:
    """Early steps are short, since a step founds one component at most."""
    return min(largest, seen // 4 + 1)


def minibatch_update(
    prior: Family,
    statistics: Summary,
    x: Tensor,
    weights: Tensor,
    settings: Settings,
    missing: bool = False,
) -> tuple[Summary, Tensor]:
    """``sva.update`` for rows (S, N, D) that are all scored against the components as they stand.

    Only the row with the highest rho_new can start a component. The others may join that one.
    """
    if x.shape[1] == 1:
        return sva.update(prior, statistics, x, weights, settings, missing)
    old_scores, new_score = sva.log_scores(prior, settings.partition, statistics, x, missing)
    rho_new, first_row = sva.new_responsibility(old_scores, new_score, weights).max(-1)
    is_newborn = sva.birth(statistics.count, rho_new, settings)

    members = constants.slots(len(rho_new), x)
    row = x[members, first_row][:, None]
    if missing:
        newborn = sva.summarise(prior, prior.empty((len(x), 1)), row, rho_new[:, None, None], True)
    else:
        newborn = prior.summarise_each(row, rho_new[:, None])
    joining = sva.log_predictive(prior, newborn, x, missing)[:, 0] + newborn.count.log()
    is_first_row = constants.slots(x.shape[1], x) == first_row[:, None]
    rho = sva.responsibilities(
        old_scores, torch.where(is_first_row, new_score, joining), is_newborn
    )

    earlier = statistics
    if settings.decay < 1:
        total = weights.sum(-1, keepdim=True)
        weights = weights * settings.decay ** (total - running_sum(weights))
        earlier = statistics.scaled(settings.decay**total)
    taken_in = sva.summarise(prior, statistics, x, rho * weights[:, None], missing)
    return earlier.merge(taken_in), is_newborn.any(-1)
