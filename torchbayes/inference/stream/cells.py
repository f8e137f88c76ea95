"""The small cells that a stream keeps in place of its rows, as in BIRCH (Zhang and others, 1996).

A cluster is a union of cells, so its statistics follow exactly from theirs, however they are
grouped. Nothing here waits for the host.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.ops.chunked import one_hot
from torchbayes.core import constants, ragged
from torchbayes.core.records import Record, trailing
from torchbayes.core.special import TINY
from torchbayes.data.projection import WIDE
from torchbayes.families import Family, Product, Statistics, Summary, defaults

#: The label of a cell that belongs to no cluster.
STRAY = -1
#: One in so many cells is set free by each search, for the rows that come after it.
TURNOVER = 4
#: So many rows of a step may found cells beyond its quota, if they fit none of their cluster's.
URGENT = 4
#: A cell of fewer rows would give them away.
FEWEST_ROWS = 8
#: So would one whose rows are copies: they lie within this squared distance of their mean.
COPY_DISTANCE = 1e-9
#: A point mass has more than so many copies, and than this share of the rows.
MASS_COPIES, MASS_SHARE = 8, 0.01
#: It exceeds any distance within a cluster.
FAR = 1e18


@dataclass(eq=False)
class Cells(Record):
    """C cells for each of S streams. One with a count of 0 is free.

    Attributes:
        labels: (S, C), each cell's cluster.
        count: (S, C), its rows' faded weight.
        squares: (S, C), the sum of their squared weights.
        points: (S, C, F), their mean features, about the ``origin`` (S, 1, F).
        scales: (S, 1, F), by which the features are multiplied for a distance.
        spread: (S, C), the rows' summed squared distances from that mean.
        within: the features' scatter within all the cells: (S, F), or (S, F, F) for wide rows.
        statistics: (S, C) of the family, or None for wide rows.
    """

    labels: Tensor
    count: Tensor
    squares: Tensor
    points: Tensor
    origin: Tensor
    scales: Tensor
    spread: Tensor
    within: Tensor
    statistics: Summary | None

    @classmethod
    def empty(cls, prior: Family, origin: Tensor, size: int) -> Cells:
        sets, _, dim = origin.shape
        zeros = origin.new_zeros(sets, size)
        within = origin.new_zeros((sets, dim, dim) if prior.is_wide else (sets, dim))
        statistics = None if prior.is_wide else prior.empty((sets, size))
        points, scales = origin.new_zeros(sets, size, dim), torch.ones_like(origin)
        return cls(zeros.long(), zeros, zeros, points, origin, scales, zeros, within, statistics)

    @property
    def size(self) -> int:
        return self.count.shape[1]

    @property
    def are_copies(self) -> Tensor:
        """Whether (S, C) a cell holds one row, however often."""
        return self.spread <= COPY_DISTANCE * self.count

    @property
    def are_masses(self) -> Tensor:
        """Whether (S, C) a cell is one very frequent row, such as an empty text's embedding."""
        least = (MASS_SHARE * self.count.sum(1, keepdim=True)).clamp(min=MASS_COPIES)
        return self.are_copies & (self.count > least)

    def faded(self, factor: Tensor) -> Cells:
        """With every row's weight multiplied by ``factor`` (S, 1)."""
        return self.replace(
            count=self.count * factor,
            squares=self.squares * factor.square(),
            spread=self.spread * factor,
            within=self.within * trailing(factor, self.within.ndim),
            statistics=self.statistics and self.statistics.scaled(factor),
        )

    def scatter(self, first: Tensor, second: Tensor) -> Tensor:
        """``within``, with the summed products of two sets of deviations (S, N, F)."""
        if self.within.ndim == 2:
            return self.within + torch.linalg.vecdot(first, second, dim=1)
        return torch.baddbmm(self.within, first.mT, second)

    def joined(self, targets: Tensor) -> Cells:
        """Each cell moved into cell ``targets`` (S, C), whose label stays. -1 drops a cell."""
        is_kept, places = targets >= 0, targets.clamp(min=0)
        count = self.count * is_kept
        points = ragged.means(self.points, count, places, self.size)
        gaps = self.points - ragged.taken(points, places)
        spread = self.spread * is_kept + count * (gaps * self.scales).square().sum(-1)
        totals = ragged.sums(
            torch.stack([count, self.squares * is_kept, spread], -1), places, self.size
        )
        return self.replace(
            count=totals[..., 0],
            squares=totals[..., 1],
            spread=totals[..., 2],
            points=points,
            within=self.scatter(gaps * count[..., None], gaps),
            statistics=self.statistics and grouped(self.statistics, targets, self.size),
        )

    def without_rows(self) -> Cells:
        """The cells that may be saved. Each cluster keeps its statistics.

        A cell that would give its rows away joins the nearest one of its cluster that would not, or
        else the largest. A stray one is dropped.
        """
        is_safe = (self.count.square() >= FEWEST_ROWS * self.squares) & ~self.are_copies
        scaled = self.points * self.scales
        costs = torch.where(
            is_safe[:, None], torch.cdist(scaled, scaled), FAR / (1 + self.count[:, None])
        )
        is_barred = (self.labels[..., None] != self.labels[:, None]) | (self.count == 0)[:, None]
        nearest = costs.masked_fill(is_barred, torch.inf).argmin(2)
        nearest = nearest.masked_fill(self.labels == STRAY, -1)
        cells = self.joined(torch.where(is_safe, constants.slots(self.size, nearest), nearest))
        # The origin is the mean of the first batch, which may have been one row.
        shares = cells.count / cells.count.sum(1, keepdim=True).clamp(min=TINY)
        shift = shares[:, None] @ cells.points
        points = (cells.points - shift) * (cells.count > 0)[..., None]
        return cells.replace(origin=cells.origin + shift, points=points)


