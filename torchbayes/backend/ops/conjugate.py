"""What the search asks, many times over, of a family (S, 1)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core.records import concatenate
from torchbayes.families import Components, Family, Summary


@operation
def expected(prior: Family, statistics: Summary) -> Components:
    return prior.posterior(statistics).expected()


@operation
def log_marginal(prior: Family, statistics: Summary) -> Tensor:
    return prior.log_marginal(statistics)


@operation
def adapted(prior: Family, statistics: Summary) -> Family:
    return prior.adapted(statistics)


@operation
def weigh_merges(
    prior: Family,
    statistics: Summary,
    tried: int,
    responsibilities: Tensor | None,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Each component's ``tried`` nearest (S, K, J), and a merge's gain but for the labels' term."""
    count = statistics.count
    used = statistics.count > 0
    slots = torch.arange(count.shape[1], device=count.device)
    nearness = prior.nearness(statistics)
    barred = ~(used[:, :, None] & used[:, None]) | (slots[:, None] == slots)
    near = torch.maximum(nearness, nearness.mT).masked_fill(barred, -torch.inf).topk(tried).indices
    first = statistics.map(lambda value: value[:, :, None])
    second = statistics.take(near)
    joined = first.merge(second).map(lambda value: value.flatten(1, 2))
    each = prior.log_marginal(concatenate([statistics, joined], 1))
    if responsibilities is not None and weights is not None:
        members = torch.arange(len(count), device=count.device)[:, None, None]
        both = (responsibilities[:, :, None] + responsibilities[members, near]).flatten(1, 2)
        r = torch.cat([responsibilities, both], 1)
        each = each - ((r * (r + 1e-30).log()) @ weights[..., None].to(r.dtype))[..., 0]
    alone = each[:, : len(slots)]
    together = each[:, len(slots) :].view_as(near)
    gain = together - alone[..., None] - alone.gather(1, near.flatten(1)).view_as(near)
    return near, gain.masked_fill(barred.gather(-1, near), -torch.inf)
