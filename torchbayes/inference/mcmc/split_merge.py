"""A Metropolis move that splits one cluster or merges two, after Jain and Neal (2004).

Two rows are picked. A few variational passes over the rows that share their clusters give two
components, which depend on those rows alone and not on how they are now divided. A split draws
every row's side from these at once; a merge asks how likely the present sides would have been.
It serves where rows are too many for sequential allocation, or no kernel knows the family.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import conjugate
from torchbayes.backend.ops.assign import assign
from torchbayes.backend.ops.assignment import Assignment, Summed
from torchbayes.core import constants, draws, linalg, ranks
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.partitions import PartitionPrior

#: Variational passes that shape the two sides.
LAUNCH_PASSES = 3
EVENTS = ("splits_tried", "splits", "merges_tried", "merges")


class Proposal(NamedTuple):
    """A split or a merge for each of P ``members``.

    Attributes:
        first: (P, 1), the slot of the first anchor's cluster.
        second: (P, 1), that of the second's, which for a split is the same.
        halves: (P, 2), the statistics of the two sides.
        is_leaving: (P, N), whether a row is on the second side.
    """

    members: Tensor
    is_split: Tensor
    first: Tensor
    second: Tensor
    halves: Summary
    is_leaving: Tensor


def split_or_merge(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    summed: Summed,
    generator: Generator | None,
) -> tuple[Summed, Tensor]:
    """One proposal for each member: new statistics and labels, and the ``EVENTS`` (S, 4)."""
    statistics, labels, _ = summed
    total = statistics.count.sum(-1)
    x, slots, anchored = _anchors(rows, labels, total, generator)
    threshold = draws.uniform(total, generator).log()
    keys = draws.new_keys(len(labels), generator, labels.device)
    splitting = (slots[:, 0] == slots[:, 1]) & (total > 1)
    merging = slots[:, 0] != slots[:, 1]
    others = (statistics.count > 0).sum(-1) - 1 - merging.long()
    hopeful = splitting | merging
    chosen = constants.slots(len(labels), labels)
    if linalg.can_sync(labels):
        # A merge that fails on the posterior alone needs no proposal probability, which is below 1.
        merge_gain = -_split_gain(prior, statistics.take(slots), partition, others, total)
        hopeful = splitting | (merging & (merge_gain > threshold))
        chosen = chosen[hopeful]
    taken = torch.zeros_like(hopeful)
    if len(chosen):
        old_labels = labels[chosen]
        own_prior = prior[chosen]
        split = splitting[chosen]
        anchors, is_anchor = x[chosen], anchored[chosen]
        first, second = slots[chosen, :, None].unbind(1)
        is_second = old_labels == second
        free = ((old_labels == first) | is_second) & ~is_anchor.any(1)
        present = torch.where(split[:, None], -1, is_second)
        seeds = prior.summarise_each(anchors, torch.ones_like(anchors[..., 0]))
        sides = _proposal(rows.select(chosen), own_prior, seeds, free, keys[chosen], present)
        halves = seeds.merge(sides.statistics)
        gain = _split_gain(own_prior, halves, partition[chosen], others[chosen], total[chosen])
        ratio = gain + sides.entropy
        taken[chosen] = torch.where(split, ratio, -ratio) > threshold[chosen]
        taken &= hopeful
        is_leaving = (sides.labels == 1) | is_anchor[:, 1]
        proposal = Proposal(chosen, split, first, second, halves, is_leaving)
        statistics, labels = _carry_out(proposal, taken[chosen], statistics, labels)
    events = splitting, taken & splitting, merging, taken & merging
    return Summed(statistics, labels), torch.stack(events, 1).long()


def _carry_out(
    proposal: Proposal, is_taken: Tensor, statistics: Summary, labels: Tensor
) -> tuple[Summary, Tensor]:
    """The statistics and labels after the proposals (P,) that were taken."""
    if linalg.can_sync(is_taken) and not is_taken.any():
        return statistics, labels
    members, is_split, first, second, halves, is_leaving = proposal
    new_slot = statistics.count.shape[1]
    destination = torch.where(is_split[:, None], new_slot, first)
    moved = torch.where(is_leaving & is_taken[:, None], destination, labels[members])
    labels = labels.index_put((members,), moved.to(labels.dtype))

    union = halves[:, :1].merge(halves[:, 1:]).widened(2)
    index = (
        members[:, None],
        torch.cat([first, torch.where(is_split[:, None], new_slot, second)], 1),
    )
    statistics = statistics.widened(new_slot + 1)
    pairs = halves.where(is_split, union).where(is_taken, statistics[index])
    return statistics.put(index, pairs), labels


def _split_gain(
    prior: Family, pair: Summary, partition: PartitionPrior, others: Tensor, n_rows: Tensor
) -> Tensor:
    """The log posterior odds (S,) of two clusters (S, 2) against their union."""
    union = pair[:, :1].merge(pair[:, 1:])
    each = conjugate.log_marginal(prior, concatenate([pair, union], 1))
    odds = partition.split_odds(pair.count[:, 0], pair.count[:, 1], others, n_rows)
    return odds + each[:, 0] + each[:, 1] - each[:, 2]


def _proposal(
    rows: Rows, prior: Family, seeds: Summary, free: Tensor, keys: Tensor, present: Tensor
) -> Assignment:
    halves, mask = seeds, free.to(rows.dtype)
    for _ in range(LAUNCH_PASSES):
        components = conjugate.expected(prior, halves)
        shared = assign(rows, components, halves.count.log(), prior, mask=mask)
        halves = seeds.merge(shared.statistics)
    scorer = conjugate.expected(prior, halves), halves.count.log()
    return assign(rows, *scorer, prior, keys=keys, mask=mask, preset=present, scored=True)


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
    members = constants.slots(len(total), total)
    x = rows.whole()[0]
    anchors = total.new_zeros(len(total), 2, x.shape[-1] + 1)
    if x.shape[1]:
        here, row = anchored.max(-1)
        owner = members if rows.owners is None else rows.owners
        local_anchors = torch.cat(
            [x[owner[:, None], row].double(), labels.gather(1, row)[..., None]], -1
        )
        anchors = local_anchors.where(here[..., None], anchors)
    anchors = rows.total(anchors)
    return anchors[..., :-1], anchors[..., -1].long(), anchored
