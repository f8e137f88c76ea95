"""A first look at the data, from which the default prior and the working precision follow."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.core.records import Record
from torchbayes.core.special import TINY, weighted_quantiles
from torchbayes.data.copies import multiplicities
from torchbayes.data.grids import find_grid
from torchbayes.data.rows import Rows

#: The sample that columns are summarised on has at most so many rows,
SAMPLE_ROWS = 4096
#: and so many cells.
SAMPLE_CELLS = 2**19
QUARTERS = (0.25, 0.5, 0.75)
#: Cells this many interquartile ranges from the median do not count towards a column's variance.
FAR = 1e3
#: The least rounding variance, as a share of a column's variance.
FLOOR = 1e-12
#: The same for a column that copies others.
COPY_FLOOR = 1e-6
#: A column copies others if they leave less than this share of its variance.
EXACT_COPY = 1e-10
#: So few distinct rows, each repeated, show no grid. They are points,
POINTS = 4
#: each this share of a gap wide.
POINT_WIDTH = 0.03
#: The variance floor of a column that is mostly one value, as a share of its whole variance.
SPIKE_FLOOR = 0.5
#: A column is skewed if its mean lies this many standard deviations from its median,
SKEWED = 0.2
#: unless Sarle's bimodality coefficient is above this, as it is for two unequal clusters.
TWO_PEAKS = 0.8


@dataclass(eq=False)
class ColumnStatistics(Record):
    """Robust summaries of each column (B, D).

    Attributes:
        centre: the mean of the cells that are not far out.
        variance: their variance, never zero.
        quartiles: (B, D, 3).
        tied: whether values repeat often, or the column copies others.
        rounding: step^2 / 12 for values that lie on a grid, and never zero.
        constant: whether the column showed one value only.
        independence: the share of a column's variance that earlier columns do not explain.
    """

    centre: Tensor
    variance: Tensor
    quartiles: Tensor
    tied: Tensor
    rounding: Tensor
    constant: Tensor
    independence: Tensor


def column_statistics(
    rows: Rows, correlations: bool, floored: str | None = None
) -> ColumnStatistics:
    """Summarise a sample of the rows; ``correlations`` also looks for copied columns.

    ``floored`` gives a wide variance floor to columns that are "spiked", or also "skewed" ones.
    """
    sample = _sample(rows)
    x, weights = sample.load()
    is_weighted = sample.whole()[1] is not None
    columns = x.double().mT.contiguous()
    weights = torch.where(columns.isnan(), 0.0, weights[:, None])
    quartiles = weighted_quantiles(columns, weights, QUARTERS).nan_to_num(0.0, 0.0, 0.0)
    low, median, high = quartiles[..., None]
    far = (high > low) & ((columns - median).abs() > FAR * (high - low))
    weights = weights.masked_fill(far, 0)
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=TINY)
    deviations = torch.where(weights > 0, columns - median, 0.0)
    shift = (shares * deviations).sum(-1, keepdim=True)
    scaled = (deviations - shift) * shares.sqrt()
    centre = (median + shift)[..., 0]
    variance = scaled.square().sum(-1)
    constant = variance == 0
    variance = torch.where(constant, (1e-3 * centre).square().clamp(min=1e-6), variance)
    independence = torch.ones_like(variance)
    if correlations:
        unit = scaled / variance.sqrt()[..., None]
        correlation = unit @ unit.mT + torch.diag_embed(constant + 1e-12 * independence)
        independence = linalg.diagonal(linalg.cholesky(correlation)).square()
    floor = torch.where(independence < EXACT_COPY, COPY_FLOOR, FLOOR).masked_fill(constant, 1)
    counted = deviations.masked_fill(weights == 0, torch.nan)
    step, repeats, n_values = find_grid(counted, variance, weights if is_weighted else None)
    # Without ties the step is only a gap, which would blur the difference of two near twins.
    twins = ((independence < 1e-3) & (floor == FLOOR)).any(-1, keepdim=True)
    step = step.masked_fill(twins & (repeats < 0.02), 0)
    distinct = torch.full_like(step, POINTS + 1)
    few = (n_values <= POINTS).all(-1, keepdim=True)
    if (few & (step.square() > 1e-9 * variance)).any():  # only then can the rows be so few
        distinct = (multiplicities(x, weights.amax(1))[1] > 0).sum(-1, keepdim=True)
    points = (distinct <= POINTS) & (weights.sum(-1) >= 3 * distinct)
    step = torch.where(points, POINT_WIDTH * step, step)
    rounding = torch.maximum(step.square() / 12, floor * variance)
    if floored:
        spike = (shares * (deviations == 0)).sum(-1) > 0.5
        if floored == "skewed":
            standard = (deviations - shift) / variance.sqrt()[..., None]
            third, fourth = ((shares * standard**power).sum(-1) for power in (3, 4))
            one_peak = third.square() + 1 < TWO_PEAKS * fourth
            spike |= (shift[..., 0].square() > SKEWED**2 * variance) & one_peak
        rounding = torch.where(
            spike & ~points & (step.square() < variance),
            rounding.maximum(SPIKE_FLOOR * variance),
            rounding,
        )
    tied = (repeats > 0.02) | (floor > FLOOR)
    return ColumnStatistics(
        centre, variance, quartiles.movedim(0, -1), tied, rounding, constant, independence
    )


def column_quartiles(rows: Rows) -> Tensor:
    """The ``quartiles`` (B, D, 3) of :func:`column_statistics` alone."""
    x, weights = _sample(rows).whole()
    columns = x.double().mT.contiguous()
    quartiles = weighted_quantiles(columns, None if weights is None else weights[:, None], QUARTERS)
    return quartiles.nan_to_num(0.0, 0.0, 0.0).movedim(0, -1)


def _sample(rows: Rows) -> Rows:
    return rows.sample(max(min(SAMPLE_ROWS, SAMPLE_CELLS // rows.shape[-1]), 256))


def with_safe_precision(rows: Rows, columns: ColumnStatistics, largest: float) -> Rows:
    """The rows in float64, unless float32 products are accurate for data like these."""
    if rows.dtype == torch.float64:
        return rows
    delicate = (columns.independence < 1e-3) | (columns.variance < 1e-20)
    far_out = largest > FAR * (columns.centre.abs() + columns.variance.sqrt()).max()
    return rows.replace(dtype=torch.float64) if far_out or delicate.any() else rows
