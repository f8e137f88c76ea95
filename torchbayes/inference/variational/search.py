"""The search over clusterings: propose moves, give each a few passes, and keep the best bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record, concatenate
from torchbayes.data.rows import Rows
from torchbayes.inference.variational import merges, moves
from torchbayes.inference.variational.elbo import Posterior, Settings, passes
from torchbayes.inference.variational.moves import Candidates

#: The search gives up after this many rounds.
MOST_ROUNDS = 200
#: A member has converged when a round adds less than this to the bound, in nats a row.
TOLERANCE = 2e-4
#: For that purpose a long row counts as one row for every so many features.
ROW_FEATURES = 32
#: Among many components there is always one more move that gains a little. So for each one beyond
#: so few, a move must gain this much more to count as progress, in nats a row, up to a limit.
FEW_CLUSTERS = 6
SLIGHT_GAIN = 2e-3
LARGEST_SLIGHT_GAIN = 0.04
#: A move that keeps the number of clusters must beat staying by this many nats a row, or rounding
#: could keep the search going for ever.
REARRANGING_MARGIN = 5 * TOLERANCE
#: Any other move only has to beat rounding errors.
ROUNDING_MARGIN = 1e-9
#: The search ends after this many rounds in a row without a move.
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
        before = state
        state, _ = step(state, rows, rows, settings, generator)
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
    state = search.posterior[active]
    failures = search.failures[active]
    candidates = _propose(state, pool.select(active), failures, settings, generator)
    state = state.widened(candidates.posterior.statistics.count.shape[1])
    candidate_rows = rows.select(active[candidates.sources])
    refined = passes(candidates.posterior, candidate_rows, settings, *PASSES)

    total = state.statistics.count.sum(-1)
    winner = _winners(refined, candidates.sources, total)
    gain = refined.elbo[winner] - state.elbo
    has_moved = (winner >= len(active)) & (gain > 0)
    best = refined[winner].where(gain > 0, state)

    weight = total * max(rows.shape[-1] / ROW_FEATURES, 1)
    slight_gain = _slight_gain(state, best)
    has_converged = ~(gain > slight_gain.clamp(min=TOLERANCE) * weight)
    has_progressed = has_moved & (gain > slight_gain * weight)
    failures = torch.where(has_progressed, 0, failures + state.elbo.isfinite())
    done = has_converged & (failures >= PATIENCE)

    posterior = search.posterior.widened(best.statistics.count.shape[1]).put(active, best)
    result = Search(
        posterior.trimmed(),
        search.failures.index_put((active,), failures),
        search.done.index_put((active,), done),
    )
    zeros = torch.zeros_like(posterior.elbo)
    return result, {
        "births": zeros.index_put((active,), candidates.splits[winner] * has_moved),
        "merges": zeros.index_put((active,), candidates.merges[winner] * has_moved),
    }


def _slight_gain(before: Posterior, after: Posterior) -> Tensor:
    """The gain (S,), in nats a row, up to which a move is kept but is no reason to go on.

    A move that removes components always is one, since a needless component costs few nats.
    """
    old_count, new_count = ((one.statistics.count >= 1).sum(-1) for one in (before, after))
    slight = (SLIGHT_GAIN * (old_count - FEW_CLUSTERS)).clamp(0, LARGEST_SLIGHT_GAIN)
    return slight * (new_count >= old_count)


def _propose(
    state: Posterior, pool: Rows, failures: Tensor, settings: Settings, generator: Generator | None
) -> Candidates:
    """First each member as it stands, and then the moves of those that have patience left."""
    none = torch.zeros_like(state.elbo)
    offers = [Candidates(state, torch.arange(len(none), device=pool.device), none, none)]
    moving = ((failures < PATIENCE) & state.elbo.isfinite()).nonzero()[:, 0]
    if len(moving):
        state = state[moving]
        pool = pool.select(moving)
        failures = failures[moving]
        generator = draws.fork(generator)
        proposed = [moves.ordinary(state, pool, failures, settings, generator)]
        if state.frozen is None:
            stuck = (failures == PATIENCE - 1).nonzero()[:, 0]
            proposed += moves.escapes(state, pool, stuck, settings, generator)
        offers += [offer._replace(sources=moving[offer.sources]) for offer in proposed]
    width = max(offer.posterior.statistics.count.shape[1] for offer in offers)
    return Candidates(
        concatenate([offer.posterior.widened(width) for offer in offers]),
        torch.cat([offer.sources for offer in offers]),
        torch.cat([offer.splits for offer in offers]),
        torch.cat([offer.merges for offer in offers]),
    )


def _winners(candidates: Posterior, sources: Tensor, total: Tensor) -> Tensor:
    """The best candidate (S,) of each member, which has ``total`` (S,) rows."""
    is_move = torch.arange(len(sources), device=sources.device) >= len(total)
    n_clusters = (merges.prune(candidates.statistics).count > 0).sum(-1)
    rows = total[sources]
    is_rearranged = n_clusters == n_clusters[sources]
    margin = torch.where(is_rearranged, REARRANGING_MARGIN * rows, ROUNDING_MARGIN * rows)
    merit = (candidates.elbo - is_move * margin).nan_to_num(-torch.inf, neginf=-torch.inf)
    order = merit.argsort(stable=True)
    best_rank = sources.new_zeros(len(total)).scatter_reduce(0, sources, order.argsort(), "amax")
    return order[best_rank]
