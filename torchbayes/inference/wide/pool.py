"""Each data set's sample of rows, and the prior that a partition of it teaches."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import constants, draws, linalg, ragged
from torchbayes.core.records import Record
from torchbayes.core.special import ascending, lower_median
from torchbayes.data.columns import ColumnStatistics, column_statistics
from torchbayes.data.rows import Rows
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.shared import Shrinkage
from torchbayes.inference.variational import seeding

#: A unit that was hardly ever active may yet be in new rows. So its variance is taken as at least
#: this share of a typical column's, which fades with every few rows in which it was active.
QUIET_SHARE = 0.1
QUIET_ROWS = 3
#: While the partition is sought, a row counts for less beyond so many times the usual distance.
FAR = 10.0
#: Rounds in which missing cells are first drawn, from one distribution over all the rows.
IMPUTATIONS = 3
#: Rows whose products are summed in their own precision, before the sums move to float64.
SUMMED_ROWS = 2048


@dataclass(eq=False)
class Pool(Record):
    """Complete rows ``x`` (S, N, D), and the ``prior`` (S, 1) to start from.

    Attributes:
        weights: (S, N). Any padding comes last, and has none.
        points: (S, N, D), the rows about the ``centre`` (S, D), in units of the ``spread`` (S, D).
        trusted: (S, N). It is 1, or less for a row that lies absurdly far out.
        floor: (S, D), the least variance of each column.
        is_used: (S, D). A column that is not holds the centre, and is no part of the evidence.
        is_missing: (S, N, D), the cells that were drawn, or None if there are none.
    """

    x: Tensor
    weights: Tensor
    prior: NormalLowRank
    points: Tensor
    trusted: Tensor
    centre: Tensor
    spread: Tensor
    floor: Tensor
    is_used: Tensor
    is_missing: Tensor | None

    def holding(self, x: Tensor) -> Pool:
        points = (x - self.centre[:, None]) / self.spread.to(x.dtype)[:, None]
        return self.replace(x=x, points=points, trusted=_trust(points, self.weights))


def pool_of(
    x: Tensor, weights: Tensor, prior: NormalLowRank, learn: bool, generator: Generator
) -> Pool:
    """From rows (S, N, D). If it may ``learn``, only the prior's rank and tail stay."""
    if not weights.all():
        order = (weights == 0).int().argsort(dim=1, stable=True)
        order = order[:, : int(weights.count_nonzero(1).max())]
        x, weights = ragged.taken(x, order), weights.gather(1, order)
        x = x.where(weights[..., None] > 0, x[:, :1].nan_to_num(0.0))
    is_missing = x.isnan()
    has_missing = bool(is_missing.any())
    columns = _columns(x, weights, has_missing)
    centre = columns.centre.to(x.dtype)
    x = torch.where(is_missing, centre[:, None], x) if has_missing else x
    floor = columns.rounding + _quiet_floor(x, weights, centre, columns.variance)
    if learn:
        prior = prior.replace(origin=centre.double()[:, None], floor=floor[:, None])
    spread = (columns.variance + floor).sqrt()
    drawn = is_missing if has_missing else None
    pool = Pool(x, weights, prior, x, weights, centre, spread, floor, spread > 0, drawn).holding(x)
    together = torch.zeros_like(weights, dtype=torch.int64)
    for step in range(IMPUTATIONS * has_missing):
        one = learned(pool, prior, together, 1).predictive()
        pool = redrawn(pool, one, weights.new_zeros(len(x), 1), twin(generator, step))
    return pool


def redrawn(
    pool: Pool, components: LowRankStudents, log_weights: Tensor, generator: Generator
) -> Pool:
    """The pool with each missing cell drawn anew from the best of the components (S, K)."""
    assert pool.is_missing is not None
    x = pool.x.masked_fill(pool.is_missing, torch.nan)
    completed = [
        nearest.completed(rows, components[one, None], log_weights[one, None], twin(generator))
        for one, rows in enumerate(x)
    ]
    return pool.holding(torch.stack(completed))


def without_redundant_columns(pool: Pool) -> Pool:
    """Those are constant, or follow from earlier ones, as far as the rows are enough to tell.

    The shared covariance keeps some variance in every direction. Where the rows have none, each
    component would pay to learn that again, and so one component would always win.
    """
    together = torch.zeros_like(pool.weights, dtype=torch.int64)
    scatter = scatter_within(pool.points, pool.weights, pool.trusted, together, 1)[0]
    squares = linalg.diagonal(scatter)
    is_constant = squares <= linalg.DEPENDENT**2 * squares.amax(1, keepdim=True)
    correlations = scatter * linalg.outer(squares.rsqrt().masked_fill(is_constant, 0))
    ridge = linalg.DEPENDENT / 10 * constants.eye(squares.shape[1], squares)
    unexplained = linalg.diagonal(torch.linalg.cholesky_ex(correlations + ridge).L).square()
    is_free = unexplained > linalg.DEPENDENT
    # Once nearly as many columns are free as there are rows, any further one seems to follow.
    is_told = 2 * is_free.cumsum(1) < pool.weights.count_nonzero(1)[:, None]
    is_used = ~is_constant & (is_free | ~is_told)
    if is_used.all():
        return pool
    x = pool.x.where(is_used[:, None], pool.centre[:, None])
    return pool.holding(x).replace(is_used=is_used)


