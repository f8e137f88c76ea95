"""Complete rows against elliptical components, chunk by chunk: distances, then weighted sums."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants, linalg
from torchbayes.families.gaussian.densities import Elliptical, origin_of
from torchbayes.families.gaussian.statistics import EXPANSION_FEATURES, SLACK, Statistics

#: Sums skip the rows that a component has no share of from this many features on,
SPARSE_FEATURES = 8
#: and this many components.
SPARSE_COMPONENTS = 6
#: The most rows of one component that are multiplied out together.
RUN = 128
#: The whitening matrices are applied in bands of this many rows, which skip most of their zeros.
BAND = 16
#: Squares are expanded in float32 while no component lies more than this many variances a feature
#: from the rows' origin. The rounding error grows in proportion.
NEAR = 64
#: In float64 they are expanded up to this squared distance, which leaves nine digits.
MOST_EXPANDED = 1e7


class Tally:
    """Components (S, K) at work on rows of one ``dtype``, with static shapes and no wait.

    Call :meth:`distances` and then :meth:`add` for each chunk.
    """

    def __init__(self, components: Elliptical, dtype: torch.dtype) -> None:
        self.components = components
        self.dtype = dtype
        self.whiten = components.whiten.to(dtype)
        self.centre = components.loc
        self.origin: Tensor | None = None
        self.sums: tuple[Tensor, ...] = ()
        #: Temporary cells that a row takes.
        self.cells = components.loc.numel()

    def distances(self, x: Tensor) -> Tensor:
        """Squared Mahalanobis distances (S, K, N) of rows (S or 1, N, D)."""
        self.deviations = deviations = self._deviations(x)
        if self.components.diagonal:
            z = deviations * self.whiten[..., None]
        else:
            z = linalg.product(self.whiten, deviations)
        return z.square_().sum(-2)

    def add(self, weights: Tensor) -> None:
        """Add the last rows under ``weights`` (S, K, N)."""
        self._add(weights.sum(-1), *self._moments(self.deviations, weights.unsqueeze(-2)))

    def statistics(self) -> Statistics:
        statistics = Statistics.from_sums(self.centre, *self.sums)
        if self.dtype == torch.float64 or statistics.diagonal:
            return statistics
        taken = self.sums[1] * (statistics.mean - self.centre)
        return statistics.replace(
            scatter=statistics.scatter.add_(torch.diag_embed(taken), alpha=SLACK)
        )

    def _centred(self, x: Tensor) -> Tensor:
        """The rows about a point amid them, on which :attr:`near` is the components' centres."""
        if self.origin is None:
            self.origin = origin_of(x)
            self.near = (self.components.loc - self.origin).to(self.dtype)
            self.centre = self.near.double() + self.origin
        return x - self.origin

    def _deviations(self, x: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return x.mT.contiguous().unsqueeze(1) - self.centre[..., None]
        return self._centred(x).mT.contiguous().unsqueeze(1) - self.near[..., None]

    def _moments(self, deviations: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        weighted = deviations * weights
        if self.components.diagonal:
            return weighted.sum(-1), weighted.mul_(deviations).sum(-1)
        return weighted.sum(-1), linalg.product(weighted, deviations.mT)

    def _add(self, *sums: Tensor) -> None:
        if self.sums:
            self.sums = tuple(old.add_(new) for old, new in zip(self.sums, sums, strict=True))
        else:
            self.sums = tuple(value.double() for value in sums)


class Runs(NamedTuple):
    """R runs of equal length, each of which holds rows of one component, padded with weights of 0.

    Attributes:
        rows: (R, length), numbers among all the members' rows, taken one after another.
        weights: (R, length).
        slots: (R,), numbers among all the members' components.
    """

    rows: Tensor
    weights: Tensor
    slots: Tensor


def lay_out_runs(weights: Tensor, is_shared: bool) -> Runs:
    """The nonzero ``weights`` (S, K, N) as runs, so that one batched product can sum them all."""
    members, width, size = weights.shape
    slot, row = weights.flatten(0, 1).nonzero(as_tuple=True)  # in order of slot
    shares = weights.flatten()[slot * size + row]
    if not is_shared:  # each member has rows of its own
        row = row + slot // width * size

    # A typical component fills about four runs, so that little is padding.
    length = min(max(len(slot) // (4 * members * width), 8), RUN)
    starts = torch.searchsorted(slot.contiguous(), constants.slots(members * width + 1, slot))
    padding = -starts.diff() % length
    padding_before = padding.cumsum(0) - padding
    places = torch.arange(len(slot), device=slot.device) + padding_before[slot]
    total = max(len(slot) + int(padding.sum()), length)

    def laid_out(values: Tensor) -> Tensor:
        return values.new_zeros(total).index_put_((places,), values).view(-1, length)

    return Runs(laid_out(row), laid_out(shares), laid_out(slot)[:, 0])


class LargeTally(Tally):
    """For many long rows, where arithmetic outweighs a wait for the host in each chunk.

    One product scores all the components, and sums are taken over the nonzero weights alone.
    ``budget`` is the number of cells in a temporary.
    """

    def __init__(self, components: Elliptical, dtype: torch.dtype, budget: int) -> None:
        super().__init__(components, dtype)
        members, width, dim = components.loc.shape
        self.cells = members * (width + dim) // 4
        self.budget = budget
        self.factors: list[Tensor] = []

    def distances(self, x: Tensor) -> Tensor:
        self.rows = rows = self._centred(x)
        members, width, dim = self.near.shape
        self.factors = self.factors or self._factors()
        if self.components.diagonal:
            precision, pull, constant = self.factors
            rows = rows.to(precision.dtype).expand(members, -1, -1).mT
            linear = torch.baddbmm(constant, pull, rows)
            return linear.baddbmm_(precision, rows.square()).clamp_(min=0).to(self.dtype)
        columns = torch.cat([torch.ones_like(rows[..., :1]), rows], -1).expand(members, -1, -1).mT
        parts = []
        for part in columns.split(
            max(2 * self.budget // (members * width * min(dim, BAND)), 64), -1
        ):
            bands = (torch.bmm(band, part[:, : band.shape[-1]]).square_() for band in self.factors)
            sums = (z.unflatten(1, (-1, width)).sum(1) for z in bands)
            parts.append(functools.reduce(Tensor.add_, sums))
        return torch.cat(parts, -1)

    def add(self, weights: Tensor) -> None:
        members, width, _ = weights.shape
        dim = self.rows.shape[-1]
        runs = lay_out_runs(weights, is_shared=len(self.rows) == 1)
        rows = self.rows.flatten(0, 1)
        centres = self.near.flatten(0, 1)
        all_slots = constants.slots(members * width, runs.slots)
        runs_at_once = 2 * self.budget // (runs.rows.shape[1] * dim) + 1
        parts = (field.split(runs_at_once) for field in runs)
        for numbers, shares, slots in zip(*parts, strict=True):
            # Each run's sums, about its own component's centre.
            deviations = rows.index_select(0, numbers.flatten()).view(*numbers.shape, dim)
            deviations = deviations.sub_(centres[slots, None])
            first = torch.bmm(shares[:, None], deviations)[:, 0]
            if self.components.diagonal:
                second = torch.bmm(shares[:, None], deviations.square_())[:, 0]
            else:
                second = torch.bmm((deviations * shares[..., None]).mT, deviations)
            # A product with this table adds up the runs of each component.
            is_own = (all_slots[:, None] == slots).to(self.dtype)
            totals = (
                (is_own @ sums.reshape(len(sums), -1)).view(members, width, *sums.shape[1:])
                for sums in (shares.sum(-1), first, second)
            )
            self._add(*totals)

    def _factors(self) -> list[Tensor]:
        assert self.origin is not None
        whiten = self.components.whiten
        shift = self.components.loc - self.origin
        if self.components.diagonal:
            precision = whiten.square()
            constant = (precision * shift.square()).sum(-1, keepdim=True)
            near = bool(constant.amax() < NEAR * shift.shape[-1])
            factors = precision, -2 * precision * shift, constant
            return [factor.to(self.dtype if near else torch.float64) for factor in factors]
        affine = torch.cat([-whiten @ shift[..., None], whiten], -1).to(self.dtype).transpose(1, 2)
        ends = range(BAND, affine.shape[1] + BAND, BAND)
        return [
            affine[:, end - BAND : end, :, : end + 1].flatten(1, 2).contiguous() for end in ends
        ]


class ProductTally(Tally):
    """For many components over short float64 rows.

    The products of each row's cells are made once. Scoring and summing are then one matrix product
    each, in place of a small one for every component.
    """

    def __init__(self, components: Elliptical) -> None:
        super().__init__(components, torch.float64)
        members, width, dim = components.loc.shape
        self.cells = members * width + (dim + 1) ** 2
        weights = components.offset.softmax(-1)[:, None]
        self.origin = (weights @ components.loc).mean(0, keepdim=True)
        shift = (components.loc - self.origin)[..., None]
        affine = torch.cat([components.whiten, -linalg.product(components.whiten, shift)], -1)
        #: (S, K, (D + 1)^2): each squared distance as a linear function of those products.
        self.forms = linalg.product(affine.mT, affine).flatten(2)
        self.centre = self.origin

    @property
    def is_accurate(self) -> bool:
        """Whether no component is so narrow, or so far out, that the expansion loses its digits."""
        return bool(self.forms[..., -1].amax() < MOST_EXPANDED)

    def distances(self, x: Tensor) -> Tensor:
        rows = torch.nn.functional.pad(x[0] - self.centre[0], (0, 1), value=1.0)
        self.products = linalg.outer(rows).flatten(1)
        return self.forms @ self.products.mT

    def add(self, weights: Tensor) -> None:
        side = self.centre.shape[-1] + 1
        sums = (weights @ self.products).unflatten(-1, (side, side))
        self._add(sums[..., -1, -1], sums[..., -1, :-1], sums[..., :-1, :-1])


def tally_for(
    components: Elliptical, dtype: torch.dtype, shape: tuple[int, ...], budget: int
) -> Tally:
    """The way of working that suits rows of this ``shape``, with ``budget`` cells to spare."""
    members, width, dim = components.loc.shape
    size = shape[1]
    is_shared = shape[0] == 1 and members * width >= dim and not components.diagonal
    if is_shared and dtype == torch.float64 and linalg.can_sync(components.loc):
        tally = ProductTally(components)
        if tally.is_accurate:
            return tally
    least = EXPANSION_FEATURES + 1 if components.diagonal else SPARSE_FEATURES
    large = dim >= least and width >= SPARSE_COMPONENTS and size * width * dim > 4 * budget
    if large and not torch.compiler.is_compiling():
        return LargeTally(components, dtype, budget)
    return Tally(components, dtype)
