"""The search over clusterings: propose moves, give each a few passes, and keep the best bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record, concatenate
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.inference.assign import responsibilities
from torchbayes.inference.variational import merges, splits
from torchbayes.inference.variational.elbo import Posterior, Settings, expectations, passes

#: The search gives up after this many rounds.
MOST_ROUNDS = 200
#: A member has converged when a round adds less than this to the bound, in nats a row. A long row
#: counts as one for every so many features.
TOLERANCE, ROW_FEATURES = 2e-4, 32
#: A move that looks worse than this, in nats for each row it touches, is not tried.
SLACK = 0.3
#: Components whose penalty is above this, in nats, are all tried for deletion.
COSTLY = 5.0
ENTROPY_ROWS = 2048
PATIENCE = 2
#: Passes that each candidate gets before and after its prior is adapted.
PASSES = (2, 2)


@dataclass(eq=False)
class Search(Record):
    """Candidates, each member's (S,) run of rounds without a move, and whether it has ended."""

    stored_fields: ClassVar = {"posterior": "clustering"}

    posterior: Posterior
    failures: Tensor
    done: Tensor


def begin(posterior: Posterior) -> Search:
    failures = torch.zeros_like(posterior.elbo, dtype=torch.int64)
    return Search(posterior, failures, failures.bool())


class Candidates(NamedTuple):
    """Posteriors to compare, the member (C,) that each is for, and the moves (C,) that made it."""

    posterior: Posterior
    sources: Tensor
    splits: Tensor
    merges: Tensor


def run(
    start: Posterior,
    rows: Rows,
    settings: Settings,
    generator: Generator | None,
    rounds: int = MOST_ROUNDS,
    until: Callable[[Search, Search], Tensor] = lambda before, after: after.done,
) -> Posterior:
    """Search rows in memory for so many ``rounds``, or ``until`` every member (S,) has ended."""
    state = begin(start)
    for _ in range(rounds):
        before, (state, _) = state, step(state, rows, rows, settings, generator)
        state = state.replace(done=until(before, state))
        if state.done.all():
            break
    return state.posterior


def step(
    search: Search, rows: Rows, pool: Rows, settings: Settings, generator: Generator | None
) -> tuple[Search, dict[str, Tensor]]:
    """One round for every member that has not ended. Its bound cannot fall.

    Moves are proposed from ``pool``, a sample in memory, and judged on all ``rows``.
    """
    active = (~search.done).nonzero()[:, 0]
    state, failures = search.posterior[active], search.failures[active]
    none = torch.zeros_like(state.elbo)
    offers = [Candidates(state, torch.arange(len(active), device=rows.device), none, none)]
    moving = ((failures < PATIENCE) & state.elbo.isfinite()).nonzero()[:, 0]
    if len(moving):
        own, forked = pool.select(active[moving]), draws.forked(generator)
        found = [_moves(state[moving], own, failures[moving], settings, forked)]
        if state.frozen is None:
            found += _escapes(state[moving], own, failures[moving], settings, forked)
        offers += [offer._replace(sources=moving[offer.sources]) for offer in found]
    width = max(offer.posterior.statistics.count.shape[1] for offer in offers)
    state = state.widened(width)
    candidates = concatenate([offer.posterior.widened(width) for offer in offers])
    sources, births, joins = (torch.cat(parts) for parts in list(zip(*offers, strict=True))[1:])
    candidates = passes(candidates, rows.select(active[sources]), settings, *PASSES)

    total = state.statistics.count.sum(-1)
    is_move = torch.arange(len(sources), device=rows.device) >= len(active)
    # A move must change the number of clusters, or clearly beat staying, to count as taken.
    sizes = (merges.pruned(candidates.statistics).count > 0).sum(-1)
    margin = torch.where(
        sizes == sizes[sources], 5 * TOLERANCE * total[sources], 1e-9 * total[sources]
    )
    merit = (candidates.elbo - is_move * margin).nan_to_num(-torch.inf, neginf=-torch.inf)
    order = merit.argsort(stable=True)
    winner = order[torch.zeros_like(active).scatter_reduce(0, sources, order.argsort(), "amax")]
    gain = candidates.elbo[winner] - state.elbo
    took = is_move[winner] & (gain > 0)
    best = candidates[winner].where(gain > 0, state)
    settled = ~(gain > TOLERANCE * total * max(rows.shape[-1] / ROW_FEATURES, 1))
    # The last try at a move waits until the passes have converged.
    failures = torch.where(took, 0, failures + state.elbo.isfinite())
    done = settled & (failures >= PATIENCE) & ~took

    posterior = search.posterior.widened(best.statistics.count.shape[1]).put(active, best)
    result = Search(
        posterior.trimmed(),
        search.failures.index_put((active,), failures),
        search.done.index_put((active,), done),
    )
    zeros = torch.zeros_like(posterior.elbo)
    made = {"births": births, "merges": joins}
    return result, {
        name: zeros.index_put((active,), value[winner] * took) for name, value in made.items()
    }


