"""The search over clusterings: propose moves, give each a few passes, and keep the best bound."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record, concatenate
from torchbayes.families import Statistics
from torchbayes.families.components import condition
from torchbayes.inference import merges
from torchbayes.inference.rows import Rows
from torchbayes.inference.splits import shattered, tiled, trial_splits
from torchbayes.inference.variational import Clustering, Settings, expectations, passes

#: A member has converged when a round adds less than this to the bound, in nats a row. A long row
#: counts as one for every so many features.
TOLERANCE, ROW_FEATURES = 2e-4, 32
#: A move that looks worse than this, in nats for each row it touches, is not tried.
SLACK = 0.3
ENTROPY_ROWS = 2048
PATIENCE = 2
#: Passes that each candidate gets before and after its prior is adapted.
PASSES = (2, 2)


@dataclass(eq=False)
class Search(Record):
    """Clusterings, each member's (S,) run of rounds without a move, and whether it has ended."""

    clustering: Clustering
    failures: Tensor
    done: Tensor


def begin(clustering: Clustering) -> Search:
    failures = torch.zeros_like(clustering.bound, dtype=torch.int64)
    return Search(clustering, failures, failures.bool())


def step(
    search: Search, rows: Rows, pool: Rows, settings: Settings, generator: Generator | None
) -> tuple[Search, dict[str, Tensor]]:
    """One round for every member that has not ended. Its bound cannot fall.

    Moves are proposed from ``pool``, a sample in memory, and judged on all ``rows``.
    """
    active = (~search.done).nonzero()[:, 0]
    state, failures = search.clustering[active], search.failures[active]
    moving = ((failures < PATIENCE) & state.bound.isfinite()).nonzero()[:, 0]
    sources = torch.arange(len(active), device=rows.device)
    candidates, splits, joins = state, torch.zeros_like(state.bound), torch.zeros_like(state.bound)
    if len(moving):
        moved, source, more, fewer = _moves(
            state[moving],
            pool.select(active[moving]),
            failures[moving],
            settings,
            draws.forked(generator),
        )
        state = state.widened(moved.statistics.count.shape[1])
        candidates, sources = concatenate([state, moved]), torch.cat([sources, moving[source]])
        splits, joins = torch.cat([splits, more]), torch.cat([joins, fewer])
    for escape in shattered, tiled:
        stuck = (failures == PATIENCE - 1).nonzero()[:, 0]
        if not len(stuck) or state.frozen is not None:
            continue
        pieces = escape(state[stuck], pool.select(active[stuck]), settings, draws.forked(generator))
        more = (pieces.statistics.count > 0).sum(-1) - (state.statistics.count[stuck] > 0).sum(-1)
        stuck, pieces, more = stuck[more > 1], pieces[more > 1], more[more > 1]
        width = max(
            pieces.statistics.count.shape[1] * (len(stuck) > 0), state.statistics.count.shape[1]
        )
        state, pieces = state.widened(width), pieces.widened(width)
        pieces = pieces.replace(statistics=pieces.statistics[:, :width])
        candidates = concatenate([candidates.widened(width), pieces])
        sources, splits = torch.cat([sources, stuck]), torch.cat([splits, more])
        joins = torch.cat([joins, 0 * more])
    for count in PASSES:
        candidates = passes(candidates, rows.select(active[sources]), settings, count)

    total = state.statistics.count.sum(-1)
    is_move = torch.arange(len(sources), device=rows.device) >= len(active)
    # A move must change the number of clusters, or clearly beat staying, to count as taken.
    sizes = (merges.pruned(candidates.statistics).count > 0).sum(-1)
    margin = torch.where(
        sizes == sizes[sources], 5 * TOLERANCE * total[sources], 1e-9 * total[sources]
    )
    merit = (candidates.bound - is_move * margin).nan_to_num(-torch.inf, neginf=-torch.inf)
    order = merit.argsort(stable=True)
    winner = order[torch.zeros_like(active).scatter_reduce(0, sources, order.argsort(), "amax")]
    gain = candidates.bound[winner] - state.bound
    took = is_move[winner] & (gain > 0)
    best = candidates[winner].where(gain > 0, state)
    settled = ~(gain > TOLERANCE * total * max(rows.shape[-1] / ROW_FEATURES, 1))
    # The last try at a move waits until the passes have converged.
    failures = torch.where(took, 0, failures + state.bound.isfinite())
    done = settled & (failures >= PATIENCE) & ~took

    clustering = search.clustering.widened(best.statistics.count.shape[1]).put(active, best)
    result = Search(
        clustering.trimmed(),
        search.failures.index_put((active,), failures),
        search.done.index_put((active,), done),
    )
    zeros = torch.zeros_like(clustering.bound)
    made = {"births": splits, "merges": joins}
    return result, {
        name: zeros.index_put((active,), value[winner] * took) for name, value in made.items()
    }


