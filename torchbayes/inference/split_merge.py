"""A Metropolis move that splits one cluster or merges two, after Jain and Neal (2004).

Two rows are picked. A few variational passes over the rows that share their clusters give two
components, which depend on those rows alone and not on how they are now divided. A split draws
every row's side from these at once; a merge asks how likely the present sides would have been.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, ranks
from torchbayes.families import Family, Statistics
from torchbayes.inference.assign import Assignment, assign
from torchbayes.inference.rows import Rows

LAUNCH_PASSES = 3
EVENTS = ("splits_tried", "splits", "merges_tried", "merges")


def step(
    rows: Rows,
    prior: Family,
    statistics: Statistics,
    labels: Tensor,
    alpha: Tensor,
    generator: Generator | None,
) -> tuple[Statistics, Tensor, dict[str, Tensor]]:
    """One proposal for each member: new statistics and labels, and what was tried and taken."""
    members = torch.arange(len(labels), device=labels.device)
    total = statistics.count.sum(-1)
    x, slots, anchored = _anchors(rows, labels, total, generator)
    threshold = draws.uniform(total, generator).log()
    keys = draws.new_keys(len(labels), generator, labels.device)
    splitting, merging = (slots[:, 0] == slots[:, 1]) & (total > 1), slots[:, 0] != slots[:, 1]
    pair = statistics.take(slots)
    # A merge that fails on the posterior alone needs no proposal probability, which is below 1.
    hopeful = splitting | (merging & (-_split_gain(prior, pair, alpha) > threshold))
    taken, chosen = torch.zeros_like(hopeful), members[hopeful]
    if len(chosen):
        own, split, (first, second) = (
            labels[chosen],
            splitting[chosen],
            slots[chosen, :, None].unbind(1),
        )
        free = ((own == first) | (own == second)) & ~anchored[chosen].any(1)
        present = torch.where(split[:, None], -1, own == second)
        seeds = Statistics.of_each(x[chosen], torch.ones_like(x[chosen, :, 0]), prior.diagonal)
        sides = _proposal(rows.select(chosen), prior[chosen], seeds, free, keys[chosen], present)
        halves = seeds.merge(sides.statistics)
        ratio = _split_gain(prior[chosen], halves, alpha[chosen]) + sides.entropy
        taken[chosen] = torch.where(split, ratio, -ratio) > threshold[chosen]
        if taken.any():
            width, done = statistics.count.shape[1], taken[chosen]
            leaving = (sides.labels == 1) | anchored[chosen, 1]
            moved = torch.where(
                leaving & done[:, None], torch.where(split[:, None], width, first), own
            )
            labels = labels.index_put((chosen,), moved.to(labels.dtype))
            whole = halves[:, :1].merge(halves[:, 1:]).widened(2)
            places = torch.cat([first, torch.where(split[:, None], width, second)], 1)
            index = chosen[done, None].expand(-1, 2), places[done]
            statistics = statistics.widened(width + 1).put(index, halves.where(split, whole)[done])
    events = splitting, taken & splitting, merging, taken & merging
    return (
        statistics,
        labels,
        {name: value.long() for name, value in zip(EVENTS, events, strict=True)},
    )


def _split_gain(prior: Family, pair: Statistics, alpha: Tensor) -> Tensor:
    """The log posterior odds (S,) of two clusters (S, 2) against their union."""
    three = pair.widened(3).put(
        (torch.arange(len(alpha), device=alpha.device), torch.full_like(alpha, 2).long()),
        pair[:, 0].merge(pair[:, 1]),
    )
    each = prior.log_marginal(three) + three.count.lgamma()
    return alpha.log() + each[:, 0] + each[:, 1] - each[:, 2]


def _proposal(
    rows: Rows, prior: Family, seeds: Statistics, free: Tensor, keys: Tensor, present: Tensor
) -> Assignment:
    halves, mask = seeds, free.to(rows.dtype)
    for _ in range(LAUNCH_PASSES):
        shared = assign(
            rows, prior.posterior(halves).expected(), halves.count.log(), prior.diagonal, mask=mask
        )
        halves = seeds.merge(shared.statistics)
    components = prior.posterior(halves).expected()
    return assign(
        rows, components, halves.count.log(), prior.diagonal, keys=keys, mask=mask, preset=present
    )


def _anchors(
    rows: Rows, labels: Tensor, total: Tensor, generator: Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Two distinct rows (S, 2, D) of any rank, their labels (S, 2), and their mask (S, 2, N)."""
    uniforms = draws.uniform(total[:, None].expand(-1, 2), generator)
    first = (uniforms[:, 0] * total).ceil()
    second = (first + (uniforms[:, 1] * (total - 1)).ceil() - 1) % total + 1
    counted = labels >= 0
    number = counted.cumsum(-1, dtype=torch.int32)
    if rows.sharded:
        number += ranks.gather(counted.sum(-1))[: torch.distributed.get_rank()].sum(0)[:, None]
    anchored = (number[:, None] == torch.stack([first, second], 1).int()[..., None]) & counted[
        :, None
    ]
    member, which, row = anchored.nonzero(as_tuple=True)
    x = rows.whole()[0]
    owner = member if rows.owners is None else rows.owners[member]
    found = total.new_zeros(len(total), 2, x.shape[-1] + 1)
    found[member, which] = torch.cat([x[owner, row].double(), labels[member, row, None]], -1)
    found = rows.total(found)
    return found[..., :-1], found[..., -1].long(), anchored
