"""Which columns of a table can tell clusters apart.

Clusters make their columns depend on one another, or give one of them several peaks. A column that
shows neither can only blur the distances. No partition is consulted, so leaving such columns out
cannot make clusters where there were none.
"""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition.islands import WIDE_GAP
from torchbayes.clustering.prepare import unimodal
from torchbayes.clustering.sizes import ISLAND_POINTS, LOW_DIMENSIONS

Array = np.ndarray
#: The chance that a column of pure noise is kept for depending on some other.
FALSE_KEEP = 0.05
#: The same for a category among more numbers. If kept, its levels would cut every cluster.
FALSE_KEEP_OF_CATEGORY = 0.001
#: Numbers are cut into this many bins of equal size, and categories into at most twice as many.
BINS = 4
#: Of columns with one peak, hardly any depart from it by this share, over the root of the rows.
PEAK_LIMIT = 1.6
#: With more columns than this, principal components do the job better.
MOST_COLUMNS = 256


def informative(x: Array, is_category: Array, standard: Array) -> Array:
    """Which columns (D,) of rows ``x`` (n, D) to use; ``standard`` holds their numbers' scores."""
    size, dim = x.shape
    if dim == 1 or dim > MOST_COLUMNS or size < BINS**2:
        return np.ones(dim, bool)
    from scipy.special import ndtri

    is_number = ~is_category
    association = _associations(x, is_category)
    by_correlation = np.abs(standard.T @ standard) / np.maximum(standard.std(0), 1e-9) ** 2
    # Correlation also sees a small cluster far out, which hardly moves a bin's count.
    pairs = np.ix_(is_number, is_number)
    scores = association.copy()
    scores[pairs] = np.maximum(association[pairs], by_correlation / np.sqrt(size))
    np.fill_diagonal(scores, 0)
    is_lone_category = is_category & (is_category.sum() < is_number.sum())
    limit = -ndtri(np.where(is_lone_category, FALSE_KEEP_OF_CATEGORY, FALSE_KEEP) / (4 * dim))
    is_kept = (scores.max(1) > limit) | (association.sum(1) / np.sqrt(dim - 1) > limit)

    doubtful = np.flatnonzero(is_number & ~is_kept)
    if is_number.sum() <= LOW_DIMENSIONS:
        is_kept |= is_number
    elif len(doubtful):
        departures = unimodal.departures(standard[:, np.cumsum(is_number)[doubtful] - 1])
        has_island = np.array([_has_island(x[:, column]) for column in doubtful])
        is_kept[doubtful] = (departures > PEAK_LIMIT / np.sqrt(size)) | has_island
    if is_kept.any():
        return is_kept
    return is_number if is_number.any() else np.ones(dim, bool)


def _has_island(column: Array) -> bool:
    """Whether a wide gap parts a group of values from the rest. It may be too small for a peak."""
    values = np.sort(column[~np.isnan(column)])
    gaps = np.diff(values)[ISLAND_POINTS - 1 : -(ISLAND_POINTS - 1)]
    if not len(gaps):
        return False
    sides = np.split(values, [gaps.argmax() + ISLAND_POINTS])
    spreads = [side.std() for side in sides]
    return bool(min(spreads) > 0 and gaps.max() > WIDE_GAP * sum(spreads))


def _associations(x: Array, is_category: Array) -> Array:
    """(D, D): Pearson's chi-squared of each two binned columns, as a standard normal score."""
    codes = np.stack([_bins(*pair) for pair in zip(x.T, is_category, strict=True)], 1)
    widths = codes.max(0) + 1
    starts = np.cumsum(widths) - widths
    indicators = np.zeros((len(x), widths.sum()), np.float32)
    np.put_along_axis(indicators, codes + starts, 1, 1)
    counts = indicators.sum(0, dtype=float)
    expected = np.outer(counts, counts) / len(x)
    # One row is added to each expectation, or a cell that is all but empty could rule the sum.
    terms = np.square(indicators.T @ indicators - expected) / (expected + 1)
    statistics = np.add.reduceat(np.add.reduceat(terms, starts, 0), starts, 1)
    freedom = np.outer(widths - 1, widths - 1)
    variance = 2 / (9 * np.maximum(freedom, 1))  # Wilson and Hilferty (1931)
    scores = (np.cbrt(statistics / np.maximum(freedom, 1)) - 1 + variance) / np.sqrt(variance)
    scores[freedom == 0] = 0
    np.fill_diagonal(scores, 0)
    return scores


def _bins(column: Array, is_category: bool) -> Array:
    """Codes from 0 without gaps. Missing cells have a bin of their own."""
    is_missing = np.isnan(column)
    present = np.sort(column[~is_missing])
    if is_category:
        codes = np.nan_to_num(column).astype(int)
        places = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
        codes = np.minimum(places, 2 * BINS - 1)[codes]
    else:
        middle_ranks = np.searchsorted(present, column) + np.searchsorted(present, column, "right")
        codes = middle_ranks * BINS // max(2 * len(present), 1)
    codes = np.where(is_missing, 2 * BINS, codes)
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
