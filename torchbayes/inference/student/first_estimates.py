"""Where EM starts. Each function gives several starts, of which the likeliest is kept."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core.records import concatenate
from torchbayes.data.columns import ColumnStatistics, column_quartiles, column_statistics
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.families.defaults import COVARIANCES, default_prior
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.inference import starts, student_em
from torchbayes.inference.priors import require_room
from torchbayes.inference.student import em
from torchbayes.inference.student.expectation import Estimate, Problem, residuals

#: The interquartile range of a standard normal.
NORMAL_IQR = 1.349
#: A scale's variance stays above this share of the column's,
FLOOR = 1e-12
#: and a regression's noise above this share of the response's.
NOISE_FLOOR = 1e-20
#: Up to this many rows the likelihood often has several maxima, so several starts are tried.
FEW_ROWS = 200
#: The rows on which a regression's starts are compared.
START_ROWS = 4096

#: R * B estimates, the scale's floor (B, 1, D), and the rows to compare the estimates on.
Starts = tuple[Estimate, Tensor, Rows]


def for_distribution(data: Data) -> Starts:
    """The median and the quartiles' spread; on few rows, also heavier and lighter tails."""
    require_room(data, 3, False)
    low, median, high = column_quartiles(data.rows).unbind(-1)
    variance = ((high - low) / NORMAL_IQR).square()
    if not (variance > 0).all():
        variance = robust_variance(data.column_statistics(True))
    estimates = [single(median, torch.diag_embed(variance), 4.0)]
    if data.rows.size <= FEW_ROWS:
        columns = data.column_statistics(True)
        estimates.append(single(median, torch.diag_embed(variance / 9), 0.7))
        estimates.append(
            single(columns.centre, torch.diag_embed(columns.variance), student_em.MOST_DF)
        )
    return concatenate(estimates), FLOOR * variance[:, None], data.rows


def for_regression(data: Data) -> Starts:
    """Least squares with light tails, and with heavy ones; and a flat line with heavy ones."""
    require_room(data, 3, False)
    columns = data.column_statistics(True)
    subsample = data.rows.sample(max(START_ROWS, 20 * data.rows.shape[-1]))
    variance = robust_variance(columns)[:, -1:, None]
    level = torch.nn.functional.pad(columns.quartiles[:, -1:, 1], (data.rows.shape[-1] - 1, 0))
    flat = single(level, variance, 1.0)
    floor = NOISE_FLOOR * variance
    normal = Problem("normal", regression=True)
    squares = em.advance(em.init(flat, floor, subsample, normal), subsample, normal).estimate
    x, weights = subsample.load()
    errors = column_statistics(
        Rows.of(residuals(squares.loc[:, 0], x.double())[..., None], weights), False
    )
    heavy = single(squares.loc[:, 0], robust_variance(errors)[..., None], 4.0)
    light = squares.replace(df=torch.full_like(squares.df, student_em.MOST_DF))
    return concatenate([heavy, flat, light]), floor, subsample


def for_mixture(
    data: Data, rows: Rows, width: int, covariance: str, generator: Generator
) -> Starts:
    """Rough clusterings of the ``rows`` into ``width`` components."""
    diagonal = COVARIANCES[covariance].diagonal
    sets, _, dim = data.rows.shape
    require_room(data, width * (1 + starts.SEEDINGS), diagonal)
    columns = data.column_statistics(diagonal)
    columns = columns.replace(centre=columns.quartiles[..., 1], variance=robust_variance(columns))
    subsample = rows.sample(starts.sample_size(width, dim))
    prior = default_prior(columns, covariance)
    rough = starts.candidates(subsample, columns, prior, True, width, generator)
    owners = torch.arange(sets, device=subsample.device).repeat(len(rough.count) // sets)
    # Only a tied covariance needs learning here: no other follows its own rows.
    adapted = prior[owners].adapted(rough) if covariance == "tied" else prior[owners]
    components = adapted.posterior(rough).expected()
    assert isinstance(components, Elliptical) and isinstance(rough, Statistics)
    scale = components.whiten**-2 if diagonal else components.moments()[1]
    log_weights = (rough.count + 0.5).log().log_softmax(-1)
    df = torch.full_like(rough.count, 4.0)
    loc = torch.where(rough.count[..., None] > 0, rough.mean, columns.centre[owners, None])
    floor = torch.where(columns.tied, columns.rounding, FLOOR * columns.variance)
    if covariance == "spherical":
        floor = floor.mean(-1, keepdim=True).expand_as(floor)
    return Estimate(log_weights, loc, scale, df, df < 0), floor[:, None], subsample


def robust_variance(columns: ColumnStatistics) -> Tensor:
    """Each column's squared spread (B, D), from its quartiles wherever they differ."""
    square = ((columns.quartiles[..., 2] - columns.quartiles[..., 0]) / NORMAL_IQR).square()
    return torch.where(square > 0, square, columns.variance)


def single(loc: Tensor, scale: Tensor, df: float) -> Estimate:
    """One component for each data set, from ``loc`` (B, P) and ``scale`` (B, D, D)."""
    zeros = torch.zeros_like(loc[:, :1])
    return Estimate(zeros, loc[:, None], scale[:, None], zeros + df, zeros.bool())
