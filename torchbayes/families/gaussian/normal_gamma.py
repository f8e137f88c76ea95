"""Normal rows with unknown mean and diagonal covariance."""

from __future__ import annotations

from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.aliases import UserNumbers
from torchbayes.core.special import LOG_2PI
from torchbayes.families.base import Family, adapted_kappa, checked
from torchbayes.families.gaussian.densities import (
    Components,
    IndependentStudents,
    Normals,
    elliptical,
)
from torchbayes.families.gaussian.statistics import Statistics


class NormalGamma(Family[Statistics]):
    """For each feature alone, tau ~ Gamma(shape, rate) and mu | tau ~ N(mean, 1 / (kappa tau)).

    Args:
        mean: (*batch, D).
        kappa: positive; a number, or anything that broadcasts against ``mean``.
        shape: the same.
        rate: the same.

    Examples:
        >>> import torchbayes as tb
        >>> prior = tb.NormalGamma([0.0, 0.0], kappa=1, shape=2, rate=2)
        >>> prior.posterior(prior.statistics([[2.0, 4.0]])).mean.tolist()
        [1.0, 2.0]
    """

    diagonal = True
    kappa: Tensor
    shape: Tensor
    rate: Tensor
    #: Variance (*batch, D) of the rounding in each cell. Only the default prior sets it.
    rounding: Tensor

    def __init__(
        self, mean: UserNumbers, kappa: UserNumbers, shape: UserNumbers, rate: UserNumbers
    ) -> None:
        mean = torch.atleast_1d(checked("mean", mean))
        dim = mean.shape[-1]
        fields = {"mean": (mean, 1)}
        for name, argument in {"kappa": kappa, "shape": shape, "rate": rate}.items():
            value = torch.atleast_1d(checked(name, argument, 0))
            if value.shape[-1] not in (1, dim):
                raise ValueError(
                    f"{name} must be a number or end in {dim} features to match mean, "
                    f"not have shape {tuple(value.shape)}."
                )
            fields[name] = value.expand(*value.shape[:-1], dim), 1
        self._set(**fields, rounding=(mean.new_zeros(dim), 1))

    def posterior(self, statistics: Statistics) -> Self:
        count = statistics.count[..., None]
        kappa = self.kappa + count
        delta = statistics.mean - self.mean
        step = delta * count / kappa
        spread = statistics.scatter + self.kappa * step * delta + count * self.rounding
        return self.unchecked(
            mean=self.mean + step,
            kappa=kappa,
            shape=self.shape + count / 2,
            rate=self.rate + spread / 2,
            rounding=self.rounding.expand_as(step),
        )

    def log_marginal(self, statistics: Statistics) -> Tensor:
        constant = statistics.count * (self.mean.shape[-1] * LOG_2PI / 2)
        return self.posterior(statistics)._log_normaliser() - self._log_normaliser() - constant

    def predictive(self) -> IndependentStudents:
        whiten = (self.shape * self.kappa / (self.rate * (self.kappa + 1))).sqrt()
        return IndependentStudents(*elliptical(self.mean, whiten), 2 * self.shape)

    def expected(self) -> Normals:
        precision = self.shape / self.rate
        each = self.shape.digamma() - self.rate.log() - 1 / self.kappa - precision * self.rounding
        return Normals(self.mean, precision.sqrt(), each.sum(-1) / 2)

    def draw(self, generator: Generator | None = None) -> Normals:
        whiten = (draws.gamma(self.shape, generator) / self.rate).sqrt()
        shift = draws.normal(self.mean, generator) / (whiten * self.kappa.sqrt())
        return Normals(*elliptical(self.mean + shift, whiten))

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[mu], and E[1 / tau] wherever shape is at least 3/2."""
        return self.mean, torch.diag_embed(self.rate / (self.shape - 1).clamp(min=0.5))

    def adapted(self, statistics: Statistics) -> Self:
        posterior = self.posterior(statistics)
        used = statistics.count.clamp(max=1)[..., None]
        precisions = posterior.shape / posterior.rate
        pooled = 1 / (used * precisions).sum(1, keepdim=True)
        shift = (used * precisions * (posterior.mean - self.mean)).sum(1, keepdim=True)
        mean = self.mean + pooled * shift
        distances = (precisions * (posterior.mean - mean).square() + 1 / posterior.kappa).mean(-1)
        kappa = adapted_kappa(self.kappa[..., 0], distances, statistics.count)
        rate = self.shape * used.sum(1, keepdim=True) * pooled
        return self.replace(mean=mean, kappa=kappa[..., None].expand_as(mean), rate=rate)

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
        precisions = (used[..., None] * drawn.whiten.square()).sum(1, keepdim=True)
        shape = 1 + self.shape * used.sum(1, keepdim=True)[..., None]
        return self.replace(rate=draws.gamma(shape, generator) / (1 / base.rate + precisions))

    def kernel_form(self) -> tuple[str, Tensor, Tensor]:
        vectors = self.mean, self.kappa, 2 * self.shape, 2 * self.rate, self.rounding
        return "diag", torch.stack(vectors, -2), self.mean[..., None, :1]

    def _log_normaliser(self) -> Tensor:
        return (self.shape.lgamma() - self.shape * self.rate.log() - self.kappa.log() / 2).sum(-1)
