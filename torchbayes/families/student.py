"""Student-t components for variational mixtures, on top of any of the default normal families."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core.records import trailing
from torchbayes.core.special import LOG_2PI
from torchbayes.families.base import Family, RowPasses
from torchbayes.families.components import Components, Observation
from torchbayes.families.gaussian.densities import Elliptical, EllipticalObservation, Students
from torchbayes.families.gaussian.statistics import Statistics
from torchbayes.families.summary import Summary

#: The degrees of freedom that a new component starts from.
FIRST_DF = 4.0
#: The limits of a component's learned df.
LEAST_DF = 0.5
MOST_DF = 1000.0


@dataclass(eq=False)
class TailedStatistics(Summary):
    """``normal`` statistics of rows weighted by their precisions, and ``count`` times log df."""

    count: Tensor
    normal: Statistics
    log_df: Tensor

    @classmethod
    def of(cls, normal: Summary, df: Tensor | float = FIRST_DF) -> TailedStatistics:
        assert isinstance(normal, Statistics)
        log_df = df.log() if isinstance(df, Tensor) else math.log(df)
        return cls(normal.count, normal, normal.count * log_df)

    def merge(self, other: Self) -> Self:
        normal = self.normal.merge(other.normal)
        return self.replace(count=normal.count, normal=normal, log_df=self.log_df + other.log_df)

    def scaled(self, factor: Tensor) -> Self:
        normal = self.normal.scaled(factor)
        return self.replace(count=normal.count, normal=normal, log_df=self.log_df * factor)


@dataclass(eq=False)
class LatentPrecisions(Students):
    """E[log p(x | u, parameters)] with each row's precision u ~ Gamma(df / 2, df / 2) summed out.

    Attributes:
        log_det: (..., K), half the expected log determinant of the precision matrix.
        stretch: (..., K), by which uncertainty in the mean has been folded into ``whiten``.
        learned: whether a pass moves ``df``.
    """

    log_det: Tensor
    stretch: Tensor
    learned: bool

    def observe(self, x: Tensor) -> Observation:
        return _Observation(self, self.condition(x))


class _Observation(EllipticalObservation):
    def summarise(self, responsibilities: Tensor) -> Summary:
        return TailedStatistics.of(super().summarise(responsibilities))


@dataclass(eq=False)
class HeavyTailed(Family):
    """x | u ~ N(mu, Sigma / u) and u ~ Gamma(df / 2, df / 2), with a ``normal`` prior on the rest.

    Archambeau and Verleysen (2007). ``df`` (*batch,) is a point estimate, if it is ``learned``.
    """

    normal: Family
    df: Tensor
    learned: bool

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.normal.mean

    @property
    def diagonal(self) -> bool:  # type: ignore[override]
        return self.normal.diagonal

    def empty(self, shape: tuple[int, ...]) -> Summary:
        return TailedStatistics.of(self.normal.empty(shape))

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Summary:
        return TailedStatistics.of(self.normal.summarise(x, responsibilities))

    def posterior(self, statistics: TailedStatistics) -> Self:
        count = statistics.count
        df = self.df.expand_as(statistics.count)
        if self.learned:
            df = torch.where(count > 1e-9, (statistics.log_df / count.clamp(min=1e-9)).exp(), df)
        return self.replace(normal=self.normal.posterior(statistics.normal), df=df)

    def log_marginal(self, statistics: TailedStatistics) -> Tensor:
        """Given the precisions, whose own terms a pass counts with the entropy."""
        return self.normal.log_marginal(statistics.normal)

    def predictive(self) -> Students:
        """Close to the true predictive, which has no closed form: both kinds of tail add up."""
        normals = self.normal.predictive()
        df = 1 / (1 / self.df + 1 / normals.df) if isinstance(normals, Students) else self.df
        return _students(normals, df)

    def expected(self) -> LatentPrecisions:
        normals = _students(self.normal.expected(), self.df)
        fields = vars(self.normal)
        precision = normals.whiten.square() if normals.diagonal else normals.whiten.square().sum(-2)
        mean_doubt = 1 / trailing(fields["kappa"], normals.loc.ndim)
        blur = (mean_doubt + precision * fields["rounding"]).sum(-1)
        log_det = normals.offset + blur / 2
        stretch = 1 + blur / self.df
        offset = log_det - (self.df + normals.loc.shape[-1]) / 2 * stretch.log()
        whiten = normals.whiten * trailing(stretch.rsqrt(), normals.whiten.ndim)
        return LatentPrecisions(
            normals.loc, whiten, offset, self.df, log_det, stretch, self.learned
        )

    def e_step(
        self, rows: RowPasses, expected: Components, log_weights: Tensor
    ) -> tuple[Summary, Tensor]:
        """Responsibilities and precisions at their optimum, and then a Newton step for each df.

        A component's precisions are then scaled by the factor c that makes their mean 1, as in
        parameter-expanded EM, so that they are plain weights to the normal family. With L the
        rows' log normalisers, the rest of the ELBO is

            L - sum_k n_k (E[log w_k] + E[log det_k] / 2 - D (log 2 pi + 1) / 2
                           - (df_k + D) log c_k / 2).
        """
        assert isinstance(expected, LatentPrecisions)
        df = expected.df
        dim = expected.loc.shape[-1]
        passed = rows.precisions(expected, log_weights, df)
        count = passed.sums.mass.sum(-1)
        weighted = passed.statistics
        used = (count > 1e-12) & (weighted.count > 0)
        factor = torch.where(used, count / weighted.count, 0.0)
        scaling = (df + dim) / 2 * (factor * expected.stretch).log()
        each = log_weights + expected.log_det - dim * (LOG_2PI + 1) / 2 - scaling
        rest = passed.log_likelihood - torch.where(used, count * each, 0.0).sum(-1)
        if self.learned:
            df = rows.likelier_df(df, passed.sums).clamp(LEAST_DF, MOST_DF)
        return TailedStatistics.of(weighted.scaled(factor), df), rest

    def draw(self, generator: Generator | None = None) -> Students:
        return _students(self.normal.draw(generator), self.df)

    def moments(self) -> tuple[Tensor, Tensor]:
        """A component with df <= 2 has no covariance, and shows its scale matrix."""
        mean, scale = self.normal.moments()
        df = self.df[..., None, None]
        return mean, scale * torch.where(df > 2, df / (df - 2), 1.0)

    def adapted(self, statistics: TailedStatistics) -> Self:
        return self.replace(normal=self.normal.adapted(statistics.normal))

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.normal.features(x, variance)

    def nearness(self, statistics: TailedStatistics) -> Tensor:
        return self.normal.nearness(statistics.normal)

    def n_parameters(self) -> float:
        return self.normal.n_parameters() + self.learned


def _students(normals: Components, df: Tensor) -> Students:
    assert isinstance(normals, Elliptical)
    return Students(normals.loc, normals.whiten, normals.offset, df)
