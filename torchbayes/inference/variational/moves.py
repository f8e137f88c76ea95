"""The moves that a round of the search proposes: splits, merges, deletions and fresh starts."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.assign import responsibilities
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics, Summary
from torchbayes.inference.variational import merges, splits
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
#: The same for a deletion, in which every other component may take over rows.
DELETION_SLACK = 20
#: Components whose penalty is above this, in nats, are all tried for deletion.
COSTLY_PENALTY = 5.0
#: Rows on which the entropy that a merge loses is estimated.
ENTROPY_ROWS = 2048


class Candidates(NamedTuple):
    """Posteriors to compare, the member (C,) that each is for, and the moves (C,) that made it."""

    posterior: Posterior
    sources: Tensor
    splits: Tensor
    merges: Tensor


class Prospects(NamedTuple):
    """For each component (S, K), its best split and merge, and their estimated ELBO gains."""

    halves: Summary
    split_gain: Tensor
    partner: Tensor
    merge_gain: Tensor


class Selection(NamedTuple):
    """Masks (S, K) of the components that one candidate splits, merges and deletes."""

    split: Tensor
    merge: Tensor
    delete: Tensor


def ordinary(
    state: Posterior, pool: Rows, failures: Tensor, settings: Settings, generator: Generator | None
) -> Candidates:
    """Up to four candidates: all promising moves at once, one split, one merge, one deletion.

    After a failed round, the single moves are the next best ones.
    """
    prospects = _prospects(state, pool, settings, generator)
    return _apply(state, prospects, _selections(state, prospects, failures[:, None], settings))


def escapes(
    state: Posterior, pool: Rows, stuck: Tensor, settings: Settings, generator: Generator | None
) -> list[Candidates]:
    """Births of many components at once, for the members that are ``stuck``."""
    if not len(stuck):
        return []
    state, pool = state[stuck], pool.select(stuck)
    offers = []
    shattered = splits.shatter(state, pool, settings, generator)
    n_clusters = (merges.prune(state.statistics).count > 0).sum(-1)
    for restart in shattered, splits.tile(state, pool, settings):
        births = (restart.statistics.count > 0).sum(-1) - n_clusters
        several = births > 1
        if several.any():
            births = births[several].double()
            offers.append(Candidates(restart[several], stuck[several], births, 0 * births))
    if type(state.statistics) is Statistics:
        one = torch.ones_like(state.elbo)
        offers.append(Candidates(splits.add_background(state, pool, settings), stuck, one, 0 * one))
    return offers


def ranks(gain: Tensor) -> Tensor:
    """Each gain's place (S, K), from the largest."""
    return gain.argsort(dim=-1, descending=True, stable=True).argsort(-1)


def sample_responsibilities(
    state: Posterior, pool: Rows, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Responsibilities (S, K, n) of a small sample, with weights (S, n) that sum to all rows."""
    x, weights = pool.sample(ENTROPY_ROWS).load()
    total = weights.sum(-1, keepdim=True).clamp(min=TINY)
    share = state.statistics.count.sum(-1, keepdim=True) / total
    return responsibilities(x, *expectations(state, settings), pool.missing), weights * share


def _prospects(
    state: Posterior, pool: Rows, settings: Settings, generator: Generator | None
) -> Prospects:
    count = state.statistics.count
    halves, split_gain = splits.trial_splits(state, pool, settings, generator)
    sample = sample_responsibilities(state, pool, settings)
    partner, merge_gain = merges.best_partners(
        state.prior, state.statistics, settings.partition, *sample
    )
    split_gain = split_gain - settings.penalty(halves.count.amin(-1))
    merge_gain = merge_gain + settings.penalty(torch.minimum(count, count.gather(1, partner)))
    return Prospects(halves, split_gain, partner, merge_gain)


def _selections(
    state: Posterior, prospects: Prospects, turn: Tensor, settings: Settings
) -> list[Selection]:
    """The moves of the four candidates. A single move is the one ranked ``turn`` (S, 1)."""
    count = state.statistics.count
    partner = prospects.partner
    room = settings.max_clusters - (count > 0).sum(-1, keepdim=True)
    split_rank = ranks(prospects.split_gain)
    split_gain = prospects.split_gain.masked_fill(room <= 0, -torch.inf)

    all_merges = merges.disjoint(partner, prospects.merge_gain)
    is_merging = all_merges.long().scatter_add(1, partner, all_merges.long()) > 0
    all_splits = (split_gain > 0) & ~is_merging & (split_rank < room)

    # Two components that choose each other are one merge, and are ranked once.
    slots = torch.arange(count.shape[1], device=count.device)
    is_repeat = (partner.gather(1, partner) == slots) & (partner < slots)
    merge_gain = prospects.merge_gain.masked_fill(is_repeat, -torch.inf)
    lighter = torch.minimum(count, count.gather(1, partner))
    one_split = (split_rank == turn) & (split_gain > -_slack(count) - SPLIT_SLACK)
    one_merge = (ranks(merge_gain) == turn) & (merge_gain > -_slack(lighter) - MERGE_SLACK)

    pair_gain = merge_gain.maximum(merge_gain.gather(1, partner))
    deletion = _deletion(state, pair_gain > -lighter - DELETION_SLACK, turn, settings)

    only_the_split = ((all_splits == one_split) & ~all_merges).all(-1)
    only_the_merge = ((all_merges == one_merge) & ~all_splits).all(-1)
    is_new = ~(only_the_split | only_the_merge)[:, None]
    none = torch.zeros_like(all_splits)
    return [
        Selection(all_splits & is_new, all_merges & is_new, none),
        Selection(one_split, none, none),
        Selection(none, one_merge, none),
        Selection(none, none, deletion),
    ]


def _slack(rows: Tensor) -> Tensor:
    return SLACK_PER_ROW * rows.clamp(max=SLACK_ROWS)


def _deletion(state: Posterior, mergeable: Tensor, turn: Tensor, settings: Settings) -> Tensor:
    """The components (S, K) to delete: a light one that has a near neighbour, or costly ones."""
    count = state.statistics.count
    not_largest = count < count.amax(-1, keepdim=True)
    eligible = (count > 0) & not_largest & mergeable
    if state.frozen is not None:
        eligible &= state.frozen.count == 0
    lightest = eligible & (ranks(-count.masked_fill(~eligible, torch.inf)) == turn)
    # Under heavy tails a far row looks unmergeable, though deleting its component would pay.
    costly = (settings.penalty(count) > COSTLY_PENALTY) & not_largest
    return torch.where(costly.any(-1, keepdim=True) & (turn == 0), costly, lightest)


def _apply(state: Posterior, prospects: Prospects, selections: list[Selection]) -> Candidates:
    """A posterior for each selection that moves anything."""
    split, merge, delete = (torch.cat(masks) for masks in zip(*selections, strict=True))
    moving = (split | merge | delete).any(-1).nonzero()[:, 0]
    split = split[moving]
    merge = merge[moving]
    delete = delete[moving]
    source = moving % len(state.elbo)
    before = state[source]
    partner = prospects.partner[source]
    count = before.statistics.count
    statistics = merges.merge(before.statistics, partner, merge, count).scaled(~delete)
    frozen = None if before.frozen is None else merges.merge(before.frozen, partner, merge, count)
    after = before.replace(statistics=statistics, frozen=frozen)
    after = splits.with_splits(after, prospects.halves[source], split, count)
    return Candidates(after, source, split.sum(-1).double(), (merge | delete).sum(-1).double())
