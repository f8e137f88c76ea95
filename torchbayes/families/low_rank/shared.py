"""Learning the covariance that low-rank components share, from the scatter within them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants, linalg
from torchbayes.core.special import TINY
from torchbayes.families.low_rank.family import NormalLowRank
from torchbayes.families.low_rank.sketch import Sketch

#: The published shrinkage minimises squared errors, which overlooks the small variances that a
#: density divides by. On embeddings, three times as much kept the density within 3%, and told
#: unseen classes better.
CAUTION = 3.0
#: The least and the most weight of the diagonal. The least keeps the matrix fit for float32.
SHRINKAGES = (1e-4, 0.999)
#: A row's leverage on the covariance is taken as at most this, so new rows at most 20 times as far.
MOST_LEVERAGE = 0.95


class Shrinkage(NamedTuple):
    """A covariance is moved by this ``weight`` (S,) towards these ``variances`` (S, D)."""

    weight: Tensor
    variances: Tensor


def shrinkage_for(prior: NormalLowRank, scatter: Tensor, n_rows: Tensor) -> Shrinkage:
    """How far to trust a ``scatter`` (S, D, D) of ``n_rows`` (S,).

    It follows from how much of the correlations chance explains (Schaefer and Strimmer, 2005).
    """
    dim = scatter.shape[-1]
    n_rows = n_rows.clamp(min=1)
    squares_of_rows = linalg.diagonal(scatter) + n_rows[:, None] * prior.floor[:, 0]
    correlations = scatter * linalg.outer(squares_of_rows.rsqrt())
    squares = correlations.square() * (1 - constants.eye(dim, scatter))
    is_varying = linalg.diagonal(scatter) > 0
    chance = ((1 - squares).square() * linalg.outer(is_varying)).sum((1, 2)) - is_varying.sum(1)
    chance = chance / n_rows
    weight = (CAUTION * chance / squares.sum((1, 2)).clamp(min=TINY)).clamp(*SHRINKAGES)
    return Shrinkage(weight, linalg.diagonal(scatter) / n_rows[:, None])


def with_scatter(
    prior: NormalLowRank, scatter: Tensor, n_rows: Tensor, shrinkage: Shrinkage | None = None
) -> NormalLowRank:
    """A prior (S, 1) that shares the covariance of ``n_rows`` (S,) with this ``scatter`` (S, D, D).

    Its whitening is scaled so that those rows have a variance of 1.
    """
    dim = scatter.shape[-1]
    n_rows = n_rows.clamp(min=1)
    weight, variances = shrinkage or shrinkage_for(prior, scatter, n_rows)
    floor = prior.floor[:, 0]
    kept = scatter * ((1 - weight) / n_rows)[:, None, None]
    added = weight[:, None] * variances + floor
    whiten = linalg.whitener(kept + torch.diag_embed(added))
    # The mean squared length of those rows once whitened, and the part that the matrix has learned.
    precisions = whiten.square().sum(-2)
    learned = dim - (added * precisions).sum(-1)
    trace = learned / (1 - weight) + (floor * precisions).sum(-1)
    leverage = (learned / n_rows).clamp(0, MOST_LEVERAGE)
    return prior.replace(
        whiten=(whiten * (dim / trace).sqrt()[:, None, None])[:, None],
        inflation=1 / (1 - leverage)[:, None],
        n_rows=n_rows[:, None],
    )


def scale_share(df: Tensor) -> Tensor:
    """A Student-t's scale over its covariance. Under 3 degrees of freedom, rows cannot show it."""
    return 1 - 2 / df.clamp(min=3)


def with_tails_included(prior: NormalLowRank) -> NormalLowRank:
    """A prior that has just learned a covariance, so that its tails do not add to that."""
    return prior.replace(inflation=prior.inflation * scale_share(prior.tail))


def with_tail(prior: NormalLowRank, tail: Tensor) -> NormalLowRank:
    """Such a prior with another tail, and the same covariance."""
    inflation = prior.inflation / scale_share(prior.tail)
    return with_tails_included(prior.replace(tail=tail, inflation=inflation))


def carried_over(statistics: Sketch, old: NormalLowRank, new: NormalLowRank) -> Sketch:
    """Statistics (S, K) that were taken under the ``old`` prior, as the ``new`` one sees them."""
    matrix = torch.linalg.solve_triangular(
        old.whiten[:, 0], new.whiten[:, 0], upper=False, left=False
    )
    moved = statistics.mapped(matrix)
    return moved.replace(mean=moved.mean + new.whitened(old.origin))
