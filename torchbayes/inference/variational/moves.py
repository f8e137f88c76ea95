"""The moves that a round of the search proposes: splits, merges, deletions and a background."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assign import responsibilities
from torchbayes.core import constants
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Summary
from torchbayes.inference.variational import background, cluster_rows, merges, splits
from torchbayes.inference.variational.candidates import Candidates
from torchbayes.inference.variational.cluster_rows import ClusterRows
from torchbayes.inference.variational.elbo import Posterior, Settings, expectations

#: Passes recover some of what a move first seems to lose. So a move is tried if it looks no worse
#: than this many nats for each row that it touches.
SLACK_PER_ROW = 0.3
#: Rows beyond this many earn no more slack: with so many, the estimate of the gain is good.
SLACK_ROWS = 300
#: Further slack in nats for a split, which lets tiny components be tried.
SPLIT_SLACK = 3
#: The same for a merge. It is larger, since neighbours take over the rows that fit badly.
MERGE_SLACK = 10
#: The least share of a row that the other components are taken to have, which float32 can tell.
LEAST_REMAINDER = 1e-7
#: Components whose penalty is above this, in nats, are all tried for deletion.
COSTLY_PENALTY = 5.0
#: Rows on which the entropy that a merge loses is estimated.
ENTROPY_ROWS = 2048


class MoveEstimates(NamedTuple):
    """For each component (S, K), its best split and merge, and their estimated ELBO gains."""

    halves: Summary
    split_gain: Tensor
    partner: Tensor
    merge_gain: Tensor
    #: What the rows' log density would lose without the component.
    deletion_loss: Tensor


class Selection(NamedTuple):
    """Masks (S, K) of the components that one candidate splits, merges and deletes."""

    split: Tensor
    merge: Tensor
    delete: Tensor


def propose(
    state: Posterior,
    subsample: Rows,
    clear_gain: Tensor,
    settings: Settings,
    generator: Generator | None,
) -> tuple[list[Candidates], Tensor]:
    """The candidates, and for which members (S,) the round is thorough.

    If all the promising moves together look like adding more than ``clear_gain`` (S,), they are
    a member's only candidate. Otherwise its round is thorough: it also tries the best split, merge
    and deletion alone, and a background.
    """
    clusters = cluster_rows.draw(state, subsample, settings, generator)
    estimates = _prospects(state, subsample, clusters, settings)
    together = _all_promising(state, estimates, settings)
    split_gain = torch.where(together.split, estimates.split_gain, 0)
    merge_gain = torch.where(together.merge, estimates.merge_gain, 0)
    is_thorough = ~((split_gain + merge_gain).sum(-1) > clear_gain)
    thorough = is_thorough.nonzero()[:, 0]
    if not len(thorough):
        return [_apply(state, estimates, [together])], is_thorough
    singles = _single_moves(state, estimates, together, is_thorough, settings)
    offers = [_apply(state, estimates, [together, *singles])]
    offers += background.propose(state, subsample, thorough, settings)
    return offers, is_thorough


def ranks(gain: Tensor) -> Tensor:
    """Each gain's place (S, K), from the largest."""
    return gain.argsort(dim=-1, descending=True, stable=True).argsort(-1)


