"""The step of columns whose values lie on a grid, as rounded ones do."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core.special import ascending, weighted_quantiles

#: Fewer distinct values than this cannot show that a grid is uneven.
GRID_VALUES = 8


class Grid(NamedTuple):
    """What the gaps between each column's values (B, D) show.

    Attributes:
        step: a low quantile of the gaps between distinct values. That is the step of values on a
            grid, and next to nothing otherwise.
        repeats: the share of the values that repeat an earlier one.
        n_values: the number of distinct values.
    """

    step: Tensor
    repeats: Tensor
    n_values: Tensor


def find_grid(columns: Tensor, variance: Tensor, weights: Tensor | None) -> Grid:
    """For ``columns`` (B, D, N) with NaN where a cell does not count.

    The cells' ``weights`` count repeats, so a table of frequencies has the grid of its rows.
    """
    if columns.shape[-1] < 2:
        nothing = torch.zeros_like(variance)
        return Grid(nothing, nothing, nothing + 1)
    ordered, counts = (
        (ascending(columns), 1) if weights is None else _with_repeats(columns, weights)
    )
    gaps = ordered.diff(dim=-1)
    same = gaps < 1e-7 * variance.sqrt()[..., None]
    ties = same * counts
    gaps = gaps.masked_fill(same, torch.nan)
    n_gaps = (~gaps.isnan()).sum(-1)
    repeated = ties.sum(-1)
    step = ascending(gaps).gather(-1, n_gaps[..., None] // 10)[..., 0].nan_to_num(0.0)
    n_values = n_gaps + 1
    repeats = repeated / (n_values + repeated)
    is_grid = (repeats > 0.5) & (n_gaps >= GRID_VALUES)
    if is_grid.any():
        step = torch.where(is_grid, _uneven_step(gaps, ties, step), step)
    return Grid(step, repeats, n_values)


def _with_repeats(columns: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted cells, in which one more copy stands for all of a cell's repeats.

    Also returns how many cells each stands for, from the second on.
    """
    further = (weights.round() - 1).clamp(min=0)
    copies = columns.masked_fill(further == 0, torch.nan)
    ordered, order = torch.cat([columns, copies], -1).sort(stable=True)
    counts = torch.cat([torch.ones_like(further), further], -1)
    return ordered, counts.gather(-1, order[..., 1:])


def _uneven_step(gaps: Tensor, ties: Tensor, step: Tensor) -> Tensor:
    """The step where most rows' cells are no multiples of ``step``, as after a logarithm.

    ``gaps`` lie between neighbouring rows in sorted order. Where those are the same, the gap is NaN
    and ``ties`` counts the repeats. A step that is too fine lets single values pass for clusters,
    so it is the upper quartile of the widths of the tied rows' cells.
    """

    def last_gap(values: Tensor) -> Tensor:
        places = torch.arange(values.shape[-1], device=values.device) * ~values.isnan()
        return values.gather(-1, places.cummax(-1).values)

    below, above = last_gap(gaps), last_gap(gaps.flip(-1)).flip(-1)
    nearer, further = below.fmin(above), below.fmax(above)
    # A gap of over twice the other holds values that no row took.
    is_smooth = further < 2 * nearer
    widths = torch.where(is_smooth, further, nearer)
    multiples = widths / step[..., None]
    is_uneven = (multiples - multiples.round()).abs() > 0.1
    n_tied = ties.sum(-1)
    mostly_uneven = (is_uneven * ties).sum(-1) > n_tied / 4
    # Copies of rows that lie on no grid have random gaps, of which a third pass for smooth.
    mostly_uneven &= (is_smooth * ties).sum(-1) > 0.75 * n_tied
    upper = weighted_quantiles(widths.nan_to_num(0.0), ties, (0.75,))[0]
    return torch.where(mostly_uneven, upper.fmax(step), step)
