"""The sample of a fit, with what was learned about each row. A saved model leaves it out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.doubt import landmarks
from torchbayes.clustering.doubt.landmarks import Landmarks, RowCells, means_by_cell
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.encoding import Encoding, VectorEncoding
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import LOW_DIMENSIONS
from torchbayes.core.records import Record

#: A row is an outlier at even odds if its log isolation lies this many times as far above its
#: cluster's median as the upper quartile does. For normal values that is 3 standard deviations.
FENCE = 4.45
#: That distance is at least this, in case a cluster's rows are all but evenly spaced.
LEAST_SPREAD = 0.02
#: Directions cannot be far apart, so there it is enough to be more isolated than this share of
#: rows.
DIRECTION_QUANTILE = 0.99
#: The isolations that are kept, at ranks from the highest that grow by a constant factor.
LEVELS = 600


@dataclass(eq=False)
class Reference(Record):
    """One data set's sample of n rows.

    Attributes:
        encoding: the coordinates in which rows are compared.
        labels: (n,), the rows' clusters.
        cells: (n,), their cells, or -1 for outliers. In formats 3 and 4 it is None, and each row
            stands for itself.
        log_isolation: (n,).
        medians: (n,), the median log isolation of the row's cluster.
        fences: (n,), the log isolation beyond which a row near this one is an outlier.
        refits: (R, levels, n), the labels that each resample gave, and then its alternatives.
        structure: "apart", "touching", or "none" for a single population.
        is_informative: (D,), whether each column played a part.
    """

    sample: Sample
    encoding: Encoding
    labels: Tensor
    cells: Tensor | None
    log_isolation: Tensor
    medians: Tensor
    fences: Tensor
    refits: Tensor
    structure: str
    is_informative: Tensor

    @classmethod
    def of(
        cls,
        sample: Sample,
        encoding: Encoding,
        values: Array,
        labels: Array,
        refits: Array,
        structure: str,
        is_informative: Array,
    ) -> Reference:
        """The cells are cut among the ``values`` (n, F), which are the rows as points."""

        def placed(array: Array) -> Tensor:
            return torch.from_numpy(array).to(sample.x.device)

        coordinates = encoding(sample.x)

        def isolation_among(is_kept: Array) -> tuple[Tensor, Tensor]:
            owners = np.full(len(labels), -1)
            owners[is_kept] = landmarks.divide(values[is_kept], labelings.compact(labels[is_kept]))
            cells = placed(owners)
            return cells, RowCells.of(coordinates, cells).nearest(coordinates, cells).log_isolation

        cells, log_isolation = isolation_among(np.ones(len(labels), bool))
        medians, fences = _fences(log_isolation.cpu().numpy(), labels, encoding)
        # In a cell, an outlier would make itself look usual, and could be read off the mean.
        if not (is_inlier := log_isolation.cpu().numpy() <= fences).all():
            cells, log_isolation = isolation_among(is_inlier)
        return cls(
            sample=sample,
            encoding=encoding,
            labels=placed(labels),
            cells=cells,
            log_isolation=log_isolation,
            medians=placed(medians),
            fences=placed(fences),
            refits=placed(refits),
            structure=structure,
            is_informative=placed(is_informative),
        )

    @property
    def owners(self) -> Tensor:
        """The cell (n,) of each row."""
        alone = torch.arange(len(self.labels), device=self.labels.device)
        return alone if self.cells is None else self.cells

    @property
    def is_outlier(self) -> Tensor:
        return self.log_isolation > self.fences

    def in_cells(self) -> Reference:
        """The same, with cells of several rows if it had none."""
        if self.cells is not None:
            return self
        values = self.encoding(self.sample.x).nan_to_num(0.0).cpu().numpy()
        labels, refits, is_informative = (
            one.cpu().numpy() for one in (self.labels, self.refits, self.is_informative)
        )
        return self.of(
            self.sample, self.encoding, values, labels, refits, self.structure, is_informative
        )

    def landmarks(self) -> Landmarks:
        levels, order = self.log_isolation.sort(descending=True)
        tallies = self.sample.repeats[order].cumsum(0)
        cells = RowCells.of(self.encoding(self.sample.x), self.owners)
        if self.cells is not None and cells.centres.shape[1] > LOW_DIMENSIONS:
            cells = cells.replace(centres=cells.centres.float())
        if self.cells is not None:
            ranks = np.unique(np.geomspace(1, len(levels), LEVELS).round()).astype(int) - 1
            levels, tallies = levels[ranks], tallies[ranks]
        return Landmarks(
            encoding=self.encoding,
            is_informative=self.is_informative,
            cells=cells,
            medians=means_by_cell(self.medians, self.owners),
            fences=means_by_cell(self.fences, self.owners),
            levels=levels.flip(0),
            tallies=torch.nn.functional.pad(tallies.flip(0), (0, 1)),
        )


def _fences(log_isolation: Array, labels: Array, encoding: Encoding) -> tuple[Array, Array]:
    """For each row, its cluster's median log isolation, and where outliers begin."""
    medians = np.empty_like(log_isolation)
    spreads = np.empty_like(log_isolation)
    for cluster in np.unique(labels):
        inside = labels == cluster
        median, upper = np.quantile(log_isolation[inside], [0.5, 0.75])
        medians[inside] = median
        spreads[inside] = upper - median
    # A small cluster's own spread is too uncertain to be believed where it is narrow.
    spreads = np.maximum(spreads, max(np.quantile(log_isolation - medians, 0.75), LEAST_SPREAD))
    fences = medians + FENCE * spreads
    if isinstance(encoding, VectorEncoding) and encoding.cosine:
        fences = np.clip(np.quantile(log_isolation, DIRECTION_QUANTILE), medians + spreads, fences)
    return medians, fences