def sample_responsibilities(
    state: Posterior, subsample: Rows, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Responsibilities (S, K, n) of a small sample, with weights (S, n) that sum to all rows."""
    x, weights = subsample.sample(ENTROPY_ROWS).load()
    total = weights.sum(-1, keepdim=True).clamp(min=TINY)
    share = state.statistics.count.sum(-1, keepdim=True) / total
    return responsibilities(x, *expectations(state, settings), subsample.missing), weights * share


def _prospects(
    state: Posterior, subsample: Rows, clusters: ClusterRows, settings: Settings
) -> MoveEstimates:
    count = state.statistics.count
    halves, split_gain = splits.trial_splits(state, clusters, settings)
    sample = sample_responsibilities(state, subsample, settings)
    # A light component is pruned in the end, so no move is spent on it.
    kept = state.statistics.scaled(merges.is_kept(count))
    partner, merge_gain = merges.best_partners(state.prior, kept, settings.partition, *sample)
    split_gain = split_gain - settings.penalty(halves.count.amin(-1))
    merge_gain = merge_gain + settings.penalty(torch.minimum(count, count.gather(1, partner)))
    return MoveEstimates(halves, split_gain, partner, merge_gain, _deletion_loss(*sample))


def _deletion_loss(responsibilities: Tensor, weights: Tensor) -> Tensor:
    """The nats (S, K) that rows lose if the other components take over a component's weight."""
    each = -(1 - responsibilities).clamp(min=LEAST_REMAINDER).log() - responsibilities
    return (each @ weights[..., None].to(each.dtype))[..., 0]


def _all_promising(state: Posterior, estimates: MoveEstimates, settings: Settings) -> Selection:
    """The merges and splits that look like gains, as far as they do not touch and there is room."""
    merge = merges.disjoint(estimates.partner, estimates.merge_gain)
    is_merging = merges.is_merging(estimates.partner, merge)
    has_room = ranks(estimates.split_gain) < _room(state, settings)
    split = (estimates.split_gain > 0) & ~is_merging & has_room
    return Selection(split, merge, torch.zeros_like(split))


def _single_moves(
    state: Posterior,
    estimates: MoveEstimates,
    together: Selection,
    is_wanted: Tensor,
    settings: Settings,
) -> list[Selection]:
    """The best split, merge and deletion of the members (S,) that want them.

    One that is the same as the moves ``together`` is left out.
    """
    count = state.statistics.count
    partner, split_gain, merge_gain = estimates.partner, estimates.split_gain, estimates.merge_gain
    is_wanted = is_wanted[:, None]
    lighter = torch.minimum(count, count.gather(1, partner))
    split = _best(split_gain) & (split_gain > -_slack(count) - SPLIT_SLACK)
    split &= is_wanted & (_room(state, settings) > 0)
    merge = _best(merge_gain) & (merge_gain > -_slack(lighter) - MERGE_SLACK) & is_wanted
    delete = _deletion(state, estimates.deletion_loss, settings) & is_wanted

    is_one_move = (together.split | together.merge).sum(-1, keepdim=True) == 1
    split &= ~(is_one_move & together.split)
    merge &= ~(is_one_move & together.merge.any(-1, keepdim=True))
    none = together.delete
    return [
        Selection(split, none, none),
        Selection(none, merge, none),
        Selection(none, none, delete),
    ]


def _best(gain: Tensor) -> Tensor:
    """A mask (S, K) of each member's largest gain."""
    return gain.argmax(-1, keepdim=True) == constants.slots(gain.shape[1], gain)


def _room(state: Posterior, settings: Settings) -> Tensor:
    """How many more components (S, 1) there may be."""
    return settings.max_clusters - (state.statistics.count > 0).sum(-1, keepdim=True)


def _slack(rows: Tensor) -> Tensor:
    return SLACK_PER_ROW * rows.clamp(max=SLACK_ROWS)


def _deletion(state: Posterior, loss: Tensor, settings: Settings) -> Tensor:
    """The components (S, K) to delete: the one that would be missed least, or costly ones."""
    count = state.statistics.count
    not_largest = count < count.amax(-1, keepdim=True)
    eligible = merges.is_kept(count) & not_largest
    least_missed = eligible & _best(-loss.masked_fill(~eligible, torch.inf))
    # Under heavy tails a far row looks badly missed, though deleting its component would pay.
    costly = (settings.penalty(count) > COSTLY_PENALTY) & not_largest
    return torch.where(costly.any(-1, keepdim=True), costly, least_missed)


def _apply(state: Posterior, estimates: MoveEstimates, selections: list[Selection]) -> Candidates:
    """A posterior for each selection that moves anything."""
    split, merge, delete = (torch.cat(masks) for masks in zip(*selections, strict=True))
    moving = (split | merge | delete).any(-1).nonzero()[:, 0]
    split = split[moving]
    merge = merge[moving]
    delete = delete[moving]
    source = moving % len(state.elbo)
    before = state[source]
    partner = estimates.partner[source]
    count = before.statistics.count
    statistics = merges.merge(before.statistics, partner, merge, count).scaled(~delete)
    after = before.replace(statistics=statistics)
    after = splits.with_splits(after, estimates.halves[source], split, count)
    return Candidates(after, source, split.sum(-1).double(), (merge | delete).sum(-1).double())
