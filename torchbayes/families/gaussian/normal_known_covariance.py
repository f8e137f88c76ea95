"""Normal rows whose covariance is known."""

from __future__ import annotations

from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.aliases import UserNumbers
from torchbayes.core.special import LOG_2PI
from torchbayes.families.base import Family, checked_covariance, checked_mean
from torchbayes.families.gaussian.densities import Normals, elliptical
from torchbayes.families.gaussian.statistics import Statistics


class NormalKnownCovariance(Family[Statistics]):
    """mu ~ N(mean, mean_covariance) and x | mu ~ N(mu, covariance).

    Args:
        mean: (*batch, D).
        mean_covariance: (*batch, D, D); a number stands for a multiple of the identity.
        covariance: the same.

    Examples:
        >>> import torchbayes as tb
        >>> prior = tb.NormalKnownCovariance([0.0], mean_covariance=1, covariance=1)
        >>> round(prior.posterior(prior.statistics([[2.0]])).mean.item(), 6)
        1.0
    """

    mean_covariance: Tensor
    covariance: Tensor

    def __init__(
        self, mean: UserNumbers, mean_covariance: UserNumbers, covariance: UserNumbers
    ) -> None:
        mean = checked_mean(mean, mean_covariance, covariance)
        dim = mean.shape[-1]
        self._set(
            mean=(mean, 1),
            mean_covariance=(checked_covariance("mean_covariance", mean_covariance, dim), 2),
            covariance=(checked_covariance("covariance", covariance, dim), 2),
        )

    def posterior(self, statistics: Statistics) -> Self:
        count = statistics.count[..., None, None]
        gain = self.mean_covariance @ linalg.inverse(self.covariance + count * self.mean_covariance)
        spread = gain @ self.covariance
        return self.unchecked(
            mean=self.mean + linalg.apply(count * gain, statistics.mean - self.mean),
            mean_covariance=(spread + spread.mT) / 2,
            covariance=self.covariance.expand_as(spread),
        )

    def log_marginal(self, statistics: Statistics) -> Tensor:
        count = statistics.count
        within = linalg.whitener(self.covariance)
        between = linalg.whitener(self.covariance + count[..., None, None] * self.mean_covariance)
        square = ((within.mT @ within) * statistics.scatter).sum((-2, -1))
        square = square + count * linalg.apply(between, statistics.mean - self.mean).square().sum(
            -1
        )
        log_det = (count - 1) * linalg.half_log_det(within) + linalg.half_log_det(between)
        return log_det - (square + count * self.mean.shape[-1] * LOG_2PI) / 2

    def predictive(self) -> Normals:
        return Normals(
            *elliptical(self.mean, linalg.whitener(self.covariance + self.mean_covariance))
        )

    def expected(self) -> Normals:
        loc, whiten, offset = elliptical(self.mean, linalg.whitener(self.covariance))
        blur = ((whiten.mT @ whiten) * self.mean_covariance).sum((-2, -1))
        return Normals(loc, whiten, offset - blur / 2)

    def draw(self, generator: Generator | None = None) -> Normals:
        shift = linalg.apply(
            linalg.cholesky(self.mean_covariance), draws.normal(self.mean, generator)
        )
        return Normals(*elliptical(self.mean + shift, linalg.whitener(self.covariance)))

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance

    def kernel_form(self) -> tuple[str, Tensor, Tensor]:
        """In the returned basis the covariance is I and the mean's is diagonal, 1 / kappa."""
        whiten = linalg.whitener(self.covariance)
        spread, rotation = linalg.eigh(whiten @ self.mean_covariance @ whiten.mT)
        ones = torch.ones_like(spread)
        vectors = self.mean, 1 / spread.clamp(min=1e-100), ones, ones, 0 * ones
        return "known", torch.stack(vectors, -2), rotation.mT @ whiten
