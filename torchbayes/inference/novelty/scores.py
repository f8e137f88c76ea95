"""The score that novelty ranks rows by.

It is minus the log density, or for one component the squared distance, which ranks rows alike. A
density of wide rows is ruled by the many directions in which they hardly vary, whereas classes
differ where they vary most. So there a second term is added:

    D / 2 [log (1 + d^2) - 1/2 log (1 + |z|^2)].

Here d is the distance to the nearest centre with each column on its own scale, and z is the
whitened row. The part in z discounts a row that is merely far from everything (Ren and others,
2021).
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import devices, draws, products
from torchbayes.core.records import Record
from torchbayes.data.rows import chunk_length
from torchbayes.families.gaussian.densities import Elliptical, IndependentStudents
from torchbayes.families.low_rank.densities import LowRankStudents, coloured
from torchbayes.inference.novelty.calibration import TAIL_SHAPE, Calibration, Curve
from torchbayes.inference.predictive import Mixture, log_density

BACKGROUND_SHARE = 0.5
#: An incomplete row gets the mean score of so many completions.
COMPLETIONS = 16
#: The draws of a model that stand in for held-out rows where there are none.
STAND_IN_ROWS = 1000


@dataclass(eq=False)
class Contrast(Record):
    """The second term for wide rows.

    Attributes:
        origin: (..., 1, D).
        whiten: (..., D, D).
        scales: (..., 1, D), by which the columns are multiplied.
        centres: (..., K, D), about the origin and on those scales.
        squares: (..., 1, K), their squared lengths, or a huge number for a place without rows.
    """

    origin: Tensor
    whiten: Tensor
    scales: Tensor
    centres: Tensor
    squares: Tensor

    @classmethod
    def of(cls, components: LowRankStudents) -> Contrast:
        whiten = components.whiten[:, 0]
        scales = torch.linalg.vector_norm(whiten, dim=1, keepdim=True)
        centres = coloured(components.centre, whiten) * scales
        squares = centres.square().sum(-1)[:, None]
        is_free = (squares == 0) & (squares.amax(-1, keepdim=True) > 0)
        return cls(components.origin, whiten, scales, centres, squares.masked_fill(is_free, 1e30))


def contrast(
    rows: Tensor, whiten: Tensor, scales: Tensor, centres: Tensor, squares: Tensor
) -> Tensor:
    """That term (..., N) for rows (..., N, D) about the origin."""
    points = rows * scales
    nearest = (squares - 2 * points @ centres.mT).amin(-1) + points.square().sum(-1)
    background = (rows @ whiten.mT).square().sum(-1)
    logs = nearest.clamp(min=0).log1p() - BACKGROUND_SHARE * background.log1p()
    return rows.shape[-1] / 2 * logs


@dataclass(eq=False)
class Score(Record):
    """The scores under a ``density`` (S, K).

    One full component has a ``rough`` copy in float32, for rows of that precision. It errs by no
    more than the rounding of those rows does.
    """

    density: Mixture
    contrast: Contrast | None = None
    rough: Elliptical | None = None

    @classmethod
    def of(cls, density: Mixture) -> Score:
        parts = density.components
        if isinstance(parts, LowRankStudents):
            return cls(density, Contrast.of(parts))
        if is_distance(density) and isinstance(parts, Elliptical) and not parts.diagonal:
            return cls(density, None, parts.map(Tensor.float))
        return cls(density)

    def __call__(self, x: Tensor, missing: bool) -> Tensor:
        """The scores (S, N) of rows (S, N, D)."""
        if not missing:
            return self._of_complete(x)
        generator = draws.new_generator(0, 0, x.device)
        is_missing = x.isnan()
        scores = [
            self._of_complete(x.where(~is_missing, self.density.impute(x.detach(), generator)))
            for _ in range(COMPLETIONS)
        ]
        return torch.stack(scores).mean(0)

    def of_held_out(self, x: Tensor, missing: bool) -> Tensor:
        """The same with one draw of each missing cell, so that they vary as complete rows' do."""
        if missing:
            x = self.density.impute(x, draws.new_generator(0, 0, x.device))
        return self._of_complete(x)

    def on_own_draws(self, dim: int) -> Calibration:
        """A calibration that takes the density at its word."""
        generator = draws.new_generator(0, 0, self.density.log_weights.device)
        scores = self._of_complete(self.density.sample(STAND_IN_ROWS, dim, generator))
        return Calibration.of(scores, torch.ones_like(scores))

    def _of_complete(self, x: Tensor) -> Tensor:
        if self.contrast is None and not is_distance(self.density):
            return -self.density.by_row(x, False, log_density)
        part = self._distances if self.contrast is None else self._of_wide
        length = chunk_length(len(x) * x.shape[-1], x.device)
        with devices.without_autocast(x):
            return (
                part(x) if x.shape[1] <= length else torch.cat([*map(part, x.split(length, 1))], 1)
            )

    def given_densities(self, x: Tensor, log_densities: Tensor) -> Tensor:
        """The scores of complete rows under a mixture, from their ``log_densities`` (S, N)."""
        if self.contrast is None:
            return -log_densities
        origin, *others = vars(self.contrast).values()
        return contrast(x - origin, *others) - log_densities

    def _of_wide(self, x: Tensor) -> Tensor:
        return self.given_densities(x, self.density.by_row(x, False, log_density))

    def _distances(self, x: Tensor) -> Tensor:
        parts = self.density.components
        assert isinstance(parts, Elliptical)
        if self.rough is None:
            return parts.distances(x.double())[:, 0]
        if x.dtype != torch.float64 and products.are_exact():
            parts = self.rough
        z = torch.bmm(x - parts.loc, parts.whiten[:, 0].mT)
        return torch.linalg.vector_norm(z, dim=2).double().square()


def is_distance(density: Mixture) -> bool:
    parts = density.components
    is_elliptical = isinstance(parts, Elliptical) and not isinstance(parts, IndependentStudents)
    return is_elliptical and density.log_weights.shape[-1] == 1 and density.projection is None


@dataclass(eq=False)
class Novelty(Record):
    """A ``score``, and the ``curve`` that turns it into minus the log of a p-value."""

    score: Score
    curve: Curve

    @classmethod
    def of(cls, density: Mixture, calibration: Calibration | None, dim: int) -> Novelty:
        """Where too few rows were held out, the density's own draws stand in for them."""
        score = Score.of(density)
        if calibration is None:
            calibration = score.on_own_draws(dim)
        elif (is_empty := calibration.n_rows < 1).any():
            calibration = score.on_own_draws(dim).where(is_empty, calibration)
        return cls(score, calibration.curve())

    def __call__(self, x: Tensor, missing: bool) -> Tensor:
        return row_novelty(x, self, missing, TAIL_SHAPE)


@operation
def row_novelty(x: Tensor, novelty: Novelty, missing: bool, tail_shape: float) -> Tensor:
    """The novelty (S, N) of rows (S, N, D). A kernel is told the curve's ``tail_shape``."""
    return novelty.curve(novelty.score(x, missing))