def _moves(
    state: Clustering, pool: Rows, failures: Tensor, settings: Settings, generator: Generator | None
) -> tuple[Clustering, Tensor, Tensor, Tensor]:
    """Candidates, the member that each came from, and the splits and merges that it makes.

    The candidates are all promising moves at once, one split, one merge, and one deletion.
    After a failed round the single moves are the next best.
    """
    count = state.statistics.count
    halves, split_gain = trial_splits(state, pool, settings, generator)
    partner, merge_gain = merges.best_partners(
        state.prior, state.statistics, settings.alpha, *_responsibilities(state, pool, settings)
    )
    split_gain = split_gain - settings.toll(halves.count.amin(-1))
    merge_gain = merge_gain + settings.toll(torch.minimum(count, count.gather(1, partner)))
    room = settings.max_clusters - (count > 0).sum(-1, keepdim=True)
    split_rank = _ranks(split_gain)
    split_gain = split_gain.masked_fill(room <= 0, -torch.inf)
    all_merges = merges.disjoint(partner, merge_gain)
    touched = all_merges.long().scatter_add(1, partner, all_merges.long()) > 0
    all_splits = (split_gain > 0) & ~touched & (split_rank < room)

    slots = torch.arange(count.shape[1], device=count.device)
    twice = (partner.gather(1, partner) == slots) & (partner < slots)
    merge_gain = merge_gain.masked_fill(twice, -torch.inf)
    turn, lighter = failures[:, None], torch.minimum(count, count.gather(1, partner))
    one_split = (split_rank == turn) & (split_gain > -SLACK * count.clamp(max=300) - 3)
    one_merge = (_ranks(merge_gain) == turn) & (merge_gain > -SLACK * lighter.clamp(max=300) - 10)
    loose = (count > 0) & (count < count.amax(-1, keepdim=True))
    loose &= merge_gain.maximum(merge_gain.gather(1, partner)) > -lighter - 20
    if state.frozen is not None:
        loose &= state.frozen.count == 0
    deletion = loose & (_ranks(-count.masked_fill(~loose, torch.inf)) == turn)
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
    moved = _with_splits(
        moved.replace(statistics=statistics, frozen=frozen), halves[source], split, size
    )
    return moved, source, split.sum(-1).double(), (merge | delete).sum(-1).double()


def _with_splits(
    state: Clustering, halves: Statistics, chosen: Tensor, count: Tensor
) -> Clustering:
    """Put each chosen component's first half in its slot and the second in a free one."""
    member, slot = chosen.nonzero(as_tuple=True)
    if len(member) == 0:
        return state
    width = max(int(((count > 0) * 1 + chosen).sum(-1).max()), count.shape[1])
    state = state.widened(width)
    used = torch.nn.functional.pad(count, (0, width - count.shape[1])) > 0
    free = used.int().argsort(dim=-1, stable=True)[member, chosen.cumsum(-1)[member, slot] - 1]
    pair = halves[member, slot]
    return state.replace(
        statistics=state.statistics.put((member, slot), pair[:, 0]).put((member, free), pair[:, 1])
    )


def _responsibilities(state: Clustering, pool: Rows, settings: Settings) -> tuple[Tensor, Tensor]:
    """Responsibilities (S, K, n) of a small sample, with weights (S, n) that sum to all rows."""
    x, weights = pool.sample(ENTROPY_ROWS).load()
    components, log_weights = expectations(state, settings.alpha)
    scores = condition(components, x)[0] if pool.missing else components.log_prob(x)
    share = state.statistics.count.sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp(
        min=1e-300
    )
    return (scores + log_weights[..., None]).clamp(min=-1e30).softmax(1), weights * share


def _ranks(gain: Tensor) -> Tensor:
    return gain.argsort(dim=-1, descending=True, stable=True).argsort(-1)
