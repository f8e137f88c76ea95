"""Single distributions: the Student-t, and the Gaussian that it is compared with."""

from __future__ import annotations

from typing import Any

import torch
from torch import Generator, Tensor, distributions

from torchbayes.core import linalg
from torchbayes.core.records import concatenate
from torchbayes.inference import tails
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.rows import Rows
from torchbayes.inference.student import Estimate, Problem
from torchbayes.models import inputs
from torchbayes.models.conjugate import require_room
from torchbayes.models.data import Data
from torchbayes.models.density import DensityModel
from torchbayes.models.likelihood import LikelihoodModel, robust_variance, single

#: A scale's variance stays above this share of the column's.
FLOOR = 1e-12
#: Up to this many rows the likelihood often has several maxima, so several starts are tried.
FEW_ROWS = 200


class SingleDistribution(LikelihoodModel, DensityModel):
    """One elliptical distribution for each data set."""

    @property
    def loc(self) -> Tensor:
        """(*batch, D)."""
        return self._shaped(self._estimate.loc[:, 0])

    def _problem(self) -> Problem:
        return Problem(1e-11, self._tails())

    def _starts(self, data: Data, generator: Generator) -> tuple[Estimate, Tensor, Rows]:
        require_room(data, 3, False)
        found = data.survey(True)
        variance, median = robust_variance(found), found.quartiles[..., 1]
        starts = [single(median, torch.diag_embed(variance), 4.0)]
        if data.rows.size <= FEW_ROWS and self._tails() != "normal":
            starts.append(single(median, torch.diag_embed(variance / 9), 0.7))
            starts.append(single(found.centre, torch.diag_embed(found.variance), tails.MOST_DF))
        return concatenate(starts), FLOOR * variance[:, None], data.rows

    def _density(self) -> Mixture:
        estimate = self._estimate
        return Mixture(estimate.components(self._fitted["normal"]), estimate.log_weights)

    def _finish(self, state: dict[str, Any], data: Data, generator: Generator) -> dict[str, Any]:
        return {**super()._finish(state, data, generator), "normal": self._tails() == "normal"}

    def _table(self, member: int) -> str:
        one = self._estimate[member, 0]
        table = self._feature_table(location=one.loc, scale=linalg.diagonal(one.scale).sqrt())
        return f"{self._fit_line(member)}\n{table}"

    def _figure(self, x: Tensor) -> Any:
        from torchbayes.plots import clusters

        one = self._estimate[0]
        return clusters.figure(x, None, one.loc, one.scale, self._first_density, self.columns)


class Gaussian(SingleDistribution):
    """The maximum-likelihood normal distribution; with missing cells it is found by EM."""

    def __init__(self) -> None:
        super().__init__()

    @property
    def covariance(self) -> Tensor:
        """(*batch, D, D), divided by N."""
        return self._shaped(self._estimate.scale[:, 0])

    def to_distribution(self) -> distributions.MultivariateNormal:
        return distributions.MultivariateNormal(
            self.loc, scale_tril=linalg.cholesky(self.covariance)
        )

    def _tails(self) -> str:
        return "normal"


class StudentT(SingleDistribution):
    """A Student-t in any dimension, by EM with an autograd step for the degrees of freedom.

    Each row has a latent precision tau ~ Gamma(a, b), and df = 2a.

    Args:
        df: None to learn it, between 0.05 and 1e6; a number holds it at exactly that.
    """

    def __init__(self, *, df: float | None = None) -> None:
        super().__init__()
        self._set_df(df)

    @property
    def scale_matrix(self) -> Tensor:
        """(*batch, D, D)."""
        return self._shaped(self._estimate.scale[:, 0])

    @property
    def df(self) -> Tensor:
        """(*batch,)."""
        return self._shaped(self._estimate.df[:, 0])

    @property
    def a(self) -> Tensor:
        """The precision's shape (*batch,), df / 2."""
        return self.df / 2

    @property
    def b(self) -> Tensor:
        """Its rate (*batch,): a scale^2, or a det(scale_matrix)^(1/D) in D dimensions."""
        root = linalg.cholesky(self.scale_matrix)
        return self.a * (2 * linalg.half_log_det(root) / root.shape[-1]).exp()

    def expected_precision(self, x: Any) -> Tensor:
        """E[tau | row] (*batch, N): a / b for a typical row, and near 0 for an outlier.

        In one dimension it is (a + 1/2) / (b + (x - loc)^2 / 2).
        """
        x = self._rows(x)
        inputs.inspect_cells(x, self.columns)
        mixture, rows, batch = self._paired(self._density(), x)
        components: Any = mixture.components
        given, df = components.condition(rows), components.df[..., None]
        unit = (2 * components.offset / x.shape[-1]).exp()[..., None]
        precision = unit * (df + given.observed) / (df + given.distances)
        return precision.reshape(batch + x.shape[-2:-1]).to(x.dtype)

    def to_distribution(self) -> distributions.StudentT:
        """The fit with batch shape (*batch,). PyTorch has a Student-t in one dimension only."""
        require_one_feature(self.loc.shape[-1])
        return distributions.StudentT(
            self.df, self.loc[..., 0], self.scale_matrix[..., 0, 0].sqrt()
        )


def require_one_feature(dim: int) -> None:
    if dim != 1:
        raise ValueError(
            "torch.distributions has no multivariate Student-t; use log_prob and sample."
        )
