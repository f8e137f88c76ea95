"""The variational Dirichlet-process mixture of Student-t components."""

from __future__ import annotations

import torch
from torch import Tensor, distributions

from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data.prepared import Data, prepare
from torchbayes.families.student import FIRST_DF, HeavyTailed
from torchbayes.inference.priors import PriorChoice, checked_covariance
from torchbayes.inference.variational.algorithms import Searching
from torchbayes.inference.variational.elbo import Settings
from torchbayes.models.bases.likelihood import student_mixture
from torchbayes.models.bases.variational_mixture import VariationalMixture
from torchbayes.partitions import DirichletProcess

MOST_CLUSTERS = 200
#: Far rows are what the tails are for, so a cluster of one must be this much likelier than they.
SINGLETON_ODDS = 1e8


class StudentTDPMixture(VariationalMixture):
    """Heavy-tailed clusters, and their number: the tails need no components of their own.

    It is fitted by the search of ``SVDPMixture``, under the same learned prior.

    Args:
        df: None to learn one for each component, from 0.5 to 1,000; a number holds all at that.
        covariance: "full", "diag", "tied" or "spherical", the form of the scale matrices.
        alpha: the concentration; larger values favour more clusters.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(120, 2), torch.randn(80, 2) + 10])
        >>> int(tb.StudentTDPMixture(seed=0).fit(x).n_clusters)
        2
    """

    def __init__(
        self,
        *,
        df: float | None = None,
        covariance: str = "full",
        alpha: float = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.fixed_df = None if df is None else checks.positive("df", df)
        self.covariance = checked_covariance(covariance)
        self.alpha = checks.positive("alpha", alpha)

    @property
    def df(self) -> Tensor:
        """Each cluster's degrees of freedom (*batch, K). The fewer, the heavier its tails."""
        return self._shaped(self._components().df)

    @property
    def scale_matrices(self) -> Tensor:
        """Each cluster's scale matrix (*batch, K, D, D)."""
        return self._shaped(self._shapes())

    def to_distribution(self) -> distributions.MixtureSameFamily:
        """The fit with batch shape (*batch,). PyTorch has a Student-t in one dimension only."""
        return student_mixture(self.weights, self.df, self.means, self.scale_matrices)

    def _prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        return prepare(x, sample_weight, self._device_for(x, device))

    def _algorithm(self, data: Data) -> Searching:
        choice = PriorChoice(None, self.covariance, data)
        choice.require_room(16)
        df = torch.full_like(choice.first.mean[..., 0], self.fixed_df or FIRST_DF)
        choice.first = HeavyTailed(choice.first, df, self.fixed_df is None)
        partition = DirichletProcess(self.alpha)
        return Searching(
            choice,
            Settings(
                partition,
                True,
                MOST_CLUSTERS,
                singleton_odds=SINGLETON_ODDS,
                least_rows=data.n_features + 1,  # which a scale matrix needs
            ),
        )

    def _components(self) -> HeavyTailed:
        prior, statistics = self._posterior()
        posterior = prior.posterior(statistics)
        assert isinstance(posterior, HeavyTailed)
        return posterior

    def _shapes(self) -> Tensor:
        return self._components().normal.moments()[1]

    def _table(self, member: int) -> str:
        rows = self._fitted["statistics"].count[member]
        return self._cluster_table(member, rows=rows, df=self._components().df[member])
