"""Split-merge proposals by sequential allocation (Dahl and Newcomb, 2022).

Two *anchor* rows are picked. If they share a cluster, each starts a side, and the cluster's other
rows join the sides one by one: row i joins side c in proportion to w_c p(x_i | the rows of c so
far). The odds of the two sides against their union, over the chance of drawing them, are then

    R = w_new prod_i [sum_c w_c p(x_i | c)] / [w_union p(x_i | the union so far)].

A split is accepted with the chance R. If the anchors lie in two clusters, each row takes the side
that it is on, and the merge is accepted with the chance 1 / R.

Two rows picked at random seldom fall in a small cluster, so it would seldom be offered a merge, and
by detailed balance seldom be made by a split. So every pair of clusters is as likely to be offered
a merge, and the cluster to be split is picked in proportion to its size. R allows for that.

The kernels draw the same labels as this tensor form does.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops.assignment import Summed
from torchbayes.core import draws
from torchbayes.data.rows import Rows
from torchbayes.families import Family
from torchbayes.partitions import PartitionPrior

#: The share of proposals that are merges. The CPU rules most of them out before the first row.
MERGE_SHARE = 0.8
#: Where a proposal's random numbers stand. ``CLUSTERS``, ``ANCHORS`` and ``ORDER`` take two each,
#: and each row's own number follows from ``SIDES`` on.
KIND, CLUSTERS, ANCHORS, THRESHOLD, ORDER, SIDES = 0, 1, 3, 5, 6, 8
#: The two sides have the slots 0 and 1, and their union has this one.
UNION = 2


@operation
def sequential_allocation(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    summed: Summed,
    keys: Tensor,
    proposals: int,
) -> tuple[Tensor, Tensor]:
    """The labels (S, N) after so many proposals, and counts (S, 4) of what happened.

    Those are the splits tried and made, and then the merges. Each split takes a new slot.
    """
    x, labels, count = rows.load()[0].double(), summed.labels, summed.statistics.count
    size, width = labels.shape[1], count.shape[1]
    slots = torch.arange(width + proposals, device=x.device)
    log_new_weights = partition.log_new_weights(count, len(slots))
    events = labels.new_zeros(len(labels), 4, dtype=torch.int64)
    for proposal in range(proposals):
        uniforms = draws.row_uniforms(keys, proposal * (SIDES + size), SIDES + size)
        sizes = (labels[:, None] == slots[:, None]).sum(-1)
        n_clusters = (sizes > 0).sum(-1)
        is_split, is_possible, pair, anchors = _picked(labels, sizes, uniforms)
        is_member = (labels[:, None] == pair[..., None]).any(1) & is_possible[:, None]
        present = torch.where(is_split[:, None], -1, labels == pair[:, 1:])
        order = _order(is_member, anchors, uniforms)
        sides, ratio = _allocated(x, prior, partition.discount, order, present, uniforms[:, SIDES:])

        n_apart = n_clusters + is_split
        ratio += log_new_weights.gather(1, (n_apart - 1).clamp(min=0)[:, None])[:, 0]
        first, second = ((sides == side).sum(-1) for side in (0, 1))
        ratio += _log_picking_odds(first, second, n_apart, sizes.sum(-1))
        threshold = uniforms[:, THRESHOLD].log()
        is_taken = is_possible & (threshold < torch.where(is_split, ratio, -ratio))
        destination = torch.where(is_split, width + events[:, 1], pair[:, 0]).to(labels.dtype)
        labels = torch.where((sides == 1) & is_taken[:, None], destination[:, None], labels)
        outcomes = torch.stack([is_possible, is_taken], 1)
        events += torch.cat([outcomes & is_split[:, None], outcomes & ~is_split[:, None]], 1)
    return labels, events


def cycle_length(size: int) -> int:
    """The power of two over which rows are shuffled, by odd steps from a random start."""
    return 1 << (size - 1).bit_length()


def _picked(
    labels: Tensor, sizes: Tensor, uniforms: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Whether to split, whether that or the merge can be done, and two slots and rows (S, 2)."""
    is_split = uniforms[:, KIND] >= MERGE_SHARE
    for_clusters, for_rows = uniforms[:, CLUSTERS:ANCHORS], uniforms[:, ANCHORS:THRESHOLD]
    n_clusters = (sizes > 0).sum(-1, keepdim=True)
    by_size = _ranked(sizes[:, None], (for_clusters[:, :1] * sizes.sum(-1, keepdim=True)).long())
    two_clusters = _ranked((sizes > 0)[:, None], _two_ranks(n_clusters, for_clusters))
    pair = torch.where(is_split[:, None], by_size, two_clusters)
    pair_sizes = sizes.gather(1, pair)
    one_in_each = (for_rows * pair_sizes).long()
    ranks = torch.where(is_split[:, None], _two_ranks(pair_sizes[:, :1], for_rows), one_in_each)
    anchors = _ranked(labels[:, None] == pair[..., None], ranks)
    return is_split, torch.where(is_split, pair_sizes[:, 0], n_clusters[:, 0]) > 1, pair, anchors


