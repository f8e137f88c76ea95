"""What the mixtures with a conjugate prior share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, distributions

from torchbayes.core import checks, linalg
from torchbayes.families import Family, Statistics
from torchbayes.inference.survey import default_prior
from torchbayes.models.data import Data
from torchbayes.models.density import MixtureModel

#: Matrices of a component's size that a step holds at once, roughly.
WORKING_COPIES = 12


def checked_prior(prior: Any) -> Family | None:
    if prior is None:
        return None
    if not isinstance(prior, Family):
        raise TypeError(f"prior must be a family such as NormalWishart, or None, not {prior!r}.")
    return prior.map(lambda value: value.detach().clone())


def prior_for(prior: Family, data: Data) -> Family:
    """A given prior with batch shape (B, 1), on the data's device."""
    *own, dim = prior.mean.shape
    if dim != data.rows.shape[-1]:
        raise ValueError(
            f"The prior has {dim} features but the data have {data.rows.shape[-1]}; "
            "give a prior whose mean has one entry for each feature."
        )
    try:
        members = torch.arange(prior.mean[..., 0].numel(), device=prior.mean.device)
        members = members.view(own).expand(data.batch)
    except RuntimeError:
        raise ValueError(
            f"The prior's batch shape {tuple(own)} must broadcast to the data's, {data.batch}."
        ) from None
    flat = prior.map(lambda value: value.reshape(-1, *value.shape[len(own) :]))
    return flat[members.reshape(-1, 1)].to(data.rows.device)


def require_room(data: Data, components: int, diagonal: bool) -> None:
    sets, _, dim = data.rows.shape
    size = 8 * WORKING_COPIES * sets * components * (dim if diagonal else dim * dim)
    way_out = "Fit fewer data sets at once"
    if not diagonal:
        way_out = 'Use a mixture with covariance="diag", or reduce the features first'
    checks.require_memory(size, f"Covariances of {dim:,} features", way_out + ".")


class ConjugateMixture(MixtureModel):
    """A mixture whose clusters are described by a ``prior`` and their ``statistics``."""

    prior: Family | None
    covariance: str

    def _set_prior(self, prior: Any, covariance: str) -> None:
        self.prior = checked_prior(prior)
        self.covariance = checks.choice("covariance", covariance, ("full", "diag"))

    @property
    def _diagonal(self) -> bool:
        return self.covariance == "diag" if self.prior is None else self.prior.diagonal

    def to_distribution(self) -> distributions.MixtureSameFamily:
        """The Gaussian mixture with these ``weights``, ``means`` and ``covariances``.

        Unlike ``log_prob``, it ignores the uncertainty in them.
        """
        parts = distributions.MultivariateNormal(
            self.means, scale_tril=linalg.cholesky(self.covariances)
        )
        return distributions.MixtureSameFamily(distributions.Categorical(self.weights), parts)

    def _first_prior(self, data: Data) -> Family:
        if self.prior is None:
            return default_prior(data.survey(self._diagonal), self._diagonal)
        return prior_for(self.prior, data)

    def _advice(self, data: Data) -> list[str]:
        rows, dim = data.rows.size, data.rows.shape[-1]
        if self.prior is not None or self._diagonal or dim <= 50 or rows >= 50 * dim:
            return []
        require_room(data, 16, False)  # what cannot be done at all gets the error alone
        return [
            f"{rows:,} rows are few for full covariances of {dim:,} features: such fits are often "
            "slow and miss clusters. Reduce to 16-32 principal components, or, if the features "
            'hardly correlate within a cluster, use covariance="diag".'
        ]

    def _described(self) -> tuple[Family, Statistics]:
        state = self._fitted
        return state["prior"], state["statistics"]

    def _weights(self) -> Tensor:
        count = self._described()[1].count
        return count / count.sum(-1, keepdim=True)

    def _means(self) -> Tensor:
        prior, statistics = self._described()
        return prior.posterior(statistics).mean

    def _covariances(self) -> Tensor:
        prior, statistics = self._described()
        return prior.posterior(statistics).moments()[1]
