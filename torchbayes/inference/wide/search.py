"""The search for one data set's components: choose their number, join some, and move the rows."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.core.special import TINY, student_constant
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import levels, pool
from torchbayes.inference.wide.pool import Pool

#: The cap binds if the finest partition wins, and merges leave over this share of its cells.
CAPPED_SHARE = 0.75
#: The search stops when a round raises the held-out log density by less than this, in nats a cell.
TOLERANCE = 2e-3
#: After so many rounds it stops with a warning.
MOST_ROUNDS = 12
#: The degrees of freedom that a learned tail is chosen among.
TAILS = (3.0, 6.0, 12.0, 24.0, 48.0, 96.0, 1000.0)


@dataclass(eq=False)
class WideSearch(Record):
    """One data set's search.

    Attributes:
        prior: (1, 1).
        labels: (N,) of the pool's rows, numbered without gaps.
        trusted: (N,), how much each row counts towards its component's shape.
        statistics: (1, K) of the pool's rows, once there has been a round.
        score: the mean log density of a row under the other half's components.
        is_capped: whether the evidence was still rising at ``max_clusters``.
        done: whether the rounds have ended.
    """

    prior: NormalLowRank
    labels: Tensor
    trusted: Tensor
    statistics: Sketch | None
    score: float
    is_capped: bool
    done: bool


def begin(rows: Pool, settings: Settings, generator: Generator) -> WideSearch:
    best = levels.best_level(rows, settings, generator)
    is_capped = int(best.labels.max()) + 1 > CAPPED_SHARE * settings.max_clusters > 1
    is_capped &= best.n_cells == settings.max_clusters
    prior = pool.learned(rows, best.prior, best.labels) if settings.learn else best.prior
    return WideSearch(prior, best.labels, rows.trusted, None, -torch.inf, is_capped, False)


def step(search: WideSearch, rows: Pool, settings: Settings, generator: Generator) -> WideSearch:
    """Move each half of the rows to its best components, as the other half describes them."""
    prior = search.prior
    z = prior.whitened(rows.x[None])[0]
    choice = cross_fit(z, rows.weights, search.labels, search.trusted, prior, None, generator)
    labels = pool.compact(choice.labels)
    score = float(choice.scores @ rows.weights / rows.weights.sum())
    has_moved = bool((choice.labels != search.labels).any())
    done = not has_moved or not score - search.score > TOLERANCE * z.shape[1]
    if settings.learn and has_moved:
        prior = pool.learned(rows, prior, labels)
    if settings.learns_tail and done:
        prior = prior.replace(tail=_best_tail(choice.distances, rows.weights, z.shape[1]))
    trusted = nearest.trust(choice.distances, z.shape[1])
    moved = WideSearch(prior, labels, trusted, None, score, search.is_capped, done)
    return moved.replace(statistics=statistics_of(moved, rows))


def run(rows: Pool, settings: Settings, generator: Generator, rounds: int) -> WideSearch:
    search = begin(rows, settings, generator)
    for _ in range(rounds):
        search = search if search.done else step(search, rows, settings, generator)
    return search


def statistics_of(search: WideSearch, rows: Pool) -> Sketch:
    """The statistics (1, K) of the pool's rows."""
    if search.statistics is not None:
        return search.statistics
    prior = search.prior
    z = prior.whitened(rows.x[None])[0]
    width = int(search.labels.max()) + 1
    return nearest.sketch(z, search.labels, rows.weights, search.trusted, width, prior.rank)[None]


def log_joint(search: WideSearch, rows: Pool, settings: Settings) -> Tensor:
    """The log probability of the pool's rows and labels, as far as the statistics can tell it."""
    statistics = statistics_of(search, rows)
    labelling = settings.partition.log_prob(statistics.count)
    return search.prior.log_marginal(statistics).sum() + labelling[0]


def cross_fit(
    z: Tensor,
    weights: Tensor,
    labels: Tensor,
    trusted: Tensor,
    prior: NormalLowRank,
    past: Sketch | None,
    generator: Generator,
) -> nearest.Choice:
    """Each whitened row's (N, D) choice, under statistics that leave out its half of the rows.

    Any ``past`` statistics (K,), of rows that cannot be revisited, are part of both halves'.
    """
    width = int(labels.max()) + 1 if past is None else len(past.count)
    result = nearest.Choice(
        labels.clone(), torch.zeros_like(weights), torch.full_like(weights, z.shape[1])
    )
    # The rows of each component are dealt out in turn, so that both halves know every component.
    order = (labels + draws.uniform(weights, generator)).argsort()
    halves = order[::2], order[1::2]
    for own, other in (halves, halves[::-1]) if len(z) > 1 else ():
        statistics = nearest.sketch(
            z[other], result.labels[other], weights[other], trusted[other], width, prior.rank
        )
        statistics = statistics if past is None else past.plus(statistics)
        mixture = posterior_predictive(prior, statistics[None], None)[0]
        assert isinstance(mixture.components, LowRankStudents)
        choice = nearest.choose(z[own], mixture.components, mixture.log_weights)
        for whole, part in zip(result, choice, strict=True):
            whole[own] = part
    return result


def _best_tail(distances: Tensor, weights: Tensor, dim: int) -> Tensor:
    """The degrees of freedom (1, 1) that best explain these held-out squared distances (N,)."""
    df = distances.new_tensor(TAILS)[:, None]
    each = student_constant(df, dim) - (df + dim) / 2 * torch.log1p(distances.clamp(min=TINY) / df)
    return df[(each @ weights).argmax(), None]
