"""Joining components that describe the same cluster, and pruning light ones."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.ops.conjugate import weigh_merges
from torchbayes.core import constants
from torchbayes.core.records import trailing
from torchbayes.core.special import TINY
from torchbayes.families import Family, Summary
from torchbayes.inference.variational.elbo import Posterior
from torchbayes.partitions import PartitionPrior

#: The nearest components that each is tried with.
NEIGHBOURS = 3
#: A component is light below half a row, or below this share of all rows if that is less.
LIGHT_SHARE = 0.01


def best_partners(
    prior: Family,
    statistics: Summary,
    partition: PartitionPrior,
    responsibilities: Tensor | None = None,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """For each component (S, K), the best one to join and what that adds to the bound.

    Only near neighbours are tried. With ``responsibilities`` (S, K, N) and ``weights`` (S, N) of
    a sample, the entropy that a merge loses is charged too.
    """
    count = statistics.count
    tried = max(min(NEIGHBOURS, count.shape[1] - 1), 1)
    near, gain = weigh_merges(prior, statistics, tried, responsibilities, weights)
    sizes = count[..., None].expand_as(near), count.gather(1, near.flatten(1)).view_as(near)
    gain, best = (gain + partition.merge_gain(*sizes)).max(-1)
    return near.gather(-1, best[..., None])[..., 0], gain


def is_merging(partner: Tensor, chosen: Tensor) -> Tensor:
    """The ``chosen`` components (S, K) and their partners."""
    counts = chosen.long()
    return counts.scatter_add(1, partner, counts) > 0


def disjoint(partner: Tensor, gain: Tensor) -> Tensor:
    """Which components (S, K) to fold into their partners so that no two merges touch."""
    slots = torch.arange(gain.shape[1], device=gain.device).expand_as(partner)
    rank = gain.argsort(dim=-1, stable=True).argsort(-1)
    best = rank.scatter_reduce(1, partner, rank, "amax")
    return (gain > 0) & (best == rank) & (best.gather(1, partner) == rank) & (partner != slots)


def merge(statistics: Summary, partner: Tensor, chosen: Tensor, count: Tensor) -> Summary:
    """Join each ``chosen`` component with its partner, in the slot with the larger ``count``."""
    slots = constants.slots(count.shape[1], count)
    steps = (partner - slots) * chosen
    mate = slots + steps.scatter_add(1, partner, -steps)  # itself, for one that is not merged
    mate_count = count.gather(1, mate)
    is_freed = torch.where(chosen, count <= mate_count, count < mate_count)
    joined = statistics.merge(statistics.take(mate)).where(mate != slots, statistics)
    return joined.map(lambda value: value.masked_fill(trailing(is_freed, value.ndim), 0))


def is_kept(count: Tensor) -> Tensor:
    """Which components (S, K) are not light. The largest never is."""
    least = (LIGHT_SHARE * count.sum(-1, keepdim=True)).clamp(max=0.5)
    return count >= least.minimum(count.amax(-1, keepdim=True))


def prune(statistics: Summary) -> Summary:
    """Drop light components; the rest take over their mass in proportion."""
    count = statistics.count
    kept = is_kept(count)
    total = count.sum(-1, keepdim=True)
    return statistics.scaled(kept * total / (kept * count).sum(-1, keepdim=True).clamp(min=TINY))


def merge_and_prune(
    prior: Family, statistics: Summary, partition: PartitionPrior
) -> tuple[Summary, Tensor]:
    """Merge while that raises the evidence, then prune; also count the merges (S,)."""
    merges = torch.zeros_like(statistics.count[:, 0])
    for _ in range(statistics.count.shape[1] - 1):
        partner, gain = best_partners(prior, statistics, partition)
        chosen = disjoint(partner, gain)
        if not chosen.any():
            break
        statistics = merge(statistics, partner, chosen, statistics.count)
        merges = merges + chosen.sum(-1)
    return prune(statistics), merges


def count_clusters(posterior: Posterior) -> Tensor:
    """The number (S,) of components that pruning would keep."""
    return is_kept(posterior.statistics.count).sum(-1)