def features(prior: Family, x: Tensor) -> Tensor:
    """Complete rows (S, N, D) as points (S, N, F), the same whatever the prior has learned."""
    if prior.is_wide or has_moments(prior):
        return x
    return defaults.without_rounding(prior).features(x, torch.ones_like(x[:, :1]))[0].double()


def rounding(prior: Family, sets: int) -> Tensor:
    """The variance (S, F) that the grid of each of those features leaves open, or else 0."""
    if isinstance(prior, Product):
        return torch.cat([rounding(block, sets) for block in prior.blocks], 1)
    zeros = torch.zeros_like(prior.mean).expand(sets, 1, -1)
    if prior.is_wide or has_moments(prior):
        return (zeros + vars(prior).get("rounding", 0.0))[:, 0]
    return prior.features(zeros[:, :0], zeros + 1)[1][:, 0]


def has_moments(prior: Family) -> bool:
    """Whether its statistics are a count, a mean and a scatter."""
    return type(prior).summarise is Family.summarise


def grouped(statistics: Summary, labels: Tensor, width: int) -> Summary:
    """Statistics (S, width) from those (S, N) with these ``labels``. -1 leaves one out."""
    return statistics.grouped(labels.masked_fill(labels < 0, width), width + 1)[:, :width]


def summarise(prior: Family, x: Tensor, weights: Tensor, labels: Tensor, width: int) -> Summary:
    """The statistics (S, width) of rows (S, N, D) with ``labels`` from 0 on."""
    if has_moments(prior):
        return Statistics.of_labelled(x, weights, labels, width, prior.diagonal)
    return prior.summarise(x, one_hot(labels, width, weights, x.dtype))


