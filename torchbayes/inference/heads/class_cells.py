"""Each class's rows as a few cells, which are joined by Ward's cost as a stream's are."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import constants, linalg, ragged
from torchbayes.core.records import Record, concatenate
from torchbayes.core.special import TINY
from torchbayes.families import Statistics
from torchbayes.families.gaussian.shrinkage import moderated_variances

#: The most new rows of a class that are joined with its cells at a time.
ROWS_AT_A_TIME = 128
#: A cell of fewer rows would give them away.
FEWEST_ROWS = 4


@dataclass(eq=False)
class ClassCells(Record):
    """M cells for each of C classes. One with a count of 0 is free.

    Attributes:
        count: (C, M), the rows' faded weight.
        squares: (C, M), the sum of their squared weights.
        mean: (C, M, D).
        scatter: (C, M, D, D) about that mean, or None for wide rows.
    """

    count: Tensor
    squares: Tensor
    mean: Tensor
    scatter: Tensor | None

    @classmethod
    def of(cls, x: Tensor, weights: Tensor, squares: Tensor, has_scatter: bool) -> ClassCells:
        """A cell for each of the rows (..., D)."""
        return cls(weights, squares, x, x.new_zeros(*x.shape, x.shape[-1]) if has_scatter else None)

    def faded(self, factor: Tensor | float) -> ClassCells:
        scatter = None if self.scatter is None else self.scatter * factor
        return ClassCells(self.count * factor, self.squares * factor**2, self.mean, scatter)

    def joined(self, labels: Tensor, width: int) -> tuple[ClassCells, Tensor]:
        """The cells of these ``labels`` (C, M), and deviations (n, D) whose scatter that adds."""
        count = ragged.sums(self.count, labels, width)
        mean = ragged.means(self.mean, self.count, labels, width)
        has_moved = (self.count > 0) & (self.count < count.gather(1, labels))
        classes, cells = has_moved.nonzero().unbind(1)
        gaps = self.mean[classes, cells] - mean[classes, labels[classes, cells]]
        scatter = None
        if self.scatter is not None:
            scatter = Statistics(self.count, self.mean, self.scatter).grouped(labels, width).scatter
        joined = ClassCells(count, ragged.sums(self.squares, labels, width), mean, scatter)
        return joined, gaps * self.count[classes, cells, None].sqrt()

    def pooled(self) -> tuple[Tensor, Tensor]:
        """Each class's count (C,) and mean (C, D)."""
        count = self.count.sum(1)
        return count, ((self.count / count.clamp(min=TINY)[:, None])[:, None] @ self.mean)[:, 0]


def with_cells(
    cells: ClassCells, new: ClassCells, classes: Tensor, scales: Tensor
) -> tuple[ClassCells, Tensor]:
    """The ``cells`` after ``new`` ones (n,) have joined their ``classes``, and the deviations."""
    n_classes, width = cells.count.shape
    runs = ragged.Runs.of(classes, n_classes)
    cells, deviations = cells.map(Tensor.clone), [scales.new_zeros(0, len(scales))]
    for touched, places, is_row in ragged.blocks(runs.sizes):
        own = cells[touched]
        for part, is_there in zip(
            places.split(ROWS_AT_A_TIME), is_row.split(ROWS_AT_A_TIME, 1), strict=True
        ):
            added = new[runs.rows(touched, part)]
            added = added.replace(count=added.count * is_there, squares=added.squares * is_there)
            both = concatenate([own, added], 1)
            own, gaps = both.joined(
                ward_labels(both, scales, torch.full_like(touched, width)), width
            )
            deviations.append(gaps)
        cells.map(lambda whole, changed, rows=touched: whole.index_copy_(0, rows, changed), own)
    return cells, torch.cat(deviations)


def ward_labels(cells: ClassCells, scales: Tensor, most: Tensor, fewest_rows: float = 0) -> Tensor:
    """Labels (C, M) that leave each class at ``most`` (C,) cells, none with under ``fewest_rows``.

    In each round, the cheapest of the pairs that are each other's nearest are joined.
    """
    count, squares = cells.count, cells.squares
    slots = constants.slots(count.shape[1], count)
    points = (cells.mean - ragged.taken(cells.mean, count.argmax(1, keepdim=True))) * scales
    gram, labels = points @ points.mT, slots.expand_as(count)
    # This small term sets equal cells in pairs.
    ties = 1e-13 * (slots[:, None] ^ slots) + torch.diag_embed(torch.full_like(count[0], torch.inf))
    while True:
        is_live = count > 0
        excess = is_live.sum(1, keepdim=True) - most[:, None]
        is_small = (
            is_live & (count.square() < fewest_rows * squares) & (is_live.sum(1, keepdim=True) > 1)
        )
        if not ((excess > 0) | is_small).any():
            break
        norms, inverse = linalg.diagonal(gram), 1 / count
        costs = ((norms[..., None] + norms[:, None] - 2 * gram).relu() + ties) / (
            inverse[..., None] + inverse[:, None]
        )
        is_allowed = linalg.outer(is_live) & (
            (excess > 0)[..., None] | is_small[..., None] | is_small[:, None]
        )
        least, partner = costs.where(is_allowed, torch.inf).min(2)
        is_mutual = (partner.gather(1, partner) == slots) & least.isfinite()
        ranks = least.argsort(dim=1, stable=True).argsort(1)
        is_due = (ranks < excess) | (excess <= 0)
        is_joining = is_mutual & (partner < slots) & (is_due | is_due.gather(1, partner))
        targets = partner.where(is_joining, slots)
        joined = ragged.sums(count, targets, len(slots))
        shares = (count / joined.gather(1, targets).clamp(min=TINY))[..., None]
        gram = ragged.sums(
            shares * ragged.sums(shares * gram, targets, len(slots)).mT, targets, len(slots)
        )
        count, squares = joined, ragged.sums(squares, targets, len(slots))
        labels = targets.gather(1, labels)
    return (is_live.cumsum(1) - 1).clamp(min=0).gather(1, labels) * (cells.count > 0)


def variances(cells: ClassCells, squares: Tensor, freedom: Tensor, n_rows: Tensor) -> Tensor:
    """The columns' variances (D,) within the cells, from their summed ``squares`` there.

    Each is the column's whole variance times the share that lies within, and both are moderated.
    So units do not matter, and with no two rows in a cell all the shares are alike.
    """
    count, mean = cells.count.flatten(), cells.mean.flatten(0, 1)
    centre = count @ mean / count.sum()
    total = (squares + count @ (mean - centre).square()) * (n_rows / count.sum())
    whole = moderated_variances(total[None], n_rows[None] - 1, centre[None])[0]
    shares = (squares * (n_rows / count.sum()) / whole)[None]
    moderated = moderated_variances(shares, freedom[None], torch.full_like(shares, 1e3))[0]
    return whole * moderated.where(shares.any(), 1.0)
