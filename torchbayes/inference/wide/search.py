"""The search for each data set's components: a first partition, and rounds in which rows move."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import constants, draws, ragged
from torchbayes.core.records import Record
from torchbayes.core.special import TINY, student_constant
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import first_partition, pool
from torchbayes.inference.wide.pool import Pool

#: The cap binds if the finest partition wins, and merges leave over this share of its cells.
CAPPED_SHARE = 0.75
#: The search stops when a round raises the held-out log density by less than this, in nats a cell.
TOLERANCE = 2e-3
#: After so many rounds it stops with a warning.
MOST_ROUNDS = 12
#: Missing cells are drawn anew in each round, and take so many to forget their first values.
ROUNDS_FOR_MISSING = 5
#: The degrees of freedom that a learned tail is chosen among.
TAILS = (3.0, 6.0, 12.0, 24.0, 48.0, 96.0, 1000.0)


@dataclass(eq=False)
class WideSearch(Record):
    """The searches of S data sets.

    Attributes:
        prior: (S, 1).
        labels: (S, N) of the pool's rows.
        statistics: (S, K) of the pool's rows.
        trusted: (S, N), how much each row counts towards its component's shape.
        score: (S,), the mean log density of a row under the other half's components.
        is_capped: (S,), whether the evidence was still rising at ``max_clusters``.
        done: (S,), whether the rounds have ended.
    """

    prior: NormalLowRank
    labels: Tensor
    statistics: Sketch
    trusted: Tensor
    score: Tensor
    is_capped: Tensor
    done: Tensor


def begin(rows: Pool, settings: Settings, most: Tensor, generator: Generator) -> WideSearch:
    """From the first partition, of at ``most`` (S,) components."""
    best = first_partition.best_partition(rows, settings, most, generator)
    labels, width = best.labels, int(best.labels.max()) + 1
    prior = pool.learned(rows, best.prior, labels, width) if settings.learn else best.prior
    z = prior.whitened(rows.x)
    statistics = nearest.sketch(z, labels, rows.weights, rows.trusted, width, prior.rank)
    n_clusters, many = statistics.count.count_nonzero(1), CAPPED_SHARE * most
    is_capped = (n_clusters > many) & (many > 1) & (best.n_cells.maximum(n_clusters) == most)
    score = torch.full_like(best.evidence, -torch.inf)
    return WideSearch(prior, labels, statistics, rows.trusted, score, is_capped, score > 0)


def step(
    search: WideSearch, rows: Pool, settings: Settings, number: int, generator: Generator
) -> WideSearch:
    """Round ``number``, for the data sets that have not ended."""
    if not search.done.any():
        return _round(search, rows, settings, number, generator)
    active = (~search.done).nonzero()[:, 0]
    return search.put(active, _round(search[active], rows[active], settings, number, generator))


def log_joint(search: WideSearch, settings: Settings) -> Tensor:
    """The log probability (S,) of the pool's rows and labels, as far as the statistics tell it."""
    labelling = settings.partition.log_prob(search.statistics.count)
    return search.prior.log_marginal(search.statistics).sum(1) + labelling


def cross_fit(
    z: Tensor,
    weights: Tensor,
    labels: Tensor,
    trusted: Tensor,
    prior: NormalLowRank,
    width: int,
    generator: Generator,
) -> nearest.Choice:
    """Each whitened row's (S, N, D) choice, under statistics that leave out its half."""
    result = nearest.Choice(labels, torch.zeros_like(weights), torch.full_like(weights, z.shape[2]))
    # The rows of each component are dealt out in turn, so that both halves know every component.
    uniforms = draws.row_uniforms(draws.new_keys(1, generator, z.device), 0, z.shape[1])
    order = (labels + uniforms).masked_fill(weights == 0, torch.inf).argsort(dim=1, stable=True)
    halves = [(half, ragged.taken(z, half)) for half in (order[:, ::2], order[:, 1::2])]
    for (own, own_z), (other, other_z) in (halves, halves[::-1]) if z.shape[1] > 1 else ():
        slots, masses, trust = (each.gather(1, other) for each in (result.labels, weights, trusted))
        statistics = nearest.sketch(other_z, slots, masses, trust, width, prior.rank)
        mixture = posterior_predictive(prior, statistics, None)
        assert isinstance(mixture.components, LowRankStudents)
        choice = nearest.choose(own_z, mixture.components, mixture.log_weights)
        has_others = statistics.count.any(1, keepdim=True)
        pairs = zip(result, choice, strict=True)
        result = nearest.Choice(
            *(whole.scatter(1, own, part).where(has_others, whole) for whole, part in pairs)
        )
    return result


def _round(
    search: WideSearch, rows: Pool, settings: Settings, number: int, generator: Generator
) -> WideSearch:
    """Move each half of the rows to its best components, as the other half describes them."""
    prior, weights = search.prior, rows.weights
    width, dim = search.statistics.count.shape[1], rows.x.shape[2]
    is_settling = torch.zeros_like(search.done)
    if (is_missing := rows.is_missing) is not None:
        mixture = posterior_predictive(prior, search.statistics, None)
        assert isinstance(mixture.components, LowRankStudents)
        rows = pool.redrawn(rows, mixture.components, mixture.log_weights, generator)
        is_settling |= (number + 1 < ROUNDS_FOR_MISSING) & is_missing.flatten(1).any(1)

    z = prior.whitened(rows.x)
    choice = cross_fit(z, weights, search.labels, search.trusted, prior, width, generator)
    score = (choice.scores * weights).sum(1) / weights.sum(1)
    has_moved = ((choice.labels != search.labels) & (weights > 0)).any(1)
    done = ~(is_settling | (has_moved & (score - search.score > TOLERANCE * dim)))
    if settings.learns_tail:
        tail = _best_tail(choice.distances * shared.scale_share(prior.tail), weights, dim, settings)
        prior = shared.with_tail(prior, tail.where((done | is_settling)[:, None], prior.tail))
    if settings.learn and (has_moved.any() or is_missing is not None):
        prior = pool.learned(rows, prior, choice.labels, width)
        z = prior.whitened(rows.x)
    trusted = nearest.trust(choice.distances, dim)
    statistics = nearest.sketch(z, choice.labels, weights, trusted, width, prior.rank)
    return WideSearch(prior, choice.labels, statistics, trusted, score, search.is_capped, done)


def _best_tail(distances: Tensor, weights: Tensor, dim: int, settings: Settings) -> Tensor:
    """The degrees of freedom (S, 1) that best explain held-out squared distances (S, N).

    Those are in units of the covariance, which every tail must leave as it is.
    """
    df = constants.listed(tuple(df for df in TAILS if df >= settings.heaviest_tail), distances)
    share = shared.scale_share(df)
    ratios = distances.clamp(min=TINY)[..., None] / (df * share)
    each = student_constant(df, dim) - dim / 2 * share.log() - (df + dim) / 2 * ratios.log1p()
    return df[(weights[:, None] @ each).argmax(2)]
