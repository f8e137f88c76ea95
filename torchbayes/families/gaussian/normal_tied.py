"""Normal rows whose components share one learned covariance."""

from __future__ import annotations

from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.special import LOG_2PI
from torchbayes.families.base import Family, adapted_kappa
from torchbayes.families.gaussian.densities import Components, Normals, elliptical
from torchbayes.families.gaussian.statistics import Statistics


class NormalTied(Family[Statistics]):
    """mu ~ N(mean, Sigma / kappa) and x | mu ~ N(mu, Sigma), with Sigma a hyperparameter.

    This is ``NormalKnownCovariance`` with a mean covariance in proportion to Sigma. So Sigma is
    factorised once, as ``whiten`` (*batch, D, D), and no component needs a factor of its own.
    """

    kappa: Tensor
    whiten: Tensor
    rounding: Tensor

    def posterior(self, statistics: Statistics) -> Self:
        kappa = self.kappa + statistics.count
        mean = torch.lerp(self.mean, statistics.mean, (statistics.count / kappa)[..., None])
        whiten = self.whiten.expand(*mean.shape, -1)
        rounding = self.rounding.expand_as(mean)
        return self.unchecked(mean=mean, kappa=kappa, whiten=whiten, rounding=rounding)

    def log_marginal(self, statistics: Statistics) -> Tensor:
        count = statistics.count
        dim = self.mean.shape[-1]
        precision = self.whiten.mT @ self.whiten
        kept = self.kappa / (self.kappa + count)
        square = torch.einsum("...ij,...ij->...", precision, statistics.scatter)
        square = square + count * (kept * self._distance(statistics.mean) + self._blur())
        each = linalg.half_log_det(self.whiten) - dim * LOG_2PI / 2
        return count * each + (dim * kept.log() - square) / 2

    def predictive(self) -> Normals:
        gain = (self.kappa / (self.kappa + 1)).sqrt()
        return Normals(*elliptical(self.mean, self.whiten * gain[..., None, None]))

    def expected(self) -> Normals:
        loc, whiten, offset = elliptical(self.mean, self.whiten)
        return Normals(loc, whiten, offset - (loc.shape[-1] / self.kappa + self._blur()) / 2)

    def draw(self, generator: Generator | None = None) -> Normals:
        drawn = Normals(*elliptical(self.mean, self.whiten))
        shift = drawn.colour(draws.normal(self.mean, generator)) * self.kappa.rsqrt()[..., None]
        return drawn.replace(loc=self.mean + shift)

    def moments(self) -> tuple[Tensor, Tensor]:
        return Normals(*elliptical(self.mean, self.whiten)).moments()

    def estimated(self, statistics: Statistics) -> Self:
        return self.adapted(statistics)

    def adapted(self, statistics: Statistics) -> Self:
        posterior = self.posterior(statistics)
        count = statistics.count
        dim = self.mean.shape[-1]
        used = count.clamp(max=1)
        total = count.sum(1, keepdim=True)
        mean = (used / used.sum(1, keepdim=True))[:, None] @ posterior.mean
        distances = self.replace(mean=mean)._distance(posterior.mean) / dim + 1 / posterior.kappa
        kappa = adapted_kappa(self.kappa, distances, count)
        gap = statistics.mean - mean
        between = (gap * (kappa * count / (kappa + count))[..., None]).mT @ gap
        pooled = (statistics.scatter.sum(1) + between)[:, None] / total[..., None, None]
        floor = torch.diag_embed(self.rounding)
        pooled = (pooled + floor) * linalg.shrinkage(total, pooled + 1e-6 * floor)
        return self.replace(mean=mean, kappa=kappa, whiten=linalg.whitener(pooled))

    def redrawn(
        self,
        drawn: Components,
        used: Tensor,
        statistics: Statistics,
        base: Self,
        generator: Generator | None,
    ) -> Self:
        """Sigma, with the clusters' means integrated out.

        Beforehand it is inverse-Wishart, with the fewest whole degrees of freedom that give it a
        mean. That mean is the covariance of ``base``.
        """
        count = statistics.count
        gap = statistics.mean - self.mean
        between = (gap * (self.kappa * count / (self.kappa + count))[..., None]).mT @ gap
        scatter = (statistics.scatter.sum(1) + between)[:, None]
        df = self.mean.shape[-1] + 2 + count.sum(1, keepdim=True)
        factor = linalg.cholesky(base.moments()[1] + scatter)
        return self.replace(whiten=draws.wishart_root(df, factor, generator))

    def kernel_form(self) -> tuple[str, Tensor, Tensor]:
        ones = torch.ones_like(self.mean)
        vectors = self.mean, self.kappa[..., None] * ones, ones, ones, 0 * ones
        return "known", torch.stack(vectors, -2), self.whiten

    def n_parameters(self) -> float:
        return self.mean.shape[-1]

    def _distance(self, x: Tensor) -> Tensor:
        return torch.einsum("...ij,...j->...i", self.whiten, x - self.mean).square().sum(-1)

    def _blur(self) -> Tensor:
        """What the cells' rounding adds to each row's squared distance."""
        return (self.whiten.square().sum(-2) * self.rounding).sum(-1)
