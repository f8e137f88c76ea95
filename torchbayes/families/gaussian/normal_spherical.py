"""Normal rows with one unknown variance for all features."""

from __future__ import annotations

from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.special import LOG_2PI
from torchbayes.families.base import Family, adapted_kappa
from torchbayes.families.components import Components
from torchbayes.families.gaussian.densities import Normals, Students, elliptical
from torchbayes.families.gaussian.statistics import Statistics


class NormalSpherical(Family[Statistics]):
    """tau ~ Gamma(shape, rate), mu | tau ~ N(mean, I / (kappa tau)) and x ~ N(mu, I / tau).

    ``mean`` and ``rounding`` are (*batch, D), and the other fields (*batch,).
    """

    diagonal = True
    isotropic = True
    kappa: Tensor
    shape: Tensor
    rate: Tensor
    rounding: Tensor

    def posterior(self, statistics: Statistics) -> Self:
        count = statistics.count
        kappa = self.kappa + count
        delta = statistics.mean - self.mean
        step = delta * (count / kappa)[..., None]
        spread = statistics.scatter.sum(-1) + self.kappa * (step * delta).sum(-1)
        return self.unchecked(
            mean=self.mean + step,
            kappa=kappa,
            shape=self.shape + count * self.mean.shape[-1] / 2,
            rate=self.rate + (spread + count * self.rounding.sum(-1)) / 2,
            rounding=self.rounding.expand_as(step),
        )

    def log_marginal(self, statistics: Statistics) -> Tensor:
        constant = statistics.count * (self.mean.shape[-1] * LOG_2PI / 2)
        return self.posterior(statistics)._log_normaliser() - self._log_normaliser() - constant

    def predictive(self) -> Students:
        precision = self.shape * self.kappa / (self.rate * (self.kappa + 1))
        return Students(*elliptical(self.mean, self._whiten(precision)), 2 * self.shape)

    def expected(self) -> Normals:
        precision = self.shape / self.rate
        each = self.shape.digamma() - self.rate.log() - 1 / self.kappa
        offset = self.mean.shape[-1] * each - precision * self.rounding.sum(-1)
        return Normals(self.mean, self._whiten(precision), offset / 2)

    def draw(self, generator: Generator | None = None) -> Normals:
        whiten = self._whiten(draws.gamma(self.shape, generator) / self.rate)
        shift = draws.normal(self.mean, generator) / (whiten * self.kappa.sqrt()[..., None])
        return Normals(*elliptical(self.mean + shift, whiten))

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[mu], and E[1 / tau] I."""
        variance = self.rate / (self.shape - 1).clamp(min=0.5)
        return self.mean, torch.diag_embed(variance[..., None].expand_as(self.mean))

    def adapted(self, statistics: Statistics) -> Self:
        posterior = self.posterior(statistics)
        used = statistics.count.clamp(max=1)
        precisions = posterior.shape / posterior.rate
        pooled = 1 / (used * precisions).sum(1, keepdim=True)
        mean = (used * precisions * pooled)[:, None] @ posterior.mean
        distances = precisions * (posterior.mean - mean).square().mean(-1) + 1 / posterior.kappa
        kappa = adapted_kappa(self.kappa, distances, statistics.count)
        return self.replace(mean=mean, kappa=kappa, rate=self.shape * used.sum(1, True) * pooled)

    def redrawn(
        self,
        drawn: Components,
        used: Tensor,
        statistics: Statistics,
        base: Self,
        generator: Generator | None,
    ) -> Self:
        """The rate, which beforehand is exponential with the mean ``base.rate``."""
        assert isinstance(drawn, Normals)
        precisions = (used * drawn.whiten[..., 0].square()).sum(1, keepdim=True)
        shape = 1 + self.shape * used.sum(1, keepdim=True)
        return self.replace(rate=draws.gamma(shape, generator) / (1 / base.rate + precisions))

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """All columns share one unit."""
        shared = variance.mean(-1, keepdim=True).expand_as(variance)
        return super().features(x, shared + self.rounding.amax(-1, keepdim=True) - self.rounding)

    def stiffened(self, factor: Tensor | float) -> Self:
        """The same expected precision, as if ``factor`` times as many rows had shown it."""
        return self.replace(shape=self.shape * factor, rate=self.rate * factor)

    def n_parameters(self) -> float:
        return self.mean.shape[-1] + 1

    def _whiten(self, precision: Tensor) -> Tensor:
        return precision.sqrt()[..., None].expand_as(self.mean)

    def _log_normaliser(self) -> Tensor:
        log_kappa = self.kappa.log() * (self.mean.shape[-1] / 2)
        return self.shape.lgamma() - self.shape * self.rate.log() - log_kappa
