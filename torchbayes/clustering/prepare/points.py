"""A sample's rows as the points that are partitioned: complete, free of ties, and not too wide."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.prepare import relevance, ties
from torchbayes.clustering.prepare.encoding import TableEncoding, within_fences
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import LOW_DIMENSIONS
from torchbayes.data.frames import Kinds
from torchbayes.data.projection import WIDE, Projection, principal_axes

Array = np.ndarray
#: Wider points are reduced to this many principal components.
COMPONENTS = 50
#: More numbers are as good as so few, if that many principal components hold this much variance.
FLAT_VARIANCE = 0.998
#: A column with a spike is blurred by this share of its spread, or the spike would be a cluster.
SPIKE_BLUR = 0.5
#: Events in under this share of the rows lie more than 2.5 standard deviations from the rest.
RARE_EVENTS = 0.2
#: Ten neighbourhoods.
FEW_VECTORS = 150
#: The nearest rows among which one with a missing number is looked for.
DONORS = 40


class Points(NamedTuple):
    """Points in random order. A row that is repeated becomes several.

    Attributes:
        columns: (n, C), from which :meth:`from_columns` makes the ``values`` (n, F).
        rows: (n,), the row of the sample that each point comes from.
        is_informative: (D,), whether each of the user's columns plays a part.
        categories: (C,), the category whose level each column stands for, or -1 for a number.
        measurements: (n, M), the numbers in which an empty gap says something of the rows. A flag,
            a rating or a column with a spike has gaps in any case.
        axes: (C, F), principal axes, if the columns are too many.
        are_components: whether the columns are principal components already.
        is_spherical: whether the values are scaled to length 1.
        with_lengths: for vectors whose lengths were taken away, makes points that keep them.
    """

    values: Array
    columns: Array
    rows: Array
    is_informative: Array
    categories: Array
    measurements: Array
    axes: Array | None = None
    are_components: bool = False
    is_spherical: bool = False
    with_lengths: Callable[[], Points] | None = None

    @property
    def has_categories(self) -> bool:
        return bool((self.categories >= 0).any())

    @property
    def is_categorical(self) -> bool:
        """Whether categories lead: there are some, and they have their full weight."""
        return self.has_categories and _category_weight(self.categories) == 1

    @property
    def is_low_dimensional(self) -> bool:
        """Whether they are few enough numbers for their density to be estimated well."""
        return self.values.shape[1] <= LOW_DIMENSIONS and not self.has_categories

    @property
    def has_true_gaps(self) -> bool:
        """Whether any empty gap between the values says something of the rows."""
        return self.are_components or self.measurements.shape == self.columns.shape

    @property
    def are_few_vectors(self) -> bool:
        """Whether they are so few that a class may have fewer points than each has neighbours."""
        return self.are_components and len(self.rows) <= FEW_VECTORS

    def from_columns(self, columns: Array) -> Array:
        values = columns if self.axes is None else columns @ self.axes
        return _unit_length(values) if self.is_spherical else values

    def among(self, kept: Array | slice) -> Points:
        names = "values", "columns", "rows", "measurements"
        return self._replace(**{name: getattr(self, name)[kept] for name in names})

    def stretched(self, stretch: Array) -> Points:
        """The same points under a further linear map (F, F)."""
        points = self._replace(axes=stretch if self.axes is None else self.axes @ stretch)
        return points._replace(values=points.from_columns(self.columns))

    def by_row(self, labels: Array) -> Array:
        """The label of each row of the sample, from the ``labels`` (..., n) of the points."""
        return labels[..., np.unique(self.rows, return_index=True)[1]]


def _category_weight(categories: Array) -> float:
    """The factor for the columns of levels: 1, or less where numbers outnumber the categories.

    At full weight no two neighbours differ in a lone category, so its levels cut every cluster.
    """
    n_numbers = (categories < 0).sum()
    n_categories = len(np.unique(categories[categories >= 0]))
    return 1.0 if n_numbers <= LOW_DIMENSIONS else min(n_categories / n_numbers, 1.0)


def table_points(sample: Sample, encoding: TableEncoding, kinds: Kinds | None) -> Points:
    """The informative columns of a table, in their own spreads."""
    rng = np.random.default_rng(0)
    rows = _repeated_rows(sample, rng)
    sources = encoding.columns.cpu().numpy()  # the user's column behind each encoded one
    is_number = encoding.levels.cpu().numpy() < 0
    with_gaps = encoding(within_fences(sample, kinds)).cpu().numpy()
    encoded = _fill_gaps(with_gaps, is_number)[rows]
    has_spike = np.zeros(len(sources), bool)
    encoded[:, is_number], has_spike[is_number] = ties.blur_columns(encoded[:, is_number], rng)

    cells = sample.x.cpu().double().numpy()[rows]
    is_category = ~np.isin(np.arange(cells.shape[1]), sources[is_number])
    is_informative = relevance.informative(cells, is_category, encoded[:, is_number])
    is_used = is_informative[sources] & (np.ptp(encoded, axis=0) > 0)
    is_used[0] |= not is_used.any()
    if is_used.sum() <= LOW_DIMENSIONS:  # among more features, a spike is no longer a cluster
        noise = rng.normal(size=(len(encoded), has_spike.sum()))
        encoded[:, has_spike] += SPIKE_BLUR * encoded[:, has_spike].std(0) * noise

    categories = np.where(is_number, -1, sources)[is_used]
    columns = encoded[:, is_used]
    if (categories >= 0).any():
        columns, categories = _with_rare_events_as_flags(
            columns, categories, cells, sources[is_used]
        )
    columns = _untied_and_weighted(columns, categories, rng)
    n_values = 1 + (np.diff(np.sort(cells, 0), axis=0) > 0).sum(0)[sources]
    is_measured = ((n_values > ties.SCALE_VALUES) & ~has_spike)[is_used]
    is_measured = np.flatnonzero(is_measured & (categories[: len(is_measured)] < 0))
    return _reduced(
        Points(columns, columns, rows, is_informative, categories, columns[:, is_measured])
    )


def _with_rare_events_as_flags(
    columns: Array, categories: Array, cells: Array, sources: Array
) -> tuple[Array, Array]:
    """A number that nearly always has one value becomes a category: that value, or another.

    In its own spreads the other values lie so far out that they would outweigh every category.
    """
    columns, categories = columns.copy(), categories.copy()
    for index in np.flatnonzero(categories < 0):
        own = cells[:, sources[index]]
        is_event = np.abs(own - np.nanmedian(own)) > 0
        if 0 < is_event.sum() < RARE_EVENTS * np.isfinite(own).sum():
            columns[:, index], categories[index] = is_event, sources[index]
            columns, categories = np.c_[columns, ~is_event], np.r_[categories, sources[index]]
    return columns, categories


def _untied_and_weighted(columns: Array, categories: Array, rng: np.random.Generator) -> Array:
    """The columns without equal rows, and with the levels of categories at their weight."""
    weights = np.where(categories < 0, 1, _category_weight(categories))
    weighted = ties.spread_repeats(columns, rng) * weights
    # On a line, scattering the steep end of a skewed column would leave a dip behind.
    is_low_dimensional = 1 < len(categories) <= LOW_DIMENSIONS and (categories < 0).all()
    return ties.spread_piles(weighted, rng) if is_low_dimensional else weighted


def _reduced(points: Points) -> Points:
    """The points on their principal axes, if they are too wide or all but lie in a plane."""
    columns = points.columns
    if columns.shape[1] <= COMPONENTS:
        flat_axes = None if points.has_categories else _flat_axes(columns)
        if flat_axes is None:
            return points
        return points._replace(values=columns @ flat_axes, axes=flat_axes)
    centred = torch.from_numpy(columns - columns.mean(0))[None]
    axes = principal_axes(centred, COMPONENTS)[0].double().numpy()
    values = columns @ axes
    if columns.shape[1] <= relevance.MOST_COLUMNS or points.has_categories:
        return points._replace(values=values, axes=axes)
    points = points._replace(columns=values, categories=np.full(COMPONENTS, -1))
    return points._replace(values=values, measurements=values, are_components=True)


def vector_points(sample: Sample, projection: Projection, dim: int) -> Points:
    """Vectors of ``dim`` features on their first principal components."""
    rng = np.random.default_rng(0)
    rows = _repeated_rows(sample, rng)
    z = projection.centred(sample.x[None].double())[0, :, :COMPONENTS].cpu().numpy()
    z = ties.spread_repeats(z[rows], rng)
    lengths = sample.x.double().norm(dim=1)
    has_lengths = sample.x.shape[1] == dim >= WIDE and lengths.std() > 0.01 * lengths.mean()

    def with_lengths() -> Points:
        return vector_points(sample, Projection.fit(sample.x, dim, COMPONENTS, False), dim)

    return Points(
        values=_unit_length(z) if projection.cosine else z,
        columns=z,
        rows=rows,
        is_informative=np.ones(dim, bool),
        categories=np.full(z.shape[1], -1),
        are_components=True,
        is_spherical=projection.cosine,
        with_lengths=with_lengths if projection.cosine and has_lengths else None,
        measurements=sample.x.cpu().numpy()[rows] if sample.x.shape[1] == dim else z,
    )


def _flat_axes(z: Array) -> Array | None:
    """The axes (C, 3) of a space that the points all but lie in, or None."""
    if z.shape[1] <= LOW_DIMENSIONS or len(z) <= 2 * z.shape[1]:
        return None
    variances, axes = np.linalg.eigh(np.cov(z.T))
    is_flat = variances[-LOW_DIMENSIONS:].sum() > FLAT_VARIANCE * variances.sum()
    return axes[:, -LOW_DIMENSIONS:] if is_flat else None


def _unit_length(z: Array) -> Array:
    return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), 1e-30)


def _repeated_rows(sample: Sample, rng: np.random.Generator) -> Array:
    rows = np.repeat(np.arange(len(sample.x)), sample.repeats.cpu().numpy())
    return rows if len(rows) == len(sample.x) else rng.permutation(rows)


def _fill_gaps(z: Array, is_number: Array) -> Array:
    """A missing number comes from the nearest row that has it, and a missing level is average."""
    is_present = ~np.isnan(z)
    z = np.nan_to_num(z)
    needy = np.flatnonzero(~is_present[:, is_number].all(1))
    if not len(needy):
        return z
    values = torch.from_numpy(z)
    present = torch.from_numpy(is_present).double()
    filled = z.copy()
    for part in np.array_split(needy, -(-len(needy) // 256)):
        needy_rows, has = values[part], present[part]
        squares = (
            needy_rows.square() @ present.mT + has @ values.square().mT - 2 * needy_rows @ values.mT
        )
        # A cell that the donor lacks counts as a typical difference, which is 2 in standard units.
        distances = squares + 2 * has @ (1 - present).mT
        donors = distances.topk(min(DONORS, len(z)), largest=False).indices.numpy()
        first_having = np.take_along_axis(donors, is_present[donors].argmax(1), 1)
        lent = np.take_along_axis(z, first_having, 0)
        filled[part] = np.where(is_present[part] | ~is_number, z[part], lent)
    return filled