def clipped_rows(pool: Pool, prior: NormalLowRank) -> Tensor:
    """The whitened rows (S, N, D), with absurd ones moved nearer, lest they decide the evidence."""
    z = prior.whitened(pool.x)
    lengths = torch.linalg.vector_norm(z, dim=2)
    limit = FAR * _median(lengths, pool.weights > 0).clamp(min=z.shape[2] ** 0.5)
    return z.mul_((limit / lengths).clamp(max=1)[..., None])


def cells(pool: Pool, counts: Tensor, width: int, steps: int, generator: Generator) -> Tensor:
    """Labels (S, N) of at most ``counts`` (S,) cells by k-means, of which ``width`` is the most."""
    if width == 1:
        return torch.zeros_like(pool.weights, dtype=torch.int64)
    points = (pool.points * pool.trusted.sqrt().to(pool.points.dtype)[..., None]).float()
    return seeding.kmeans_labels(points, pool.weights, width, counts, twin(generator), True, steps)[
        0
    ]


def twin(generator: Generator, step: int = 0) -> Generator:
    """One whose draws do not depend on earlier ones, and so not on the other data sets."""
    return draws.new_generator(generator.initial_seed(), step, generator.device)


def learned(
    pool: Pool, prior: NormalLowRank, labels: Tensor, width: int, shrinkage: Shrinkage | None = None
) -> NormalLowRank:
    """The prior that shares the covariance within these components."""
    return shared.with_tails_included(
        shared.with_scatter(prior, *within(pool, labels, width), shrinkage)
    )


def within(pool: Pool, labels: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """:func:`scatter_within` of the rows."""
    scatter, n_rows = scatter_within(pool.points, pool.weights, pool.trusted, labels, width)
    return scatter * linalg.outer(pool.spread), n_rows


def scatter_within(
    points: Tensor, weights: Tensor, trusted: Tensor, labels: Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """The scatter (S, D, D) of points about their components' means, and its degrees of freedom.

    A point that is far from its mean counts as if it were nearer, so that a few cannot set it.
    """
    masses = weights * trusted
    sizes = ragged.sums(masses, labels, width)
    residuals = ragged.taken(ragged.means(points, masses, labels, width), labels).sub_(points)
    squares = torch.linalg.vector_norm(residuals, dim=2).double().square()
    # Copies of one row count once here, or they could be the median.
    ordered = ascending(squares * (weights > 0))
    is_distinct = ordered.diff(dim=1, prepend=torch.zeros_like(ordered[:, :1])) > 0
    limit = nearest.FAR * _median(ordered, is_distinct)
    masses = weights * (limit / squares).nan_to_num(1.0).clamp(max=1)
    residuals.mul_(masses.sqrt().to(points.dtype)[..., None])
    scatter = weights.new_zeros(len(points), points.shape[2], points.shape[2])
    for part in residuals.split(SUMMED_ROWS, 1):
        columns = part.mT.contiguous()
        scatter += linalg.times_transposed(columns, columns)
    return scatter, weights.sum(1) - sizes.clamp(max=1).sum(1)


def _columns(x: Tensor, weights: Tensor, has_missing: bool) -> ColumnStatistics:
    """Without absurd rows, which would set the centre of any column that is mostly one value."""
    columns = column_statistics(Rows.of(x, weights, has_missing), False)
    points = (x - columns.centre.to(x.dtype)[:, None]) / columns.variance.sqrt().to(x.dtype)[
        :, None
    ]
    is_usual = _trust(points.nan_to_num_(0.0), weights) > FAR**-2
    if is_usual.all():
        return columns
    x = x.where(is_usual[..., None], 0.0)
    return column_statistics(Rows.of(x, weights * is_usual, has_missing), False)


def _trust(points: Tensor, weights: Tensor) -> Tensor:
    lengths = torch.linalg.vector_norm(points, dim=2).double()
    usual = _median(lengths, weights > 0).clamp(min=points.shape[2] ** 0.5 / FAR)
    return (FAR * usual / lengths).clamp(max=1).square()


def _quiet_floor(x: Tensor, weights: Tensor, centre: Tensor, variances: Tensor) -> Tensor:
    """The least variance (S, D) of columns in which few rows differ from the rest."""
    deviations = (x[:, : 2**12] - centre[:, None]) * (weights[:, : 2**12, None] > 0)
    squares = (deviations / variances.sqrt().to(x.dtype)[:, None]).square().clamp(max=1e6)
    active_rows = squares.sum(1).square() / squares.square().sum(1).clamp(min=1e-30)
    is_active = active_rows > 0
    typical = _median(variances, is_active | ~is_active.any(1, keepdim=True))
    return QUIET_SHARE * typical * torch.exp(-active_rows.double() / QUIET_ROWS)


def _median(values: Tensor, is_counted: Tensor) -> Tensor:
    """(S, 1), or NaN where none is counted."""
    return lower_median(values.where(is_counted, torch.nan), 1)