def _two_ranks(count: Tensor, uniforms: Tensor) -> Tensor:
    """Two different numbers (S, 2) below ``count`` (S, 1)."""
    one = (uniforms[:, :1] * count).long()
    step = 1 + (uniforms[:, 1:] * (count - 1)).long()
    return torch.cat([one, (one + step) % count.clamp(min=1)], 1)


def _ranked(weights: Tensor, ranks: Tensor) -> Tensor:
    """The first place at which the running sum of ``weights`` exceeds each of ``ranks``."""
    return (weights.cumsum(-1) <= ranks[..., None]).sum(-1).clamp(max=weights.shape[-1] - 1)


def _order(is_member: Tensor, anchors: Tensor, uniforms: Tensor) -> Tensor:
    """The rows (S, n) as they are allocated: the anchors, the others shuffled, and then -1."""
    cycle = cycle_length(is_member.shape[1])
    start, step = (uniforms[:, ORDER:SIDES, None] * cycle).long().unbind(1)
    shuffled = (start + (step | 1) * torch.arange(cycle, device=start.device)) % cycle
    is_member = torch.nn.functional.pad(is_member, (0, cycle - is_member.shape[1]))
    is_other = is_member.scatter(1, anchors, False).gather(1, shuffled)
    is_listed = torch.cat([is_member.gather(1, anchors), is_other], 1)
    listed = torch.cat([anchors, shuffled], 1).masked_fill(~is_listed, -1)
    in_front = (~is_listed).int().argsort(dim=1, stable=True)
    return listed.gather(1, in_front[:, : int(is_listed.sum(1).max())])


def _allocated(
    x: Tensor, prior: Family, discount: float, order: Tensor, present: Tensor, uniforms: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's side (S, N) or -1, and the log of the product in R.

    A row's side is drawn unless its ``present`` side is 0 or 1.
    """
    members, slots = (torch.arange(length, device=x.device) for length in (len(order), 3))
    x = x.expand(len(order), -1, -1)
    statistics = prior.empty((len(order), 3))
    sides, ratio = torch.full_like(present, -1), x.new_zeros(len(order))
    for place, row in enumerate(order.unbind(1)):
        values, is_listed, count = x[members, row, None], row >= 0, statistics.count
        scores = prior.posterior(statistics).predictive().log_prob(values)[..., 0]
        scores = scores + torch.where(count > 0, count - discount, 1).log()
        if place < 2:
            side, apart = torch.full_like(row, place), scores[:, place]
        else:
            apart = scores[:, :UNION].logsumexp(1)
            drawn = uniforms[members, row] > (scores[:, 0] - apart).exp()
            side = torch.where(present[members, row] < 0, drawn, present[members, row])
        ratio += torch.where(is_listed, apart - scores[:, UNION], 0)
        sides[members, row] = torch.where(is_listed, side, sides[members, row])
        joins = ((slots == side[:, None]) | (slots == UNION)) & is_listed[:, None]
        statistics = statistics.merge(prior.summarise_each(values, joins.double()))
    return sides, ratio


def _log_picking_odds(first: Tensor, second: Tensor, n_apart: Tensor, n_rows: Tensor) -> Tensor:
    """The log chance of picking two anchors for a merge, less that for the reverse split."""
    for_merge = MERGE_SHARE / (n_apart * (n_apart - 1) * first * second).double()
    for_split = (1 - MERGE_SHARE) / (n_rows * (first + second - 1)).double()
    return (for_merge / for_split).log()
