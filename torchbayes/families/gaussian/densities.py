"""Banks of K normal or Student-t densities that are evaluated together."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.special import LOG_2PI, student_constant
from torchbayes.families.components import Components, Observation
from torchbayes.families.gaussian.conditional import Conditional
from torchbayes.families.gaussian.statistics import EXPANSION_FEATURES
from torchbayes.families.summary import Summary

#: Factors that are multiplied before a logarithm is taken. So few hardly ever overflow.
FACTORS = 16


@dataclass(eq=False)
class Elliptical(Components):
    """Densities that see a row only through z = whiten (x - loc).

    ``whiten`` is lower triangular (..., K, D, D), or diagonal (..., K, D). ``offset`` (..., K)
    is its log determinant, plus any constant that a variational expectation adds.
    """

    loc: Tensor
    whiten: Tensor
    offset: Tensor

    @property
    def diagonal(self) -> bool:
        return self.whiten.ndim == self.loc.ndim

    def whitened(self, x: Tensor) -> Tensor:
        """z (..., K, D, N) in the precision of ``x``, by one product for all components."""
        if not (self.diagonal or torch.compiler.is_compiling()) and 4 * x.shape[-2] < x.shape[-1]:
            deviations = x.unsqueeze(-3) - self.loc.unsqueeze(-2)  # less than a copy of ``whiten``
            return linalg.product(deviations, self.whiten.mT).mT.to(x.dtype)
        origin = origin_of(x)
        rows = (x - origin).mT
        shift = (origin - self.loc).unsqueeze(-1)
        if self.diagonal:
            whiten = self.whiten.unsqueeze(-1)
            bias = (whiten * shift).to(x.dtype)
            return torch.addcmul(bias, whiten.to(x.dtype), rows.contiguous().unsqueeze(-3))
        bias = linalg.product(self.whiten, shift)
        affine = torch.cat([self.whiten, bias], -1).flatten(-3, -2).to(x.dtype)
        rows = torch.cat([rows, torch.ones_like(rows[..., :1, :])], -2)
        return linalg.product(affine, rows).unflatten(-2, self.loc.shape[-2:])

    def distances(self, x: Tensor) -> Tensor:
        """Squared Mahalanobis distances (..., K, N) of complete rows."""
        if self.diagonal and x.shape[-1] > EXPANSION_FEATURES:
            origin = origin_of(x).double()
            rows = (x.double() - origin).mT
            loc = self.loc - origin
            precision = self.whiten.square()
            pull = precision * loc
            square = precision @ rows.square() - 2 * (pull @ rows) + (pull * loc).sum(-1, True)
            return square.clamp(min=0).to(x.dtype)
        z = self.whitened(x)
        return (z.square() if z.requires_grad else z.square_()).sum(-2)

    def condition(self, x: Tensor) -> Conditional:
        return Conditional(self.loc, self.whiten, x)

    def observe(self, x: Tensor) -> Observation:
        return EllipticalObservation(self, self.condition(x))

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        if missing:
            return shape.numel() * dim * max(dim // 4, 1)
        if not isinstance(self, IndependentStudents) and self.diagonal and dim > EXPANSION_FEATURES:
            return shape[0] * (shape[1] + dim)
        return shape.numel() * dim

    def profile(self, distances: Tensor, dim: Tensor | int) -> Tensor:
        """Log density, without ``offset``, at squared distances in ``dim`` dimensions."""
        raise NotImplementedError

    def spread(self, distances: Tensor, dim: Tensor | int, generator: Generator | None) -> Tensor:
        """Factors (..., K, 1 or D, N) that turn normal draws of missing cells into these."""
        return torch.ones_like(distances).unsqueeze(-2)

    def log_prob(self, x: Tensor) -> Tensor:
        return self.profile(self.distances(x), x.shape[-1]) + self.offset.to(x.dtype)[..., None]

    def observed_log_prob(self, conditional: Conditional) -> Tensor:
        """Log densities (..., K, N) of the observed cells alone."""
        return (
            self.profile(conditional.distances, conditional.observed)
            + self.offset[..., None]
            + conditional.log_det
        )

    def colour(self, z: Tensor) -> Tensor:
        """Invert the whitening of ``z`` (..., K, D)."""
        if self.diagonal:
            return z / self.whiten
        return torch.linalg.solve_triangular(self.whiten, z.unsqueeze(-1), upper=False)[..., 0]

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        return (self.loc, self.whiten**-2) if self.diagonal else super().marginal_moments()

    def moments(self) -> tuple[Tensor, Tensor]:
        """Locations and scale matrices, which are the covariances of normal densities."""
        if self.diagonal:
            return self.loc, torch.diag_embed(self.whiten**-2)
        factor = linalg.invert_lower(self.whiten)
        return self.loc, factor @ factor.mT


def origin_of(x: Tensor) -> Tensor:
    """A point (..., 1, D) amid the rows; any would do, but this one keeps rounding small."""
    if torch.compiler.is_exporting():  # a slice would fix the least number of rows
        return x.detach().new_zeros(*x.shape[:-2], 1, x.shape[-1])
    first = x.detach()[..., :5, :].sort(-2).values
    return first.narrow(-2, first.shape[-2] // 2, 1) if first.shape[-2] else first.sum(-2, True)


def elliptical(loc: Tensor, whiten: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of normalised :class:`Elliptical` densities."""
    return (
        loc,
        whiten,
        (whiten if whiten.ndim == loc.ndim else linalg.diagonal(whiten)).log().sum(-1),
    )


