"""Columns of counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.aliases import UserNumbers
from torchbayes.families.base import checked
from torchbayes.families.discrete import base
from torchbayes.families.discrete.base import DiscreteFamily, IndependentColumns, Totals


def _mapped(x: Tensor) -> tuple[Tensor, Tensor]:
    """Float64 counts beside flags of the observed cells (..., N, 2 D), and -sum log x! (..., N)."""
    counts = x.double().nan_to_num(0.0)
    return torch.cat([counts, ~x.isnan()], -1), -(counts + 1).lgamma().sum(-1)


def _totals(x: Tensor, responsibilities: Tensor) -> Totals:
    weights = responsibilities.double()
    mapped, constant = _mapped(x)
    total = (weights @ mapped).unflatten(-1, (2, -1))
    return Totals(weights.sum(-1), total, (weights @ constant[..., None])[..., 0])


@dataclass(eq=False)
class Poissons(IndependentColumns):
    """exp(x log_rate - rate) / x! in each column (..., K, D), which covers E[log p] too."""

    log_rate: Tensor
    rate: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        mapped, constant = _mapped(x)
        return torch.cat([self.log_rate, -self.rate], -1) @ mapped.mT + constant.unsqueeze(-2)

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        return _totals(x, responsibilities)

    def sample(self, generator: Generator | None) -> Tensor:
        return torch.poisson(self.rate, generator)

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        return self.rate, self.rate

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        return shape[0] * (shape[1] + 2 * dim)


@dataclass(eq=False)
class NegativeBinomials(IndependentColumns):
    """Poisson counts whose rates are Gamma(``shape``, ``rate``), each (..., K, D)."""

    shape: Tensor
    rate: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        mapped, constant = _mapped(x)
        counts = mapped[..., : x.shape[-1]]
        log_odds = self.rate.log1p()
        shape = self.shape.unsqueeze(-2)
        ways = ((shape + counts.unsqueeze(-3)).lgamma() - shape.lgamma()).sum(-1)
        linear = torch.cat([-log_odds, self.shape * (self.rate.log() - log_odds)], -1)
        return ways + linear @ mapped.mT + constant.unsqueeze(-2)

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        return _totals(x, responsibilities)

    def sample(self, generator: Generator | None) -> Tensor:
        return torch.poisson(draws.gamma(self.shape, generator) / self.rate, generator)

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        mean = self.shape / self.rate
        return mean, mean + mean / self.rate


class GammaPoisson(DiscreteFamily):
    """Each column is a Poisson count whose rate is Gamma(shape, rate).

    Args:
        shape: (*batch, D), positive.
        rate: positive; a number, or anything that broadcasts against ``shape``.

    Examples:
        >>> import torchbayes as tb
        >>> prior = tb.GammaPoisson([1.0], rate=1)
        >>> prior.posterior(prior.statistics([[5]])).mean.tolist()
        [3.0]
    """

    shape: Tensor
    rate: Tensor

    def __init__(self, shape: UserNumbers, rate: UserNumbers) -> None:
        parameters = [
            torch.atleast_1d(checked(*pair, 0)) for pair in (("shape", shape), ("rate", rate))
        ]
        try:
            self.shape, self.rate = torch.broadcast_tensors(*parameters)
        except RuntimeError:
            shapes = " and ".join(str(tuple(value.shape)) for value in parameters)
            raise ValueError(f"shape and rate must broadcast, but are {shapes}.") from None

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        """The expected count (*batch, D) in each column."""
        return self.shape / self.rate

    def total_shape(self) -> tuple[int, ...]:
        return 2, self.shape.shape[-1]

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        return _totals(x, responsibilities)

    def posterior(self, statistics: Totals) -> Self:
        counts, observed = statistics.total.unbind(-2)
        return self.unchecked(shape=self.shape + counts, rate=self.rate + observed)

    def log_marginal(self, statistics: Totals) -> Tensor:
        after = self.posterior(statistics)._log_normaliser()
        return after - self._log_normaliser() + statistics.constant

    def predictive(self) -> NegativeBinomials:
        return NegativeBinomials(self.shape, self.rate)

    def expected(self) -> Poissons:
        return Poissons(self.shape.digamma() - self.rate.log(), self.mean)

    def draw(self, generator: Generator | None = None) -> Poissons:
        rate = draws.gamma(self.shape, generator) / self.rate
        return Poissons(rate.log(), rate)

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Anscombe's root, under which Poisson noise has variance 1."""
        return 2 * (x + 3 / 8).sqrt(), torch.full_like(variance, 1 / 4).to(x.dtype)

    def nearness(self, statistics: Totals) -> Tensor:
        posterior = self.posterior(statistics)
        return posterior.expected().log_prob(posterior.mean)

    def check(self, x: Tensor, names: Sequence[str]) -> None:
        base.require_counts(x, names)

    def _log_normaliser(self) -> Tensor:
        return (self.shape.lgamma() - self.shape * self.rate.log()).sum(-1)
