"""The Gaussian that the robust fits are compared with."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor, distributions

from torchbayes.core import linalg
from torchbayes.data.prepared import Data
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.student import first_estimates
from torchbayes.inference.student.expectation import Problem
from torchbayes.inference.student.maximising import LikelihoodFit, Maximising, fit_line
from torchbayes.models.bases.density import DensityModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Gaussian(DensityModel):
    """The maximum-likelihood normal distribution; with missing cells it is found by EM.

    Examples:
        >>> import torch, torchbayes as tb
        >>> tb.Gaussian().fit(torch.tensor([1.0, 2.0, 6.0])).loc.tolist()
        [3.0]
    """

    fitted: LikelihoodFit

    def __init__(self) -> None:
        super().__init__()

    @property
    def loc(self) -> Tensor:
        """The centre (*batch, D) of the distribution."""
        return self._shaped(self.fitted["estimate"].loc[:, 0])

    @property
    def log_likelihood(self) -> Tensor:
        """The weighted log-likelihood (*batch,) of the fitted rows."""
        return self._shaped(self.fitted["log_likelihood"])

    @property
    def covariance(self) -> Tensor:
        """The covariance (*batch, D, D), with the scatter divided by N and not N - 1."""
        return self._shaped(self.fitted["estimate"].scale[:, 0])

    def to_distribution(self, dtype: torch.dtype | None = None) -> distributions.MultivariateNormal:
        """The fit as a ``MultivariateNormal`` with batch shape (*batch,)."""
        root = linalg.cholesky(self.covariance).to(dtype or torch.float64)
        return distributions.MultivariateNormal(self.loc.to(root.dtype), scale_tril=root)

    def algorithm(self, data: Data) -> Maximising:
        problem = Problem("normal")
        return Maximising(data, problem, lambda _: first_estimates.for_distribution(data, True))

    def figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import clusters

        one = self.fitted["estimate"][0]
        return clusters.figure(x, None, one.loc, one.scale, self._first_density, self.columns)

    def _density(self) -> Mixture:
        return self.fitted["estimate"].mixture(normal=True)

    def _table(self, member: int) -> str:
        one = self.fitted["estimate"][member, 0]
        table = self._feature_table(location=one.loc, scale=linalg.diagonal(one.scale).sqrt())
        return f"{fit_line(self.fitted, member, False)}\n{table}"
