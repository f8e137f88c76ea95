"""The Gaussian that the robust fits are compared with."""

from __future__ import annotations

from torch import Tensor, distributions

from torchbayes.core import linalg
from torchbayes.models.bases.single import SingleDistribution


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