def place(
    cells: Cells, points: Tensor, weights: Tensor, labels: Tensor, quota: int
) -> tuple[Cells, Tensor]:
    """Each row's cell (S, N), and the cells with any that the rows found, as yet empty.

    A row joins the nearest cell of its cluster. Those that lie furthest from one found new cells:
    the ``quota``, or all while many cells are free.
    """
    # Among wide rows, a cluster's centre is nearer to each of them than any other row is. So a
    # repeated row there must be kept apart, or it would never be found.
    is_wide = cells.within.ndim == 3
    if is_wide:
        direction = constants.steps(1, 1, points.shape[2], points).sin()[:, None] * cells.scales.mT
        keys, cell_keys = points @ direction, (cells.points @ direction).mT
        is_copy = ((keys - cell_keys).abs() < COPY_DISTANCE) & (
            cells.are_copies & (cells.count > 0)
        )[:, None]
        is_twin = (keys == keys.mT) & (weights > 0)[:, None]
        is_repeated = is_twin.sum(2) > 2
    # Among many features float32 is twice as fast, and its errors are small beside any distance.
    dtype = torch.float32 if points.shape[2] >= WIDE else torch.float64
    points, is_free = (points * cells.scales).to(dtype), cells.count == 0
    norms = torch.linalg.vector_norm(points, dim=2, keepdim=True).square()

    far = constants.listed((2 * FAR,), points)

    def costs_of(centres: Tensor, owners: Tensor, is_barred: Tensor) -> Tensor:
        squares = (
            torch.linalg.vector_norm(centres, dim=2).square().masked_fill(is_barred, torch.inf)
        )
        costs = torch.baddbmm(norms + squares[:, None], points, centres.mT, alpha=-2)
        return torch.where(
            labels[..., None] == owners[:, None], costs, torch.add(far, costs, alpha=FAR)
        )

    centres = cells.points.to(dtype) * cells.scales.to(dtype)
    owners = cells.labels
    if is_wide:  # no other row is to join a repeated one
        owners = owners.masked_fill(cells.are_copies & (cells.count > 2), STRAY - 1)
    costs, places = costs_of(centres, owners, is_free).min(2)
    if is_wide:
        has_cell, own_cell = is_copy.max(2)
        costs = costs.masked_fill(is_repeated, FAR).masked_fill(has_cell, 0)
        places = own_cell.where(has_cell, places)
    n_seeds = min(points.shape[1], cells.size // 2)
    worst, seeds = costs.masked_fill(weights == 0, 0).topk(n_seeds)
    n_free, ranks = is_free.sum(1, keepdim=True), constants.slots(n_seeds, seeds)
    allowed = (n_free - cells.size // TURNOVER).clamp(min=quota) + URGENT * (worst >= FAR)
    is_founding = (ranks < allowed.minimum(n_free)) & (worst > COPY_DISTANCE)

    slots = is_free.argsort(dim=1, descending=True, stable=True)[:, :n_seeds]
    centres, owners = ragged.taken(points, seeds), labels.gather(1, seeds)
    new_costs = costs_of(centres, owners, ~is_founding)
    if is_wide:
        is_kept_apart = is_repeated.gather(1, seeds)[:, None] & ~ragged.taken(is_twin, seeds).mT
        new_costs = new_costs.masked_fill(is_kept_apart, torch.inf)
    new_costs, nearest = new_costs.relu().min(2)
    places = torch.where(new_costs < costs, slots.gather(1, nearest), places)
    owners = owners.where(is_founding, cells.labels.gather(1, slots))
    return cells.replace(labels=cells.labels.scatter(1, slots, owners)), places


def add(cells: Cells, points: Tensor, weights: Tensor, squares: Tensor, places: Tensor) -> Cells:
    """The cells after rows (S, N, F) have joined these ``places``, by Welford's update."""
    count = ragged.added(cells.count, weights, places)
    shares = (weights / count.gather(1, places).clamp(min=TINY))[..., None]
    before = points - ragged.taken(cells.points, places)
    means = ragged.added(cells.points, before * shares, places)
    after = points - ragged.taken(means, places)
    # About its new mean, a cell that was free owes nothing to the mean that it had.
    before = torch.where(cells.count.gather(1, places)[..., None] > 0, before, after)
    before.mul_(weights[..., None])
    distances = ((before * after) @ cells.scales.square().mT)[..., 0]
    return cells.replace(
        count=count,
        squares=ragged.added(cells.squares, squares, places),
        points=means,
        spread=ragged.added(cells.spread, distances, places),
        within=cells.scatter(before, after),
    )
