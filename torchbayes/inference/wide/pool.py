"""One data set's sample of rows, and the prior that a partition of it teaches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import linalg, repeatable
from torchbayes.core.special import TINY
from torchbayes.data.columns import ColumnStatistics, column_statistics
from torchbayes.data.rows import Rows
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.shared import Shrinkage
from torchbayes.inference.variational import seeding

#: A unit that was hardly ever active may yet be in new rows. So its variance is taken as at least
#: this share of a typical column's, which fades with every few rows in which it was active.
QUIET_SHARE = 0.1
QUIET_ROWS = 3
#: While the partition is sought, a row counts for less beyond so many times the usual distance.
FAR = 10.0
#: Rounds in which gaps are drawn from one distribution over all the rows.
IMPUTATIONS = 3
#: Rows whose products are summed in their own precision, before the sums move to float64.
SUMMED_ROWS = 2048


class Pool(NamedTuple):
    """Complete rows (N, D) of positive ``weights`` (N,), and the ``prior`` (1, 1) to start from.

    ``points`` (N, D) are the rows in units of their spread, about the prior's origin.
    ``trusted`` (N,) is 1, or less for a row that lies absurdly far out.
    """

    x: Tensor
    weights: Tensor
    prior: NormalLowRank
    points: Tensor
    trusted: Tensor
    spread: Tensor


def pool_of(
    x: Tensor, weights: Tensor, prior: NormalLowRank, learn: bool, generator: Generator
) -> Pool:
    """From one data set's rows (N, D). If it may ``learn``, only the prior's rank and tail stay."""
    if not weights.all():
        x, weights = x[weights > 0], weights[weights > 0]
    has_missing = bool(x.isnan().any())
    columns = _columns(x, weights, has_missing)
    origin = columns.centre[0].to(x.dtype)
    filled = torch.where(x.isnan(), origin, x) if has_missing else x
    floor = columns.rounding[0] + _quiet_floor(filled - origin, columns.variance[0])
    spread = (columns.variance[0] + floor).sqrt()
    if learn:
        prior = prior.replace(origin=origin.double()[None, None], floor=floor[None, None])

    def around(rows: Tensor) -> Pool:
        points = (rows - origin) / spread.to(x.dtype)
        return Pool(rows, weights, prior, points, _trust(points), spread)

    pool = around(filled)
    together = torch.zeros_like(weights, dtype=torch.int64)
    for _ in range(IMPUTATIONS * has_missing):
        one = learned(pool, prior, together).predictive()
        pool = around(nearest.completed(x, one, weights.new_zeros(1, 1), generator))
    return pool


def clipped_rows(pool: Pool, prior: NormalLowRank) -> Tensor:
    """The whitened rows (N, D), with absurd ones moved nearer, lest they decide the evidence."""
    z = prior.whitened(pool.x[None])[0]
    lengths = torch.linalg.vector_norm(z, dim=1, keepdim=True)
    limit = FAR * lengths.median().clamp(min=z.shape[1] ** 0.5)
    return z.mul_((limit / lengths).clamp(max=1))


def cells(pool: Pool, count: int, steps: int, generator: Generator) -> Tensor:
    """Labels (N,), numbered without gaps, of at most ``count`` cells by k-means."""
    points = (pool.points * pool.trusted.sqrt().to(pool.points.dtype)[:, None]).float()
    counts = torch.tensor([count], device=points.device)
    labels, _ = seeding.kmeans_labels(
        points[None], pool.weights[None], count, counts, generator, True, steps
    )
    return compact(labels[0])


def compact(labels: Tensor) -> Tensor:
    return labels.unique(return_inverse=True)[1]


def learned(
    pool: Pool, prior: NormalLowRank, labels: Tensor, shrinkage: Shrinkage | None = None
) -> NormalLowRank:
    """The prior that shares the covariance within these components."""
    return shared.with_scatter(prior, *_within(pool, labels), shrinkage)


def shrinkage_within(pool: Pool, labels: Tensor) -> Shrinkage:
    return shared.shrinkage_for(pool.prior, *_within(pool, labels))


def _within(pool: Pool, labels: Tensor) -> tuple[Tensor, Tensor]:
    scatter, n_rows = scatter_within(pool.points, pool.weights, pool.trusted, labels)
    return (scatter * pool.spread.outer(pool.spread))[None], n_rows[None]


def scatter_within(
    points: Tensor, weights: Tensor, trusted: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """The scatter (D, D) of points about their components' means, and its degrees of freedom.

    A point that is far from its mean counts as if it were nearer, so that a few cannot set it.
    """
    width = int(labels.max()) + 1
    masses = weights * trusted
    sizes = repeatable.index_add(masses.new_zeros(width), 0, labels, masses)
    shares = (masses / sizes[labels].clamp(min=TINY)).to(points.dtype)
    means = repeatable.index_add(
        points.new_zeros(width, points.shape[1]), 0, labels, points * shares[:, None]
    )
    residuals = means.index_select(0, labels).sub_(points)
    squares = torch.linalg.vector_norm(residuals, dim=1).double().square()
    is_off_centre = (squares > 0) & (weights > 0)
    if is_off_centre.any():
        # Copies of one row count once here, or they could be the median.
        limit = nearest.FAR * squares[is_off_centre].unique().median()
        masses = weights * (limit / squares).clamp(max=1)
    residuals.mul_(masses.sqrt().to(points.dtype)[:, None])
    n_rows = weights.sum()
    scatter = weights.new_zeros(points.shape[1], points.shape[1])
    for part in residuals.split(SUMMED_ROWS):
        columns = part.mT.contiguous()
        scatter += linalg.times_transposed(columns, columns)
    return scatter, n_rows - sizes.clamp(max=1).sum()


def _columns(x: Tensor, weights: Tensor, has_missing: bool) -> ColumnStatistics:
    """Without absurd rows, which would set the centre of any column that is mostly one value."""
    columns = column_statistics(Rows.of(x[None], weights[None], has_missing), False)
    points = (x - columns.centre.to(x.dtype)) / columns.variance.sqrt().to(x.dtype)
    is_usual = _trust(points.nan_to_num_(0.0)) > FAR**-2
    if is_usual.all():
        return columns
    return column_statistics(
        Rows.of(x[None, is_usual], weights[None, is_usual], has_missing), False
    )


def _trust(points: Tensor) -> Tensor:
    lengths = torch.linalg.vector_norm(points, dim=1).double()
    usual = lengths.median().clamp(min=points.shape[1] ** 0.5 / FAR)
    return (FAR * usual / lengths).clamp(max=1).square()


def _quiet_floor(deviations: Tensor, variances: Tensor) -> Tensor:
    """The least variance (D,) of columns in which few rows (N, D) differ from the rest."""
    squares = (deviations[: 2**12] / variances.sqrt().to(deviations.dtype)).square().clamp(max=1e6)
    active_rows = squares.sum(0).square() / squares.square().sum(0).clamp(min=1e-30)
    is_active = active_rows > 0
    typical = variances[is_active].median() if is_active.any() else variances.median()
    return QUIET_SHARE * typical * torch.exp(-active_rows.double() / QUIET_ROWS)
