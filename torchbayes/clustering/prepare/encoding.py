"""Rows as coordinates in which distances mean something, for the fitted rows and for new ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import ISLAND_POINTS
from torchbayes.core.records import Record
from torchbayes.data.frames import Kinds
from torchbayes.data.projection import WIDE, Projection, unit_length

#: A column more skewed than this is compressed, or its long tail would be all that is seen.
MOST_SKEW = 2.0
#: Compressions to try, from the mildest: the standard deviations beyond which they are logarithmic.
KNEES = (4, 2, 1, 0.5, 0.25, 0.12, 0.06, 0.03)
#: In a column with zeros or negative values, the logarithm turns linear below this quantile. If
#: that is not positive either, none is taken.
LOGARITHM_KNEE = 0.05
#: A logarithm is taken if it shows two groups that gain so many nats a row over any rival.
LOGARITHM_GAIN = 0.15
#: A number is absurd if it lies beyond the range of all but this share at either end,
TAIL_SHARE = 0.01
#: by this many times that range.
FENCE_RANGES = 1.0
#: Beside categories a number has this spread, so that it weighs as much as one of many levels.
MIXED_SPREAD = 0.7


class Encoding(Record):
    """A map from rows (N, D) to coordinates (N, F), differentiable, with NaN where one is
    missing.
    """

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass(eq=False)
class TableEncoding(Encoding):
    """Standardised numbers, and a 0 or 1 for each level of a category. All fields are (F,).

    Attributes:
        columns: the column that each coordinate comes from.
        levels: the level that it stands for, or -1 for a number.
        origins: the value from which a number is measured.
        knees: a number is compressed by asinh(number / knee); 0 leaves it as it is.
        centres: its mean after that.
        spreads: what it is then divided by.
    """

    columns: Tensor
    levels: Tensor
    origins: Tensor
    knees: Tensor
    centres: Tensor
    spreads: Tensor

    @classmethod
    def fit(cls, sample: Sample, kinds: Kinds | None) -> TableEncoding:
        x = within_fences(sample, kinds).repeat_interleave(sample.repeats, 0).cpu().numpy()
        columns, levels = np.array(layout(x.shape[1], kinds)).T
        is_number = levels < 0
        origins = np.zeros(len(columns))
        knees = np.zeros(len(columns))
        origins[is_number], knees[is_number] = _compressions(x[:, columns[is_number]])
        fields = columns, levels, origins, knees, np.zeros(len(columns)), np.ones(len(columns))
        encoding = cls(*map(torch.from_numpy, map(np.ascontiguousarray, fields)))
        centres, spreads = _moments(encoding(torch.from_numpy(x)).numpy())
        spreads = spreads if is_number.all() else np.where(is_number, spreads / MIXED_SPREAD, 1)
        standard = encoding.replace(
            centres=torch.from_numpy(centres), spreads=torch.from_numpy(spreads)
        )
        return standard.to(sample.x.device)

    def __call__(self, x: Tensor) -> Tensor:
        cells = x.double()[:, self.columns]
        is_missing = cells.isnan()
        cells = cells.masked_fill(is_missing, 0) - self.origins
        is_compressed = self.knees > 0
        numbers = cells
        if is_compressed.any():
            numbers = torch.where(
                is_compressed, (cells / self.knees.where(is_compressed, 1)).asinh(), cells
            )
        values = torch.where(self.levels < 0, numbers, (cells == self.levels).double())
        return ((values - self.centres) / self.spreads).masked_fill(is_missing, torch.nan)


@dataclass(eq=False)
class VectorEncoding(Encoding):
    """Vectors as they are, or at length 1 if ``cosine``. Sparse ones need a ``projection``."""

    cosine: bool
    projection: Projection | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if self.projection is not None:
            return self.projection(x[None].double())[0]
        return unit_length(x.double()) if self.cosine else x.double()


def within_fences(sample: Sample, kinds: Kinds | None) -> Tensor:
    """The sample's rows, with absurd numbers drawn in so that they do not set a column's scale."""
    x = sample.x.double()
    ordered = np.sort(x.cpu().numpy(), 0)
    last = np.maximum((~np.isnan(ordered)).sum(0, keepdims=True) - 1, 0)
    skipped = np.minimum(np.ceil(TAIL_SHARE * last).astype(int), last // 4)
    low, high = (np.take_along_axis(ordered, place, 0)[0] for place in (skipped, last - skipped))
    is_number = np.array([not isinstance(kind, list) for kind in kinds or ["number"] * len(low)])
    reach = np.where(is_number & (high > low), FENCE_RANGES * (high - low), np.inf)
    fences = (torch.from_numpy(np.nan_to_num(end)).to(x) for end in (low - reach, high + reach))
    inside = x.clamp(*fences)
    if x.shape[1] >= WIDE:
        return inside
    # Among few columns, a long tail that piled up at the fence would be a cluster.
    return inside + (x - inside) / (1 + (x - inside).abs() / torch.from_numpy(reach).to(x))


def layout(dim: int, kinds: Kinds | None) -> list[tuple[int, int]]:
    """Each coordinate's column, and its level or -1."""
    return [
        (column, level)
        for column, kind in enumerate(kinds or ["number"] * dim)
        for level in (range(len(kind)) if isinstance(kind, list) else [-1])
    ]


