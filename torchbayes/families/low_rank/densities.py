"""Student-t densities whose scale is a shared matrix, stretched along a few directions each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import constants, draws, linalg
from torchbayes.core.special import student_constant
from torchbayes.families.components import Components, Observation
from torchbayes.families.low_rank import missing

#: The fields that all components share, whose last batch dimension is therefore 1.
SHARED = ("origin", "whiten")


@dataclass(eq=False)
class LowRankStudents(Components):
    """With z = whiten (x - origin), a component's squared distance is

        (|z - centre|^2 - |directions (z - centre)|^2) / variance.

    So once a row is whitened, each score costs (rank + 1) D.

    Attributes:
        origin: (..., 1, D).
        whiten: (..., 1, D, D), lower triangular.
        centre: (..., K, D), whitened.
        directions: (..., K, R, D), with singular values below 1.
        variance: (..., K), of a whitened row in every other direction.
        offset: (..., K), half the log determinant of the whole precision matrix.
        df: (..., K).
    """

    origin: Tensor
    whiten: Tensor
    centre: Tensor
    directions: Tensor
    variance: Tensor
    offset: Tensor
    df: Tensor

    def whitened(self, x: Tensor) -> Tensor:
        """z (..., N, D) in the precision of ``x``."""
        return whitened(x, self.origin, self.whiten[..., 0, :, :])

    def profile(self, distances: Tensor, dim: Tensor | int) -> Tensor:
        """Log densities (..., K, N) at squared distances in ``dim`` dimensions."""
        df = self.df[..., None]
        constant = student_constant(df, dim) + self.offset[..., None]
        return constant - (df + dim) / 2 * torch.log1p(distances / df)

    def log_prob(self, x: Tensor) -> Tensor:
        squares, along = self.parts(self.whitened(x.double()))
        distances = (squares - along.square().sum(-2)).clamp(min=0) / self.variance[..., None]
        return self.profile(distances, x.shape[-1]).to(x.dtype)

    def parts(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """|z - centre|^2 (..., K, N), and directions (z - centre) (..., K, R, N)."""
        squares = (
            z.square().sum(-1).unsqueeze(-2)
            + self.centre.square().sum(-1, keepdim=True)
            - 2 * self.centre @ z.mT
        )
        along = (self.directions.flatten(-3, -2) @ z.mT).unflatten(-2, self.directions.shape[-3:-1])
        return squares, along - self.directions @ self.centre[..., None]

    def observe(self, x: Tensor) -> Observation:
        return missing.LowRankObservation(self, x)

    def sample(self, generator: Generator | None) -> Tensor:
        own = self._factor()
        noise = draws.normal(self.centre, generator)
        noise = noise + linalg.apply(own.mT, draws.normal(own[..., 0], generator))
        spread = (self.variance * self.df / (2 * draws.gamma(self.df / 2, generator))).sqrt()
        return self.origin + self._coloured(self.centre + spread[..., None] * noise)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Locations and scale matrices. Only here is a D x D matrix built for each component."""
        colour, own = self._coloured_factors()
        scale = colour @ colour.mT + own.mT @ own
        return self.origin + self._coloured(self.centre), scale * self.variance[..., None, None]

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        colour, own = self._coloured_factors()
        variances = colour.square().sum(-1) + own.square().sum(-2)
        return self.origin + self._coloured(self.centre), variances * self.variance[..., None]

    def locations(self) -> Tensor:
        return self.origin + self._coloured(self.centre)

    def take(self, slots: Tensor) -> Self:
        shared = {name: vars(self)[name] for name in SHARED}
        own = self.replace(**dict.fromkeys(SHARED))
        return Components.take(own, slots).replace(**shared)

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        return shape.numel() * self.directions.shape[-2] + shape[0] * dim

    def _factor(self) -> Tensor:
        """F (..., K, R, D), for which the whitened scale matrix is variance (I + F^T F)."""
        eye = constants.eye(self.directions.shape[-2], self.directions)
        root = linalg.cholesky(eye - self.directions @ self.directions.mT)
        return torch.linalg.solve_triangular(root, self.directions, upper=False)

    def _coloured_factors(self) -> tuple[Tensor, Tensor]:
        own = self._factor()
        coloured = self._coloured(own.flatten(-3, -2)).view_as(own)
        return linalg.invert_lower(self.whiten), coloured

    def _coloured(self, z: Tensor) -> Tensor:
        return coloured(z, self.whiten[..., 0, :, :])


def whitened(x: Tensor, origin: Tensor, whiten: Tensor) -> Tensor:
    """Rows (..., N, D) about an ``origin`` (..., 1, D), under ``whiten`` (..., D, D)."""
    return linalg.times_transposed(x - origin.to(x.dtype), whiten.to(x.dtype))


def coloured(z: Tensor, whiten: Tensor) -> Tensor:
    """The deviations (..., N, D) that ``whiten`` (..., D, D) turns into ``z``."""
    return torch.linalg.solve_triangular(whiten.mT, z, upper=True, left=False)
