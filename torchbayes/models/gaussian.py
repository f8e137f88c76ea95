"""The Gaussian that the robust fits are compared with."""

from __future__ import annotations

import torch
from torch import Tensor, distributions

from torchbayes.core import linalg
from torchbayes.models.bases.single import SingleDistribution


class Gaussian(SingleDistribution):
    """The maximum-likelihood normal distribution; with missing cells it is found by EM.

    Examples:
        >>> import torch, torchbayes as tb
        >>> tb.Gaussian().fit(torch.tensor([1.0, 2.0, 6.0])).loc.tolist()
        [3.0]
    """

    def __init__(self) -> None:
        super().__init__()

    @property
    def covariance(self) -> Tensor:
        """The covariance (*batch, D, D), with the scatter divided by N and not N - 1."""
        return self._shaped(self._estimate.scale[:, 0])

    def to_distribution(self, dtype: torch.dtype | None = None) -> distributions.MultivariateNormal:
        """The fit as a ``MultivariateNormal`` with batch shape (*batch,)."""
        root = linalg.cholesky(self.covariance).to(dtype or torch.float64)
        return distributions.MultivariateNormal(self.loc.to(root.dtype), scale_tril=root)

    def _tails(self) -> str:
        return "normal"
