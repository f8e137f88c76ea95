"""Normal rows with unknown mean and full covariance."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.families.base import (
    Family,
    adapted_kappa,
    checked,
    checked_covariance,
    checked_mean,
)
from torchbayes.families.gaussian.densities import Components, Normals, Students, elliptical
from torchbayes.families.gaussian.statistics import Statistics


class NormalWishart(Family):
    """Sigma ~ InverseWishart(df, scale) and mu | Sigma ~ N(mean, Sigma / kappa).

    Args:
        mean: (*batch, D).
        kappa: (*batch,), positive: how many rows the prior mean is worth.
        df: (*batch,), above D - 1.
        scale: (*batch, D, D), positive definite; a number stands for a multiple of the identity.
    """

    kappa: Tensor
    df: Tensor
    scale: Tensor
    #: Variance (*batch, D) of the rounding in each cell. Only the default prior sets it.
    rounding: Tensor

    def __init__(self, mean: Any, kappa: Any, df: Any, scale: Any) -> None:
        mean = checked_mean(mean, scale)
        dim = mean.shape[-1]
        self._set(
            mean=(mean, 1),
            kappa=(checked("kappa", kappa, 0), 0),
            df=(checked(f"df (with {dim} features)", df, dim - 1), 0),
            scale=(checked_covariance("scale", scale, dim), 2),
            rounding=(mean.new_zeros(dim), 1),
        )

    def posterior(self, statistics: Statistics) -> Self:
        count = statistics.count
        kappa = self.kappa + count
        delta = statistics.mean - self.mean
        step = delta * (count / kappa)[..., None]
        scale = torch.addcmul(
            self.scale + statistics.scatter,
            step.unsqueeze(-1),
            (self.kappa[..., None] * delta).unsqueeze(-2),
        )
        return self.unchecked(
            mean=self.mean + step,
            kappa=kappa,
            df=self.df + count,
            scale=scale + torch.diag_embed(count[..., None] * self.rounding),
            rounding=self.rounding.expand_as(step),
        )

    def log_marginal(self, statistics: Statistics) -> Tensor:
        constant = statistics.count * (self.mean.shape[-1] * math.log(math.pi) / 2)
        return self.posterior(statistics)._log_normaliser() - self._log_normaliser() - constant

    def predictive(self) -> Students:
        df = self.df - (self.mean.shape[-1] - 1)
        gain = (df * self.kappa / (self.kappa + 1)).sqrt()
        whiten = linalg.whitener(self.scale) * gain[..., None, None]
        return Students(*elliptical(self.mean, whiten), df)

    def expected(self) -> Normals:
        whiten = linalg.whitener(self.scale)
        log_det = linalg.half_log_det(whiten)
        whiten = whiten * self.df.sqrt()[..., None, None]
        each = torch.addcmul(
            self._halves().digamma(), whiten.square().sum(-2), self.rounding, value=-1
        )
        constant = (math.log(2) - self.kappa.reciprocal()) * self.mean.shape[-1]
        return Normals(self.mean, whiten, torch.add(log_det, each.sum(-1) + constant, alpha=0.5))

    def draw(self, generator: Generator | None = None) -> Normals:
        root = draws.bartlett(self.df, self.mean.shape[-1], generator)
        drawn = Normals(*elliptical(self.mean, root @ linalg.whitener(self.scale)))
        shift = drawn.colour(draws.normal(self.mean, generator)) * self.kappa.rsqrt()[..., None]
        return drawn.replace(loc=self.mean + shift)

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[mu], and E[Sigma] wherever df is at least D + 2."""
        divisor = (self.df - self.mean.shape[-1] - 1).clamp(min=1)
        return self.mean, self.scale / divisor[..., None, None]

    def adapted(self, statistics: Statistics) -> Self:
        posterior = self.posterior(statistics)
        whiten = linalg.whitener(posterior.scale) * posterior.df.sqrt()[..., None, None]
        loc = posterior.mean
        used, dim = statistics.count.clamp(max=1), self.mean.shape[-1]
        weighted = (used[..., None, None] * whiten).flatten(1, 2).mT
        pooled = linalg.inverse(weighted @ whiten.flatten(1, 2))[:, None]
        shift = linalg.apply(weighted, linalg.apply(whiten, loc - self.mean).flatten(1))
        mean = self.mean + linalg.apply(pooled, shift[:, None])
        distances = linalg.apply(whiten, loc - mean).square().sum(-1) / dim
        distances = distances + (self.kappa + statistics.count).reciprocal()
        kappa = adapted_kappa(self.kappa, distances, statistics.count)
        full = (self.df * used.sum(1, keepdim=True))[..., None, None] * pooled
        scale = linalg.shrunk(full, statistics.count.sum(1, True), statistics.scatter.sum(1, True))
        return self.replace(mean=mean, kappa=kappa, scale=scale)

    def rescaled(
        self, drawn: Components, used: Tensor, base: Self, generator: Generator | None
    ) -> Self:
        assert isinstance(drawn, Normals)
        precisions = (used[..., None] * drawn.whiten.square().sum(-2)).sum(1, keepdim=True)
        shape = (1 + self.df * used.sum(1, keepdim=True) / 2)[..., None].expand_as(precisions)
        rate = 1 / linalg.diagonal(base.scale) + precisions / 2
        return self.replace(scale=torch.diag_embed(draws.gamma(shape, generator) / rate))

    def kernel_form(self) -> tuple[str, Tensor, Tensor]:
        kappa, df = (value[..., None].expand_as(self.mean) for value in (self.kappa, self.df))
        vectors = self.mean, kappa, df, linalg.diagonal(self.scale), self.rounding
        return "full", torch.stack(vectors, -2), self.scale

    def _halves(self) -> Tensor:
        steps = torch.arange(self.mean.shape[-1], device=self.df.device)
        return (self.df[..., None] - steps) / 2

    def _log_normaliser(self) -> Tensor:
        log_det = self.df * linalg.half_log_det(linalg.cholesky(self.scale))
        log_kappa = self.kappa.log() * (self.mean.shape[-1] / 2)
        return self._halves().lgamma().sum(-1) - log_det - log_kappa
