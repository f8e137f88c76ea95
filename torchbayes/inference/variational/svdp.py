"""A whole SVDP fit: a start, then the search, first on a sample if N is large."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assign import best_scores
from torchbayes.core import ranks
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference import sva
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational import merges, search, start
from torchbayes.inference.variational.elbo import (
    Posterior,
    Settings,
    expectations,
    passes,
    rescale,
    unscored,
)

#: Rows in the sample that moves are proposed from.
SUBSAMPLE_ROWS = 16384
#: Worst-explained rows that get a chance to found clusters which the sample missed.
OUTLIER_ROWS = 256
#: The bound stands still once a round changes it by under so many nats a row, or after so many.
STILL = 1e-6
SETTLING_ROUNDS = 12


def without_strays(state: Posterior, rows: Rows, settings: Settings) -> Posterior:
    """Give the rows of components that are both tiny and slight to the others."""
    count = state.statistics.count
    limit = (merges.LIGHT_SHARE * count.sum(-1, keepdim=True)).clamp(max=settings.least_rows)
    is_stray = (count > 0) & (count < limit) & (count < count.amax(-1, keepdim=True))
    if not is_stray.any():
        return state
    rest = unscored(state.prior, state.statistics.scaled((~is_stray).double()))
    refitted = passes(rest, rows, settings, *search.PASSES)
    return refitted.replace(statistics=merges.prune(refitted.statistics)).where(
        is_stray.any(-1), state
    )


def settled(state: Posterior, rows: Rows, settings: Settings) -> Posterior:
    """Passes until the bound stands still.

    It is so flat in a Student-t's df that the search ends well short of the best one, at a value
    that depends on where it began.
    """
    n_rows = state.statistics.count.sum(-1)
    is_still = torch.zeros_like(n_rows, dtype=torch.bool)
    for _ in range(SETTLING_ROUNDS):
        moved = passes(state, rows, settings, *search.PASSES)
        was_still, is_still = (
            is_still,
            is_still | ((moved.elbo - state.elbo).abs() < STILL * n_rows),
        )
        state = state.where(was_still, moved)
        if is_still.all():
            break
    return state.replace(statistics=merges.prune(state.statistics))


def fit(
    rows: Rows,
    prior: Family,
    settings: Settings,
    generator: Generator | None,
) -> Posterior:
    """The mixture that a search finds from scratch. Of many rows, it searches a sample."""
    subsample = rows.sample(SUBSAMPLE_ROWS)
    first = init(rows, subsample, prior, settings, generator).posterior
    return (
        first if subsample.size < rows.size else search.run(first, subsample, settings, generator)
    )


def init(
    rows: Rows, subsample: Rows, prior: Family, settings: Settings, generator: Generator | None
) -> search.Search:
    """The state from which :func:`search.step` continues on all the rows."""
    posterior = start.from_kmeans(subsample, prior, settings, generator)
    if subsample.size == rows.size:
        return search.begin(posterior)
    posterior = search.run(posterior, subsample, settings, generator)
    x, weights, total = _outliers(rows, posterior, settings)
    statistics = rescale(posterior.statistics, total)
    statistics = _with_births(posterior.prior, statistics, x.double(), weights, settings)
    return search.begin(unscored(posterior.prior, statistics.compact()))


def _with_births(
    prior: Family, statistics: Summary, x: Tensor, weights: Tensor, settings: Settings
) -> Summary:
    """The components, and the new ones that rows (S, n, D) found, from the least expected row."""
    has_missing = bool(x.isnan().any())
    for _ in range(x.shape[1]):
        mixture = posterior_predictive(prior, statistics, settings.partition)
        rho_new = mixture.scores(x, has_missing).softmax(1)[:, -1] * (weights > 0)
        highest, newest = rho_new.max(-1, keepdim=True)
        row = x.take_along_dim(newest[..., None], 1)
        weight = weights.gather(1, newest) * (highest > settings.birth_threshold)
        statistics = statistics.widened(statistics.count.shape[1] + 1)
        statistics, is_born = sva.update(prior, statistics, row, weight, settings, has_missing)
        if not is_born.any():
            break
        weights = weights.scatter(1, newest, 0)
    return statistics


def _outliers(
    rows: Rows, posterior: Posterior, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The worst-explained rows (S, n, D), worst first, their weights, and the total weight."""

    def worst(table: Tensor) -> Tensor:
        index = table[..., 0].topk(min(OUTLIER_ROWS, table.shape[1]), largest=False).indices
        return table.gather(1, index[..., None].expand(-1, -1, table.shape[-1]))

    scorer = expectations(posterior, settings)
    total = torch.zeros_like(posterior.elbo)
    table = total.new_zeros(len(total), 0, rows.shape[-1] + 2)  # score, weight and row
    for _, x, weights in rows.chunks(len(total) * 4):
        weights = x.new_ones(x.shape[:2]) if weights is None else weights
        scores = best_scores(x, *scorer, rows.missing).masked_fill(weights == 0, torch.inf)
        index = scores.topk(min(OUTLIER_ROWS, x.shape[1]), largest=False).indices[..., None]
        parts = (
            part.take_along_dim(index, 1) for part in (scores[..., None], weights[..., None], x)
        )
        table = worst(torch.cat([table, torch.cat([part.double() for part in parts], -1)], 1))
        total = total + weights.sum(-1, dtype=torch.float64)
    if rows.sharded:
        table = worst(ranks.gather_rows(table, 1))
    return table[..., 2:], table[..., 1], rows.total(total)
