"""The nearest distribution with one peak to a column of numbers."""

from __future__ import annotations

import numpy as np

Array = np.ndarray
#: A column is described by the gaps between this many quantiles, with so many rows in each.
QUANTILES = 40
QUANTILE_ROWS = 5
#: The peak lies where so many neighbouring gaps are narrowest.
PEAK_GAPS = 7
#: The ranks' errors would bend closely correlated columns, so normal scores get this much noise.
RANK_NOISE = 0.07


def sorted_columns(columns: Array) -> Array:
    """Each column (n, F) in ascending order, with any valley in its density filled.

    A column of few values keeps them, as do the extreme rows of any column.
    """
    ordered = np.sort(columns, 0)
    size = len(ordered)
    n_gaps = min(QUANTILES, size // QUANTILE_ROWS)
    if n_gaps < 3:
        return ordered
    knots = np.linspace(0, size - 1, n_gaps + 1).round().astype(int)
    places = np.arange(size)
    inner = slice(knots[1], knots[-2])
    has_few_values = np.count_nonzero(np.diff(ordered, axis=0), 0) < QUANTILE_ROWS
    for index in np.flatnonzero(~has_few_values):
        column = ordered[:, index]
        quantiles = column[knots[1:-1]]
        filled = quantiles[0] + np.cumsum([0, *_one_peak(np.diff(quantiles))])
        column[inner] = np.interp(places[inner], knots[1:-1], filled)
    return ordered


def normal_scores(columns: Array) -> Array:
    """Each column (n, F) on the scale on which one peak would be normal. Its valleys stay."""
    from scipy.special import ndtri

    rng, size = np.random.default_rng(0), len(columns)
    places = []
    for column, smooth in zip(columns.T, sorted_columns(columns).T, strict=True):
        below, through = (np.searchsorted(smooth, column, side) for side in ("left", "right"))
        places.append(rng.uniform(below, through).clip(0.5, size - 0.5))
    return rng.normal(ndtri(np.stack(places, 1) / size), RANK_NOISE)


def departures(columns: Array) -> Array:
    """For each column (F,), the largest share of the rows that one peak would put elsewhere."""
    ordered = np.sort(columns, 0)
    filled = sorted_columns(columns)
    ranks = np.arange(len(columns))
    gaps = []
    for column, smooth in zip(ordered.T, filled.T, strict=True):
        below = np.searchsorted(smooth, column)
        through = np.searchsorted(smooth, column, "right")
        gaps.append(np.maximum(below - ranks, ranks - through).max())
    return np.array(gaps) / len(columns)


def _one_peak(gaps: Array) -> Array:
    """The nearest gaps that narrow to a peak and then widen (Grenander, 1956)."""
    from scipy.optimize import isotonic_regression

    padded = np.r_[[gaps[0]] * (PEAK_GAPS // 2), gaps, [gaps[-1]] * (PEAK_GAPS // 2)]
    peak = int(np.convolve(padded, np.ones(PEAK_GAPS), "valid").argmin()) + 1
    narrowing = isotonic_regression(gaps[:peak], increasing=False).x
    return np.r_[narrowing, isotonic_regression(gaps[peak:]).x] if peak < len(gaps) else narrowing
