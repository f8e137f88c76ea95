"""The search over clusterings: propose moves, give each a few passes, and keep the best bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.inference.variational import moves
from torchbayes.inference.variational.candidates import Candidates
from torchbayes.inference.variational.elbo import Posterior, Settings, passes
from torchbayes.inference.variational.merges import count_clusters

#: The search gives up after this many rounds.
MOST_ROUNDS = 200
#: A move that keeps the number of clusters must beat staying by this many nats a row, or rounding
#: could keep the search going for ever.
REARRANGING_MARGIN = 1e-3
#: Any other move only has to beat rounding errors.
ROUNDING_MARGIN = 1e-9
#: A member's ``failures`` once a quick round has brought no progress, and once a thorough one has.
DOUBTFUL = 1
SETTLED = 2
#: Passes that each candidate gets before and after its prior is adapted.
PASSES = (2, 2)
#: A member has converged when a round adds less than this to the bound, in nats a row.
TOLERANCE = 2e-4
#: For that purpose a long row counts as one row for every so many features.
ROW_FEATURES = 32
#: Among many components there is always one more move that gains a little. So for each one beyond
#: so few, a move must gain this much more to count as progress, in nats a cell, up to a limit.
FEW_CLUSTERS = 4
SLIGHT_GAIN = 0.002
LARGEST_SLIGHT_GAIN = 0.004
#: Wide rows gain slowly but for long, so a row counts as so many cells at most.
MOST_ROW_CELLS = 16
#: Chance alone gives about so many nats for each parameter of a component. A move among many must
#: gain that too, but a removal need gain no more, since a needless component costs so little.
CHANCE_GAIN = 0.1
#: Among few components, each one matters, and so many nats are progress.
LEAST_GAIN = 1.0


class Thresholds(NamedTuple):
    """Gains (S,) in nats.

    Attributes:
        clear: moves whose estimates add up to more are tried without rivals.
        progress: a round that gains more is followed by further moves.
        removal: the same for a round that removes components.
        convergence: a round that gains more is followed by further passes.
    """

    clear: Tensor
    progress: Tensor
    removal: Tensor
    convergence: Tensor

    @classmethod
    def of(cls, state: Posterior, dim: int) -> Thresholds:
        n_rows = state.statistics.count.sum(-1)
        cells = n_rows * min(dim, MOST_ROW_CELLS)
        beyond_few = count_clusters(state) - FEW_CLUSTERS
        slight = cells * (SLIGHT_GAIN * beyond_few).clamp(0, LARGEST_SLIGHT_GAIN)
        by_chance = CHANCE_GAIN * state.prior.n_parameters()
        return cls(
            clear=slight.maximum(SLIGHT_GAIN * cells),
            progress=torch.where(beyond_few > 0, slight.clamp(min=by_chance), LEAST_GAIN),
            removal=slight.clamp(max=by_chance),
            convergence=slight.maximum(n_rows * (TOLERANCE * max(dim / ROW_FEATURES, 1))),
        )


@dataclass(eq=False)
class Search(Record):
    """Candidates, how far each member's (S,) moves have failed, and whether it has ended."""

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
    search: Search, rows: Rows, subsample: Rows, settings: Settings, generator: Generator | None
) -> tuple[Search, dict[str, Tensor]]:
    """One round for every member that has not ended. Its bound cannot fall.

    Moves are proposed from ``subsample``, a sample in memory, and judged on all ``rows``.
    """
    active = (~search.done).nonzero()[:, 0]
    state = search.posterior[active]
    failures = search.failures[active]
    thresholds = Thresholds.of(state, rows.shape[-1])
    candidates, is_thorough = _propose(
        state, subsample.select(active), failures, thresholds.clear, settings, generator
    )
    state = state.widened(candidates.posterior.statistics.count.shape[1])
    candidate_rows = rows.select(active[candidates.sources])
    refined = passes(candidates.posterior, candidate_rows, settings, *PASSES)

    n_clusters = count_clusters(state)
    total = state.statistics.count.sum(-1)
    is_move = candidates.splits + candidates.merges > 0
    winner = _winners(refined, candidates.sources, is_move, n_clusters, total)
    gain = refined.elbo[winner] - state.elbo
    has_moved = is_move[winner] & (gain > 0)
    best = refined[winner].where(gain > 0, state)

    is_removal = count_clusters(best) < n_clusters
    has_progressed = gain > torch.where(is_removal, thresholds.removal, thresholds.progress)
    failures = torch.where(is_thorough, SETTLED, failures.clamp(min=DOUBTFUL))
    failures = failures * (state.elbo.isfinite() & ~has_progressed)
    has_converged = ~(gain > thresholds.convergence)
    done = has_converged & (failures == SETTLED)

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


def _propose(
    state: Posterior,
    subsample: Rows,
    failures: Tensor,
    clear_gain: Tensor,
    settings: Settings,
    generator: Generator | None,
) -> tuple[Candidates, Tensor]:
    """The candidates, and for which members (S,) the round is thorough.

    Staying is a candidate too, except in a quick round, whose moves are all but sure to gain.
    """
    is_moving = (failures < SETTLED) & state.elbo.isfinite()
    is_thorough = torch.zeros_like(is_moving)
    moving = is_moving.nonzero()[:, 0]
    offers = []
    if len(moving):
        clear_gain = clear_gain.masked_fill(failures == DOUBTFUL, torch.inf)[moving]
        proposed, thorough = moves.propose(
            state[moving], subsample.select(moving), clear_gain, settings, draws.fork(generator)
        )
        is_thorough[moving] = thorough
        offers = [offer._replace(sources=moving[offer.sources]) for offer in proposed]
    staying = (is_thorough | ~is_moving).nonzero()[:, 0]
    none = state.elbo.new_zeros(len(staying))
    offers.insert(0, Candidates(state[staying], staying, none, none))
    return Candidates.joined(offers), is_thorough


def _winners(
    candidates: Posterior, sources: Tensor, is_move: Tensor, n_clusters: Tensor, total: Tensor
) -> Tensor:
    """The best candidate (S,) of each member, which has ``n_clusters`` and ``total`` (S,) rows."""
    is_rearranged = count_clusters(candidates) == n_clusters[sources]
    margin = torch.where(is_rearranged, REARRANGING_MARGIN, ROUNDING_MARGIN) * total[sources]
    merit = (candidates.elbo - is_move * margin).nan_to_num(-torch.inf, neginf=-torch.inf)
    order = merit.argsort(stable=True)
    best_rank = sources.new_zeros(len(total)).scatter_reduce(0, sources, order.argsort(), "amax")
    return order[best_rank]
