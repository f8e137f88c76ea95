"""A whole SVDP fit: a single pass for a start, then the search, first on a sample if N is large."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, ranks
from torchbayes.families import Family, Statistics
from torchbayes.inference import merges, search, sequential
from torchbayes.inference.assign import best_scores
from torchbayes.inference.rows import Rows
from torchbayes.inference.variational import Clustering, Settings, expectations, passes, unscored

#: Rows in the sample that moves are proposed from, and in the start's single pass.
POOL_ROWS, START_ROWS = 16384, 2048
#: Worst-explained rows that get a chance to found clusters which the sample missed.
STRAY_ROWS = 256
#: Clusters that a fit with very many features starts from.
SCATTERED = 64
ROUNDS = 200


def first_pass(pool: Rows, prior: Family, settings: Settings) -> Clustering:
    """The tidied single pass over some of the pool's rows."""
    if prior.diagonal and pool.shape[-1] > sequential.EXACT_FEATURES[True]:
        return _scattered(pool, prior, settings)
    x, weights = pool.sample(START_ROWS).load()
    empty = Statistics.zeros((len(x), 1), x.shape[-1], prior.diagonal, x)
    statistics, _ = sequential.absorb(prior, empty, x, weights, settings, exact=False)
    return unscored(prior, _rescaled(merges.pruned(statistics).compact(), pool.load()[1].sum(-1)))


def _scattered(pool: Rows, prior: Family, settings: Settings) -> Clustering:
    """A start with too many clusters, for the search to merge.

    With very many features no single row founds a cluster, and no cut of many clusters into two
    pays for its parameters.
    """
    x, weights = pool.load()
    count = max(min(SCATTERED, pool.size // 32, settings.max_clusters - 1), 1)
    places = (torch.arange(count, device=x.device).double() + 0.5) / count
    seeds = x.take_along_dim(draws.pick(weights, places.expand(len(x), -1))[..., None], 1)
    # Near the centre, seeds compete by direction; otherwise the least noisy would take every row.
    seeds = prior.mean + (seeds - prior.mean).nan_to_num(0.0) / 10
    start = unscored(prior, Statistics.of_each(seeds, torch.ones_like(seeds[..., 0]), True))
    statistics = passes(start, pool, settings.replace(learn=False), 6).statistics
    return unscored(prior, merges.tidied(prior, statistics, settings.alpha)[0].compact())


def converge(
    clustering: Clustering, rows: Rows, settings: Settings, generator: Generator | None
) -> Clustering:
    """Run the search on rows in memory until it ends."""
    state = search.begin(clustering)
    for _ in range(ROUNDS):
        state, _ = search.step(state, rows, rows, settings, generator)
        if state.done.all():
            break
    return state.clustering


def init(
    rows: Rows, pool: Rows, prior: Family, settings: Settings, generator: Generator | None
) -> search.Search:
    """The state from which :func:`search.step` continues on all the rows."""
    clustering = first_pass(pool, prior, settings)
    if pool.size == rows.size:
        return search.begin(clustering)
    clustering = converge(clustering, pool, settings, generator)
    x, weights, total = _strays(rows, clustering, settings)
    statistics = _rescaled(clustering.statistics, total)
    statistics, _ = sequential.absorb(
        clustering.prior, statistics, x, weights, settings, exact=False
    )
    return search.begin(unscored(clustering.prior, statistics.compact()))


def _rescaled(statistics: Statistics, total: Tensor) -> Statistics:
    return statistics.scaled((total / statistics.count.sum(-1))[:, None])


def _strays(
    rows: Rows, clustering: Clustering, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The worst-explained rows (S, n, D), worst first, their weights, and the total weight."""

    def worst(table: Tensor) -> Tensor:
        index = table[..., 0].topk(min(STRAY_ROWS, table.shape[1]), largest=False).indices
        return table.gather(1, index[..., None].expand(-1, -1, table.shape[-1]))

    scorer = expectations(clustering, settings.alpha)
    total = torch.zeros_like(clustering.bound)
    table = total.new_zeros(len(total), 0, rows.shape[-1] + 2)  # score, weight and row
    for _, x, weights in rows.chunks(len(total) * 4):
        weights = x.new_ones(x.shape[:2]) if weights is None else weights
        scores = best_scores(x, *scorer, rows.missing).masked_fill(weights == 0, torch.inf)
        index = scores.topk(min(STRAY_ROWS, x.shape[1]), largest=False).indices[..., None]
        parts = (
            part.take_along_dim(index, 1) for part in (scores[..., None], weights[..., None], x)
        )
        table = worst(torch.cat([table, torch.cat([part.double() for part in parts], -1)], 1))
        total = total + weights.sum(-1, dtype=torch.float64)
    if rows.sharded:
        table = worst(ranks.gather_rows(table, 1))
    return table[..., 2:], table[..., 1], rows.total(total)