def _compressions(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's origin, and the widest knee that brings its skewness within bounds, or 0."""
    origins, spreads = _moments(numbers)
    skews = _skewness(numbers)
    knees = np.zeros_like(origins)
    for index in np.flatnonzero(np.abs(skews) > MOST_SKEW):
        column = numbers[:, index][~np.isnan(numbers[:, index])]
        origins[index] = np.quantile(column, 0.01 if skews[index] > 0 else 0.99)
        offers = spreads[index] * np.array(KNEES)
        left = _skewness(np.arcsinh((column - origins[index])[:, None] / offers))
        is_enough = left * np.sign(skews[index]) <= MOST_SKEW
        knees[index] = offers[is_enough.argmax() if is_enough.any() else -1]
    for index in np.flatnonzero(skews > 0):
        column = numbers[:, index][~np.isnan(numbers[:, index])]
        if knee := _logarithmic_knee(column):
            origins[index], knees[index] = 0, knee
    return origins, knees


def _logarithmic_knee(column: np.ndarray) -> float:
    """The knee of a logarithm under which the column's groups are clearer, or else 0.

    They are so if they are then alike in width, as they are on a multiplicative scale.
    """
    ordered = np.sort(column)
    knee = ordered[0] if ordered[0] > 0 else ordered[int(LOGARITHM_KNEE * len(ordered))]
    if knee <= 0 or len(ordered) < 2 * ISLAND_POINTS:
        return 0.0
    jacobian = -np.log(np.hypot(ordered, knee)).mean()
    as_one, as_two = _fits_of_groups(np.arcsinh(ordered / knee))
    rival = max(as_one + jacobian, *_fits_of_groups(ordered))
    return float(knee) if as_two + jacobian > rival + LOGARITHM_GAIN else 0.0


def _fits_of_groups(ordered: np.ndarray) -> tuple[float, float]:
    """The log likelihood a row, but for a constant, of one normal and of two of equal width."""
    centred = ordered - ordered.mean()
    variance = max(np.square(centred).mean(), 1e-300)
    shares = np.arange(1, len(ordered)) / len(ordered)
    between = np.square(centred.cumsum()[:-1] / len(ordered)) / (shares * (1 - shares))
    entropies = -shares * np.log(shares) - (1 - shares) * np.log1p(-shares)
    two = -np.log(np.maximum(variance - between, 1e-12 * variance)) / 2 - entropies
    return -np.log(variance) / 2, two.max()


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations that skip NaN. A constant column has a deviation of 1."""
    is_present = ~np.isnan(values)
    count = np.maximum(is_present.sum(0), 1)
    means = np.where(is_present, values, 0).sum(0) / count
    spreads = np.sqrt(np.square(np.where(is_present, values - means, 0)).sum(0) / count)
    return means, np.where(spreads > 1e-13 * np.abs(means), spreads, 1.0)


def _skewness(values: np.ndarray) -> np.ndarray:
    means, spreads = _moments(values)
    standard = np.nan_to_num((values - means) / spreads)
    return (standard * standard * standard).sum(0) / np.maximum((~np.isnan(values)).sum(0), 1)
