"""Groups whose centres differ in a few directions, among many in which they do not.

Spread over all D directions, each centre pays for D coordinates, and k-means slices the noise.
Groups that lie far apart add much variance where they differ, so they lie within the leading
principal components. In such a subspace, of M dimensions, the rows are covered with small cells,
and those are joined under one covariance W (Banfield and Raftery, 1993). With the centres drawn
from the covariance T of all the rows, K groups of n_k rows gain over one

    -(N - K) / 2 log |W| / |T| - M / 2 [sum_k log(1 + n_k) - log(1 + N)],

and the log prior odds of their labels. What lies outside the subspace is alike under both, so the
gains in different subspaces can be compared.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.core import constants, linalg, ragged
from torchbayes.core.records import Record, concatenate
from torchbayes.core.special import TINY
from torchbayes.data.projection import principal_axes
from torchbayes.inference.variational import seeding
from torchbayes.partitions import PartitionPrior

#: The numbers of leading components that are searched, each of which needs so many rows.
DIMENSIONS = (8, 32)
ROWS_FOR_DIMENSION = 5
#: The numbers of columns that are searched.
COLUMNS = (1, 3)
#: The fewest rows for each cell.
ROWS_EACH = 8
#: Steps of k-means, and of EM before and after the cells are joined.
KMEANS_STEPS = 2
EM_STEPS = (3, 2)
#: A component with under this share of the first one's variance is rounding.
LEAST_VARIANCE = 1e-10
#: Centres that are so many deviations apart have a gap between them. Slices are 3.5 apart.
ISLAND_DISTANCE = 6.0


@dataclass(eq=False)
class Subspace(Record):
    """Centred ``scores`` (S, N, M), which are 0 in the dimensions that are not ``is_used`` (S, M).

    ``floor`` (S, M) is the variance that rounding leaves open.
    """

    scores: Tensor
    floor: Tensor
    is_used: Tensor


class Groups(NamedTuple):
    """The ``labels`` (S, N), and their ``gain`` (S,) in that ``subspace``."""

    labels: Tensor
    gain: Tensor
    subspace: Subspace


def best_groups(
    subspaces: Subspace,
    weights: Tensor,
    partition: PartitionPrior,
    most: Tensor,
    most_cells: int,
    generator: Generator | None,
) -> Groups:
    """The best of at ``most`` (S,) groups, in any of each data set's ``subspaces`` (V S)."""
    sets = len(weights)
    n_spaces = len(subspaces.scores) // sets
    weights, most = weights.repeat(n_spaces, 1), most.repeat(n_spaces)
    n_cells = ((weights > 0).sum(1) // ROWS_EACH).clamp(1, most_cells)
    width = int(n_cells.max())
    model = _Tied(subspaces, weights, partition, width)
    points = subspaces.scores.float()
    labels = seeding.kmeans_labels(points, weights, width, n_cells, generator, False, KMEANS_STEPS)[
        0
    ]
    labels = model.joined(model.moved(labels, EM_STEPS[0]), most)
    labels = model.moved(labels, EM_STEPS[1])
    count, _, whiten = model.fitted(labels)
    gain, space = model.gain(count[:, None], model.log_det(whiten)[:, None]).view(-1, sets).max(0)
    best = space * sets + constants.slots(sets, space)
    return Groups(labels[best], gain, subspaces[best])


def islands(groups: Groups, weights: Tensor, partition: PartitionPrior, width: int) -> Tensor:
    """The labels (S, N) once all groups within ``ISLAND_DISTANCE`` of one another are joined.

    Two centres' distance counts in the larger of the groups' deviations along it, and at least in
    the shared one.
    """
    labels, scores = groups.labels, groups.subspace.scores
    count, centres, whiten = _Tied(groups.subspace, weights, partition, width).fitted(labels)
    products = (scores @ whiten.mT - ragged.taken(centres, labels)) @ centres.mT
    along = products - products.gather(2, labels[..., None])
    squares = torch.cdist(centres, centres).square()
    variances = ragged.means(along.square(), weights, labels, width) / (squares + TINY)
    variances = variances.maximum(variances.mT).clamp(min=1)
    is_near = squares < ISLAND_DISTANCE**2 * variances
    is_near &= linalg.outer(count > 0)
    reach = is_near.float()
    for _ in range(width.bit_length()):  # each squaring doubles the length of the paths
        reach = (reach @ reach).clamp(max=1)
    return reach.argmax(2).gather(1, labels)


def leading(points: Tensor, floor: Tensor, weights: Tensor) -> Subspace:
    """The leading principal components of ``points`` (S, N, D), once for each of ``DIMENSIONS``."""
    shares = (weights / weights.sum(1, keepdim=True).clamp(min=TINY)).to(points.dtype)
    centred = points - shares[:, None] @ points
    width = min(max(DIMENSIONS), points.shape[2])
    axes = principal_axes(centred * shares.sqrt()[..., None], width).to(points.dtype)
    scores = (centred @ axes).double()
    variances = (shares.double()[:, None] @ scores.square())[:, 0]
    unit = variances.amax(1, keepdim=True).clamp(min=TINY)
    whole = Subspace(
        scores / unit.sqrt()[..., None],
        (floor[:, None] @ axes.double().square())[:, 0] / unit,
        variances > LEAST_VARIANCE * unit,
    )
    affordable = (weights > 0).sum(1, keepdim=True) // ROWS_FOR_DIMENSION
    dimensions = sorted({min(dim, width) for dim in DIMENSIONS})
    return concatenate([_first(whole, affordable.clamp(max=dim)) for dim in dimensions])


def sphered(subspace: Subspace, weights: Tensor) -> Subspace:
    """Principal components at one variance, so that cells are not all cut along the first."""
    squares = (weights[:, None] @ subspace.scores.square())[:, 0]
    variances = subspace.floor + squares / weights.sum(1, keepdim=True).clamp(min=TINY)
    scores = subspace.scores * variances.rsqrt()[:, None]
    return Subspace(scores, subspace.floor / variances, subspace.is_used)


def _flatness(centred: Tensor, floor: Tensor, weights: Tensor) -> Tensor:
    """Each column's (S, D) kurtosis less its squared skewness.

    That is 3 for a normal, 1.8 for many groups in a row, and 1 for two points.
    """
    shares = (weights / weights.sum(1, keepdim=True).clamp(min=TINY)).to(centred.dtype)[:, None]
    squares = centred.square()
    second, third, fourth = (
        (shares @ (squares * by))[:, 0].double() for by in (1, centred, squares)
    )
    variance = second + floor  # as if rounded values were spread out again
    found = (fourth + 3 * floor * (second + variance)) / variance**2 - third**2 / variance**3
    return found.where(second > LEAST_VARIANCE, torch.inf)


def flattest_columns(points: Tensor, floor: Tensor, weights: Tensor) -> Subspace:
    """The columns of standardised ``points`` (S, N, D) that look most like several groups.

    Standardising hides from the principal components what one column alone shows.
    """
    shares = (weights / weights.sum(1, keepdim=True).clamp(min=TINY)).to(points.dtype)[:, None]
    centred = points - shares @ points
    least, order = _flatness(centred, floor, weights).sort(dim=1, stable=True)
    least, order = least[:, : max(DIMENSIONS)], order[:, : max(DIMENSIONS)]
    scores = centred.take_along_dim(order[:, None], 2).double()
    whole = Subspace(scores, floor.gather(1, order), least.isfinite())
    counts = sorted({min(count, points.shape[2]) for count in COLUMNS})
    return concatenate([_first(whole, count) for count in counts])


def of_lengths(points: Tensor, weights: Tensor, width: int) -> Subspace:
    """One dimension of ``width``: the log length of centred points, for groups about one centre."""
    squares = torch.linalg.vector_norm(points, dim=2).double().square()
    shares = weights / weights.sum(1, keepdim=True).clamp(min=TINY)
    logs = (squares + 1).log()
    scores = (logs - (shares * logs).sum(1, keepdim=True))[..., None].expand(-1, -1, width)
    floor = torch.full_like(scores[:, 0], 2 / points.shape[2])  # that of a normal's log length
    return _first(Subspace(scores, floor, floor > 0), 1)


def _first(subspace: Subspace, count: Tensor | int) -> Subspace:
    is_used = subspace.is_used & (constants.slots(subspace.floor.shape[1], subspace.floor) < count)
    return Subspace(subspace.scores * is_used[:, None], subspace.floor.where(is_used, 1.0), is_used)


class _Tied:
    """At most ``width`` groups with one covariance, in each member's subspace."""

    def __init__(
        self, subspace: Subspace, weights: Tensor, partition: PartitionPrior, width: int
    ) -> None:
        self.width = width
        self.scores, self.weights, self.partition = subspace.scores, weights, partition
        self.n_rows = weights.sum(1, keepdim=True).clamp(min=TINY)
        self.n_dimensions = subspace.is_used.sum(1, keepdim=True)
        self.weighted = self.scores * weights[..., None]
        total = self.weighted.mT @ self.scores / self.n_rows[..., None]
        self.total = total + torch.diag_embed(subspace.floor + LEAST_VARIANCE)
        self.total_volume = linalg.half_log_det(linalg.cholesky(self.total))

    def fitted(self, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The counts (S, K), the whitened centres (S, K, M), and the whitener (S, M, M) of W."""
        count = ragged.sums(self.weights, labels, self.width)
        sums = ragged.sums(self.weighted, labels, self.width)
        means = sums / count.clamp(min=TINY)[..., None]
        whiten = linalg.whitener(self.total - sums.mT @ means / self.n_rows[..., None])
        return count, means @ whiten.mT, whiten

    def log_det(self, whiten: Tensor) -> Tensor:
        """log |W| / |T|."""
        return -2 * (linalg.half_log_det(whiten) + self.total_volume)

    def gain(self, count: Tensor, log_det: Tensor) -> Tensor:
        """Of L partitions for each member, with these counts (S, L, K) and ``log_det`` (S, L)."""
        fit = -(self.n_rows - (count > 0).sum(2)).clamp(min=0) / 2 * log_det
        centres = self.n_dimensions / 2 * (count.log1p().sum(2) - self.n_rows.log1p())
        labelling = self.partition.log_prob(count.flatten(0, 1)).view_as(fit)
        return fit - centres + labelling - self.partition.log_prob(self.n_rows)[:, None]

    def moved(self, labels: Tensor, steps: int) -> Tensor:
        """The labels after so many steps of EM with hard assignments."""
        for _ in range(steps):
            count, centres, whiten = self.fitted(labels)
            offsets = count.log() - centres.square().sum(2) / 2
            labels = torch.baddbmm(offsets[:, None], self.scores, (centres @ whiten).mT).max(2)[1]
        return labels

    def joined(self, labels: Tensor, most: Tensor) -> Tensor:
        """The level of most gain, as the pair that widens W least is joined again and again."""
        count, centres, whiten = self.fitted(labels)
        log_det = self.log_det(whiten)[:, None]
        slots = constants.slots(self.width, labels)
        groups = slots.expand_as(count)
        levels = [(groups, count, log_det)]
        for _ in range(int((count > 0).sum(1).max()) - 1):
            # Joining a pair multiplies |W| by 1 plus this.
            inverse = self.n_rows / count
            widening = torch.cdist(centres, centres).square() / (
                inverse[..., None] + inverse[:, None]
            )
            is_pair = linalg.outer(count > 0) & (slots[:, None] < slots)
            least, pair = widening.where(is_pair, torch.inf).flatten(1).min(1, keepdim=True)
            least = least.nan_to_num(posinf=0.0)  # with one group left, slot 0 joins itself
            kept, gone = pair // self.width, pair % self.width
            moved_in = (slots == kept).double() - (slots == gone).double()
            gap = moved_in[:, None] @ centres
            added = count.gather(1, gone) * moved_in
            count = count + added
            centres = centres - (added.clamp(min=0) / count.clamp(min=TINY))[..., None] * gap
            along = torch.nn.functional.normalize(gap, dim=2)
            centres = centres - (1 - (1 + least[..., None]).rsqrt()) * (centres @ along.mT) * along
            groups, log_det = torch.where(groups == gone, kept, groups), log_det + least.log1p()
            levels.append((groups, count, log_det))
        groups, count, log_det = (torch.stack(each, 1) for each in zip(*levels, strict=True))
        is_allowed = (count > 0).sum(2) <= most[:, None]
        best = self.gain(count, log_det[..., 0]).where(is_allowed, -torch.inf).argmax(1)
        return groups[constants.slots(len(best), best), best].gather(1, labels)
