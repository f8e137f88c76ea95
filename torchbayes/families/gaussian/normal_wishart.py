"""Normal rows with unknown mean and full covariance."""

from __future__ import annotations

import math
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import constants, draws, linalg
from torchbayes.core.aliases import UserNumbers
from torchbayes.core.special import TINY
from torchbayes.families.base import (
    Family,
    adapted_kappa,
    checked,
    checked_covariance,
    checked_mean,
)
from torchbayes.families.gaussian import hyperpriors
from torchbayes.families.gaussian.densities import Components, Normals, Students, elliptical
from torchbayes.families.gaussian.statistics import Statistics

#: The clusters count as this much larger when the scale is solved for, which keeps it positive.
CAUTION = 1.25
#: A point estimate of the df has from one to so many times the default's excess over D - 1. A lower
#: one lets small clusters take any shape, and a higher one gives all the same. Both cut up classes.
STIFFEST = 1.5
#: With so few features the df is held. Any cluster has rows enough for its own covariance, and a
#: learned df lets touching clusters join as one long one.
FEW_FEATURES = 3


class NormalWishart(Family[Statistics]):
    """Sigma ~ InverseWishart(df, scale) and mu | Sigma ~ N(mean, Sigma / kappa).

    Args:
        mean: (*batch, D).
        kappa: (*batch,), positive: how many rows the prior mean is worth.
        df: (*batch,), above D - 1.
        scale: (*batch, D, D), positive definite; a number stands for a multiple of the identity.

    Examples:
        >>> import torchbayes as tb
        >>> prior = tb.NormalWishart([0.0, 0.0], kappa=1, df=4, scale=1)
        >>> prior.posterior(prior.statistics([[2.0, 4.0]])).mean.tolist()
        [1.0, 2.0]
    """

    kappa: Tensor
    df: Tensor
    scale: Tensor
    #: Variance (*batch, D) of the rounding in each cell. Only the default prior sets it.
    rounding: Tensor

    def __init__(
        self, mean: UserNumbers, kappa: UserNumbers, df: UserNumbers, scale: UserNumbers
    ) -> None:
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
        eye = constants.eye(self.mean.shape[-1], self.mean)
        kappa = self.kappa + count
        delta = statistics.mean - self.mean
        step = delta * (count / kappa)[..., None]
        # Each row adds its rounding, and the shift of the mean adds a term of rank one.
        scale = torch.addcmul(
            self.scale + statistics.scatter, count[..., None, None], self.rounding[..., None] * eye
        )
        pull = (self.kappa[..., None] * delta).unsqueeze(-2)
        return self.unchecked(
            mean=self.mean + step,
            kappa=kappa,
            df=self.df + count,
            scale=torch.addcmul(scale, step.unsqueeze(-1), pull),
            rounding=self.rounding.expand_as(step),
        )

    def log_marginal(self, statistics: Statistics) -> Tensor:
        posterior = self.posterior(statistics)
        return self._evidence(posterior, statistics.count)[0]

    def predictive(self) -> Students:
        df = self.df - (self.mean.shape[-1] - 1)
        spread = (self.kappa.reciprocal() + 1) / df
        whiten = linalg.whitener(self.scale * spread[..., None, None])
        return Students(*elliptical(self.mean, whiten), df)

    def expected(self) -> Normals:
        dim = self.mean.shape[-1]
        whiten = linalg.whitener(self.scale / self.df[..., None, None])
        # Twice each feature's part of E[log det precision] / 2 - trace(precision rounding) / 2.
        each = torch.xlogy(2, linalg.diagonal(whiten)) + self._halves().digamma()
        each = torch.addcmul(each, whiten.square().sum(-2), self.rounding, value=-1).sum(-1)
        constant = (self.df / 2).log() + self.kappa.reciprocal()
        return Normals(self.mean, whiten, torch.sub(each, constant, alpha=dim) / 2)

    def draw(self, generator: Generator | None = None) -> Normals:
        return self._drawn(linalg.cholesky(self.scale), generator)

    def draw_given(
        self, statistics: Statistics, generator: Generator | None
    ) -> tuple[Normals, Tensor]:
        posterior = self.posterior(statistics)
        evidence, factor = self._evidence(posterior, statistics.count)
        return posterior._drawn(factor, generator), evidence

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[mu], and E[Sigma] wherever df is at least D + 2."""
        divisor = (self.df - self.mean.shape[-1] - 1).clamp(min=1)
        return self.mean, self.scale / divisor[..., None, None]

    def adapted(self, statistics: Statistics) -> Self:
        posterior = self.posterior(statistics)
        whiten = linalg.whitener(posterior.scale) * posterior.df.sqrt()[..., None, None]
        return self.adapted_to(statistics, posterior.mean, whiten)

    def adapted_to(self, statistics: Statistics, loc: Tensor, whiten: Tensor) -> Self:
        """:meth:`adapted`, given those two fields of the clusters' expected densities."""
        used = statistics.count.clamp(max=1)
        dim = self.mean.shape[-1]
        weighted = (used[..., None, None] * whiten).flatten(1, 2).mT
        pooled = linalg.inverse(weighted @ whiten.flatten(1, 2))[:, None]
        shift = linalg.apply(weighted, linalg.apply(whiten, loc - self.mean).flatten(1))
        mean = self.mean + linalg.apply(pooled, shift[:, None])
        distances = linalg.apply(whiten, loc - mean).square().sum(-1) / dim
        distances = distances + (self.kappa + statistics.count).reciprocal()
        kappa = adapted_kappa(self.kappa, distances, statistics.count)
        n_used = used.sum(1, keepdim=True)
        n_rows = statistics.count.sum(1, keepdim=True)
        em_step = (self.df * n_used)[..., None, None] * pooled
        # That step keeps about this share of the old scale, so with small clusters it would creep.
        # The result is where such steps would end, if the rest of each stayed as it is now.
        # With too few rows to span every direction they would never end, so one step is taken.
        inertia = self.df / (self.df + CAUTION * n_rows / n_used) * (n_rows > n_used + dim)
        inertia = inertia[..., None, None]
        shrinkage = linalg.shrinkage(n_rows, statistics.scatter.sum(1, True))
        scale = shrinkage * (em_step - inertia * self.scale) / (1 - inertia * shrinkage)
        # Nothing pulls back a difference between the two triangles, so each step would magnify it.
        scale = torch.lerp(scale, scale.mT, 0.5)
        df = self._adapted_df(statistics.count, whiten) if dim > FEW_FEATURES else self.df
        scale = scale * (df / self.df)[..., None, None]
        return self.replace(mean=mean, kappa=kappa, df=df, scale=scale)

    def _adapted_df(self, count: Tensor, whiten: Tensor) -> Tensor:
        """A step (S, 1) towards the df of most evidence, at the same expected precision.

        The evidence is flat in df where the clusters' precisions are as far from that expectation,
        by Stein's loss, as the prior foresees. The step is the ratio of the two.
        """
        dim = self.mean.shape[-1]
        used = count.clamp(max=1)
        relative = whiten @ linalg.cholesky(self.scale / self.df[..., None, None])
        log_det = 2 * linalg.diagonal(relative).clamp(min=TINY).log().sum(-1)
        found = (used * (relative.square().sum((-1, -2)) - log_det - dim)).sum(1, keepdim=True)

        # The prior's half df, and then each cluster's.
        half = (self.df + torch.nn.functional.pad(count, (1, 0)))[..., None] / 2
        losses = (half.log() - (half + constants.steps(0, -0.5, dim, half)).digamma()).sum(-1)
        foreseen = used * (losses[:, :1] - losses[:, 1:])
        ratio = (foreseen.sum(1, keepdim=True) / found.clamp(min=TINY)).clamp(0.5, 2)
        excess = (self.df - (dim - 1)) * ratio
        return dim - 1 + excess.clamp(dim + 3, STIFFEST * (dim + 3))

    def redrawn(
        self,
        drawn: Components,
        used: Tensor,
        statistics: Statistics,
        base: Self,
        generator: Generator | None,
    ) -> Self:
        """All four hyperparameters, under the priors that ``hyperpriors`` describes."""
        assert isinstance(drawn, Normals)
        weighted = (used[..., None, None] * drawn.whiten).flatten(1, 2)
        precision = (weighted.mT @ weighted)[:, None]
        mean, kappa = hyperpriors.draw_location(self, drawn, used, precision, base, generator)
        df, scale = hyperpriors.draw_shape(drawn, used, precision, base, generator)
        return self.replace(mean=mean, kappa=kappa, df=df, scale=scale)

    def kernel_form(self) -> tuple[str, Tensor, Tensor]:
        kappa, df = (value[..., None].expand_as(self.mean) for value in (self.kappa, self.df))
        vectors = self.mean, kappa, df, linalg.diagonal(self.scale), self.rounding
        return "full", torch.stack(vectors, -2), self.scale

    def _halves(self) -> Tensor:
        steps = constants.steps(0, -0.5, self.mean.shape[-1], self.df)
        return torch.add(steps, self.df[..., None], alpha=0.5)

    def _drawn(self, factor: Tensor, generator: Generator | None) -> Normals:
        """A draw, given the Cholesky ``factor`` of the scale."""
        whiten = draws.wishart_root(self.df, factor, generator)
        drawn = Normals(*elliptical(self.mean, whiten))
        shift = drawn.colour(draws.normal(self.mean, generator))
        return drawn.replace(loc=torch.addcdiv(self.mean, shift, self.kappa.sqrt()[..., None]))

    def _evidence(self, posterior: Self, count: Tensor) -> tuple[Tensor, Tensor]:
        """The log marginal of ``count`` rows, and the Cholesky factor of their posterior's scale.

        The prior's normaliser is worked out in one batch with the posterior's.
        """
        dim = self.mean.shape[-1]
        scales = torch.cat([one.scale.reshape(-1, dim, dim) for one in (posterior, self)])
        both = self.replace(df=torch.cat([one.df.reshape(-1) for one in (posterior, self)]))
        factors = linalg.cholesky(scales)
        log_pivots = linalg.diagonal(factors).log()
        each = torch.addcmul(both._halves().lgamma(), both.df[:, None], log_pivots, value=-1)
        after, before = each.sum(-1).split([posterior.df.numel(), self.df.numel()])
        gain = after.view_as(posterior.df) - before.view_as(self.df)
        ratio = torch.add((posterior.kappa / self.kappa).log(), count, alpha=math.log(math.pi))
        factor = factors[: len(after)].view_as(posterior.scale)
        return torch.sub(gain, ratio, alpha=dim / 2), factor
