"""Small cells that stand in for the fitted rows, and how far a new row lies from them.

A row's isolation is its mean distance to the nearest fitted rows. Of a cell only the count, the
mean c and the mean squared radius s are kept, and its rows count as sqrt(|x - c|^2 + s) away, which
is their root mean squared distance. The fitted rows' own isolations, each without the row itself,
calibrate that as in conformal prediction (Bates and others, 2023).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.partition import kmeans, labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.encoding import Encoding
from torchbayes.clustering.sizes import CHUNK_CELLS, LOW_DIMENSIONS, NEAREST
from torchbayes.core import linalg, products, repeatable
from torchbayes.core.records import Record
from torchbayes.core.selection import least_places
from torchbayes.core.special import lower_median
from torchbayes.data.rows import spans

#: A cell has at least so many distinct rows, so that it gives none away, unless its cluster is
#: smaller. It has more where there would be over this many cells.
CELL_ROWS = 5
MOST_CELLS = 256
#: Differences of coordinates that are held at a time, so that they stay in a processor's cache.
DIFFERENCE_CELLS = 2**17
#: The log odds of being an outlier for a typical row.
TYPICAL_LOG_ODDS = -8.0


class Nearest(NamedTuple):
    """The ``indices`` (N, k) of the cells that are nearest to each row, and its isolation.

    ``ranks`` (N, k) are 1 more than the fitted rows in all nearer cells.
    """

    indices: Tensor
    ranks: Tensor
    log_isolation: Tensor


@dataclass(eq=False)
class RowCells(Record):
    """The ``counts`` (M,), ``centres`` (M, F) and mean squared radii ``spreads`` (M,)."""

    counts: Tensor
    centres: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, coordinates: Tensor, owners: Tensor) -> RowCells:
        """From rows (n, F), in which NaN counts as 0, and the cell (n,) of each, or -1."""
        rows, owners = coordinates[owners >= 0].nan_to_num(0.0), owners[owners >= 0]
        centres = means_by_cell(rows, owners)
        spreads = means_by_cell((rows - centres[owners]).square().sum(1), owners)
        return cls(torch.bincount(owners), centres, spreads)

    def nearest(self, queries: Tensor, owners: Tensor | None = None) -> Nearest:
        """For rows (N, F), whose missing coordinates are left out; differentiable in them.

        Fitted rows come with the cells that are their ``owners`` (N,), and are left out of those.
        """
        is_present = ~queries.isnan()
        has_missing = not bool(is_present.all())
        origin = lower_median(self.centres[:64], 0)[0].double()
        centres, queries = self.centres - origin, (queries - origin).nan_to_num(0.0)
        with torch.autocast(centres.device.type, enabled=False):
            mask = is_present if has_missing else None
            listed = _search(queries.detach(), centres, self.spreads, mask)
            # The search's own distances are too rough for near rows, and pass no gradient.
            indices = listed[:, : NEAREST // int(self.counts.min()) + 3]
            parts = [centres.new_zeros(0, indices.shape[1])]
            for part in spans(
                len(queries), DIFFERENCE_CELLS // centres[: indices.shape[1]].numel()
            ):
                differences = centres[indices[part]] - queries[part, None]
                differences = differences * is_present[part, None] if has_missing else differences
                parts.append(torch.linalg.vecdot(differences, differences))
        squared, counts = torch.cat(parts) + self.spreads[indices], self.counts[indices]
        # A row that is a whole cell is no neighbour of its equal.
        is_own = squared <= 1e-20 if owners is None else indices == owners[:, None]
        others = counts - is_own.long()
        squared, order = (squared * counts / others.clamp(min=1)).sort(dim=1, stable=True)
        others = others.gather(1, order)
        taken = others.minimum((NEAREST - others.cumsum(1) + others).clamp(min=0)).double()
        isolation = ((squared + 1e-20).sqrt() * taken).sum(1) / taken.sum(1).clamp(min=1)
        counts = self.counts[listed]
        return Nearest(listed, counts.cumsum(1) - counts + 1, isolation.clamp(min=1e-10).log())


@dataclass(eq=False)
class Landmarks(Record):
    """All that is needed to judge new rows.

    Attributes:
        encoding: the coordinates of the ``cells``.
        is_informative: (D,), whether each column played a part.
        medians: (M,), the median log isolation in each cell's cluster.
        fences: (M,), the log isolation beyond which a row near this cell is an outlier.
        levels: (Q,), rising log isolations of fitted rows.
        tallies: (Q + 1,), how many fitted rows are at least as isolated as each, and then 0.
    """

    encoding: Encoding
    is_informative: Tensor
    cells: RowCells
    medians: Tensor
    fences: Tensor
    levels: Tensor
    tallies: Tensor

    def nearest(self, x: Tensor) -> Nearest:
        return self.cells.to(x.device).nearest(self.encoding.to(x.device)(x))

    def outlier_probability(self, nearest: Nearest) -> Tensor:
        closest = nearest.indices[:, 0]
        medians = self.medians.to(closest.device)[closest]
        fences = self.fences.to(closest.device)[closest]
        return torch.sigmoid(
            TYPICAL_LOG_ODDS * (fences - nearest.log_isolation) / (fences - medians)
        )

    def p_value(self, nearest: Nearest) -> Tensor:
        """The share of the rows, with the new one counted, that are at least as isolated."""
        device = nearest.indices.device
        # Equal isolations may differ in their last digits.
        places = torch.searchsorted(self.levels.to(device), nearest.log_isolation.detach() - 1e-6)
        return (self.tallies.to(device)[places] + 1).double() * self.least_p_value

    @property
    def least_p_value(self) -> float:
        return 1 / (float(self.tallies[0]) + 1)


def divide(values: Array, groups: Array) -> Array:
    """The cell (n,) of each point (n, F), by halving the ``groups`` (n,) while they have room.

    Cells that were fitted closely to their rows would flatter those, and spoil the calibration.
    """
    least = max(CELL_ROWS, -(-len(values) // MOST_CELLS))
    cells = groups
    while (is_large := np.bincount(cells)[cells] >= 2 * least).any():
        sides = np.zeros_like(cells)
        large = labelings.compact(cells[is_large])
        sides[is_large] = kmeans.halves(values[is_large], large, least, is_rough=True)
        cells = labelings.compact(2 * cells + sides)
    return cells


def means_by_cell(values: Tensor, owners: Tensor) -> Tensor:
    """The mean (M, ...) of the ``values`` (n, ...) of each cell's rows."""
    values, owners = values[owners >= 0], owners[owners >= 0]
    counts = torch.bincount(owners)
    sums = repeatable.index_add(values.new_zeros(len(counts), *values.shape[1:]), 0, owners, values)
    return sums / counts.view(-1, *[1] * (values.ndim - 1))


def _search(queries: Tensor, centres: Tensor, spreads: Tensor, is_present: Tensor | None) -> Tensor:
    """Cells (N, k), from the nearest. Only the coordinates that are present (N, F) count."""
    count = min(NEAREST + 1, len(centres))
    # Among few coordinates, tiny clusters far apart need all their digits.
    if products.are_exact() and centres.shape[1] > LOW_DIMENSIONS:
        least, most = centres.aminmax()
        centres = centres.float() if max(-float(least), float(most)) < 1e3 else centres
    squares, spreads = centres.square(), spreads.to(centres)
    queries = queries.clamp(-1e15, 1e15)  # so that no square overflows
    indices = [squares.new_zeros((0, count), dtype=torch.int64)]
    for part in spans(len(queries), CHUNK_CELLS // len(centres)):
        norms = squares.sum(1) if is_present is None else is_present[part].to(centres) @ squares.mT
        gaps = linalg.times_transposed(-2 * queries[part].to(centres), centres)
        indices.append(least_places(gaps.add_(norms + spreads), count))
    return torch.cat(indices)