def _moves(
    state: Posterior, pool: Rows, failures: Tensor, settings: Settings, generator: Generator | None
) -> Candidates:
    """The ordinary moves of a round.

    The candidates are all promising moves at once, one split, one merge, and one deletion.
    After a failed round the single moves are the next best.
    """
    count = state.statistics.count
    halves, split_gain = splits.trial_splits(state, pool, settings, generator)
    partner, merge_gain = merges.best_partners(
        state.prior, state.statistics, settings.partition, *_responsibilities(state, pool, settings)
    )
    split_gain = split_gain - settings.penalty(halves.count.amin(-1))
    merge_gain = merge_gain + settings.penalty(torch.minimum(count, count.gather(1, partner)))
    room = settings.max_clusters - (count > 0).sum(-1, keepdim=True)
    split_rank = ranks(split_gain)
    split_gain = split_gain.masked_fill(room <= 0, -torch.inf)
    all_merges = merges.disjoint(partner, merge_gain)
    touched = all_merges.long().scatter_add(1, partner, all_merges.long()) > 0
    all_splits = (split_gain > 0) & ~touched & (split_rank < room)

    slots = torch.arange(count.shape[1], device=count.device)
    twice = (partner.gather(1, partner) == slots) & (partner < slots)
    merge_gain = merge_gain.masked_fill(twice, -torch.inf)
    turn, lighter = failures[:, None], torch.minimum(count, count.gather(1, partner))
    one_split = (split_rank == turn) & (split_gain > -SLACK * count.clamp(max=300) - 3)
    one_merge = (ranks(merge_gain) == turn) & (merge_gain > -SLACK * lighter.clamp(max=300) - 10)
    loose = (count > 0) & (count < count.amax(-1, keepdim=True))
    loose &= merge_gain.maximum(merge_gain.gather(1, partner)) > -lighter - 20
    if state.frozen is not None:
        loose &= state.frozen.count == 0
    deletion = loose & (ranks(-count.masked_fill(~loose, torch.inf)) == turn)
    # Under heavy tails a far row looks unmergeable, though deleting its component would pay.
    costly = (settings.penalty(count) > COSTLY) & (count < count.amax(-1, keepdim=True))
    deletion = torch.where(costly.any(-1, keepdim=True) & (turn == 0), costly, deletion)
    same = ((all_splits == one_split) & ~all_merges).all(-1) | (
        (all_merges == one_merge) & ~all_splits
    ).all(-1)

    none = torch.zeros_like(all_splits)
    split = torch.cat([all_splits & ~same[:, None], one_split, none, none])
    merge = torch.cat([all_merges & ~same[:, None], none, one_merge, none])
    delete = torch.cat([none, none, none, deletion])
    kept = (split | merge | delete).any(-1).nonzero()[:, 0]
    split, merge, delete, source = split[kept], merge[kept], delete[kept], kept % len(count)
    moved = state[source]
    size, frozen = count[source], moved.frozen
    statistics = merges.merged(moved.statistics, partner[source], merge, size).scaled(~delete)
    frozen = None if frozen is None else merges.merged(frozen, partner[source], merge, size)
    moved = splits.with_splits(
        moved.replace(statistics=statistics, frozen=frozen), halves[source], split, size
    )
    return Candidates(moved, source, split.sum(-1).double(), (merge | delete).sum(-1).double())


def _escapes(
    state: Posterior, pool: Rows, failures: Tensor, settings: Settings, generator: Generator | None
) -> list[Candidates]:
    """Births of many components at once, for members that are about to give up."""
    stuck = (failures == PATIENCE - 1).nonzero()[:, 0]
    if not len(stuck):
        return []
    state, pool, offers = state[stuck], pool.select(stuck), []
    for found in (
        splits.shattered(state, pool, settings, generator),
        splits.tiled(state, pool, settings),
    ):
        births = (found.statistics.count > 0).sum(-1) - (state.statistics.count > 0).sum(-1)
        several = births > 1
        if several.any():
            births = births[several].double()
            offers.append(Candidates(found[several], stuck[several], births, 0 * births))
    if type(state.statistics) is Statistics:
        one = torch.ones_like(state.elbo)
        offers.append(Candidates(splits.swept(state, pool, settings), stuck, one, 0 * one))
    return offers


def _responsibilities(state: Posterior, pool: Rows, settings: Settings) -> tuple[Tensor, Tensor]:
    """Responsibilities (S, K, n) of a small sample, with weights (S, n) that sum to all rows."""
    sample, scorer = pool.sample(ENTROPY_ROWS), expectations(state, settings)
    x, weights = sample.load()
    total = weights.sum(-1, keepdim=True).clamp(min=TINY)
    share = state.statistics.count.sum(-1, keepdim=True) / total
    return responsibilities(x, *scorer, pool.missing), weights * share


def ranks(gain: Tensor) -> Tensor:
    """Each gain's place (S, K), from the largest."""
    return gain.argsort(dim=-1, descending=True, stable=True).argsort(-1)
