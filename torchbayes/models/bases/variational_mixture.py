"""What the variational mixtures offer."""

from __future__ import annotations

from torch import Generator, Tensor

from torchbayes.inference.predictive import Mixture, posterior_draw, posterior_predictive
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.models.bases.mixture import MixtureModel


class VariationalMixture(MixtureModel, registered=False):
    """A mixture that is its prior, its components' statistics, and their partition prior."""

    _fitted: VariationalFit

    @property
    def counts(self) -> Tensor:
        """The rows (*batch, K) that each component holds."""
        return self._shaped(self._fitted["statistics"].count)

    def _density(self) -> Mixture:
        return posterior_predictive(*self._posterior(), self._fitted["process"])

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        prior, statistics = self._posterior()
        device = generator.device
        return posterior_draw(prior.to(device), statistics.to(device), generator)

    def _table(self, member: int) -> str:
        return self._cluster_table(member, rows=self._fitted["statistics"].count[member])