@dataclass(eq=False)
class Normals(Elliptical):
    """Normal densities."""

    def profile(self, distances: Tensor, dim: Tensor | int) -> Tensor:
        return -0.5 * (distances + dim * LOG_2PI)

    def sample(self, generator: Generator | None) -> Tensor:
        return self.loc + self.colour(draws.normal(self.loc, generator))


@dataclass(eq=False)
class Students(Elliptical):
    """Multivariate Student-t densities with ``df`` (..., K)."""

    df: Tensor

    def profile(self, distances: Tensor, dim: Tensor | int) -> Tensor:
        df = self.df[..., None]
        constant = student_constant(df, dim).to(distances.dtype)
        df = df.to(distances.dtype)
        return torch.addcmul(constant, df + dim, torch.log1p(distances / df), value=-0.5)

    def spread(self, distances: Tensor, dim: Tensor | int, generator: Generator | None) -> Tensor:
        df = self.df[..., None]
        precision = 2 * draws.gamma(((df + dim) / 2).expand_as(distances), generator)
        return ((df + distances) / precision).sqrt().unsqueeze(-2)

    def sample(self, generator: Generator | None) -> Tensor:
        spread = self.spread(torch.zeros_like(self.offset)[..., None], 0, generator)[..., 0]
        return self.loc + spread * self.colour(draws.normal(self.loc, generator))


@dataclass(eq=False)
class IndependentStudents(Elliptical):
    """Products of univariate Student-t densities, with ``df`` (..., K, D)."""

    df: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        is_plain = linalg.can_sync(x) and not (x.requires_grad or self.loc.requires_grad)
        is_large = x.dtype == torch.float64 and x.numel() * self.offset.shape[-1] > 2**16
        if is_plain and is_large and (self.df == self.df[..., :1]).all():
            sums = self._summed_log_factors(x)
            if sums.isfinite().all():
                df = self.df[..., :1]
                constant = x.shape[-1] * student_constant(df, 1) + self.offset[..., None]
                return torch.addcmul(constant, df + 1, sums, value=-0.5)
        return self._cells(self.whitened(x)).sum(-2) + self.offset.to(x.dtype)[..., None]

    def observed_log_prob(self, conditional: Conditional) -> Tensor:
        cells = self._cells(conditional.whitened()).masked_fill(conditional.missing, 0)
        return cells.sum(-2) + self.offset[..., None] + conditional.log_det

    def spread(self, distances: Tensor, dim: Tensor | int, generator: Generator | None) -> Tensor:
        df = self.df.unsqueeze(-1).expand(*self.df.shape, distances.shape[-1])
        return (df / (2 * draws.gamma(df / 2, generator))).sqrt()

    def sample(self, generator: Generator | None) -> Tensor:
        spread = self.spread(self.offset[..., None], 0, generator)[..., 0]
        return self.loc + spread * self.colour(draws.normal(self.loc, generator))

    def _summed_log_factors(self, x: Tensor) -> Tensor:
        """The sum over the features of log(1 + z^2 / df), as one logarithm of their product."""
        origin = origin_of(x)
        columns = (x - origin).mT.contiguous().unsqueeze(-3)
        scales = (self.whiten * self.df.rsqrt()).unsqueeze(-1)
        shifts = (origin - self.loc).unsqueeze(-1) * scales
        total = product = x.new_ones(())
        for feature in range(x.shape[-1]):
            z = torch.addcmul(
                shifts[..., feature, :], scales[..., feature, :], columns[..., feature, :]
            )
            product = torch.addcmul(product, product, z.square_())
            if (feature + 1) % FACTORS == 0 or feature + 1 == x.shape[-1]:
                total = total + product.log_()
                product = x.new_ones(())
        return total - 1

    def _cells(self, z: Tensor) -> Tensor:
        df = self.df.unsqueeze(-1)
        constant = student_constant(df, 1).to(z.dtype)
        df = df.to(z.dtype)
        return torch.addcmul(constant, -(df + 1) / 2, torch.log1p(z.square() / df))


class EllipticalObservation(Observation):
    """Missing cells follow their conditional normal, or its Student-t counterpart."""

    def __init__(self, components: Elliptical, conditional: Conditional) -> None:
        self.components = components
        self.given = conditional
        self.log_prob = components.observed_log_prob(conditional)

    def summarise(self, responsibilities: Tensor) -> Summary:
        return self.given.statistics(responsibilities)

    def entropy(self) -> Tensor:
        return self.given.entropy()

    def impute(self, labels: Tensor, generator: Generator | None) -> Tensor:
        conditional = self.given
        components = self.components
        spread = components.spread(conditional.distances, conditional.observed, generator)
        deviations = conditional.drawn(generator, spread)
        index = labels.clamp(min=0).long()[:, None, None].expand(-1, 1, deviations.shape[-2], -1)
        rows = (components.loc.unsqueeze(-1) + deviations).gather(1, index)
        return torch.where(conditional.missing, rows, conditional.x).squeeze(1).mT.contiguous()
