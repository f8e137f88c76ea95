"""The variational Dirichlet-process mixture of Student-t components."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.data.prepared import Data
from torchbayes.distributions.mixture import EllipticalMixture, mixture_of
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.shared import scale_share
from torchbayes.families.student import FIRST_DF, HeavyTailed
from torchbayes.inference.priors import PriorChoice, checked_rank, checked_variational_covariance
from torchbayes.inference.variational.algorithms import Searching, VariationalFit
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide.algorithm import WideSearching
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.partitions import DirichletProcess

MOST_CLUSTERS = 200
#: Far rows are what the tails are for, so a cluster of one must be this much likelier than they.
SINGLETON_ODDS = 1e8


class StudentTDPMixture(MixtureModel):
    """Heavy-tailed clusters, and their number: the tails need no components of their own.

    It is fitted by the search of ``SVDPMixture``, under the same learned prior.

    Args:
        df: None to learn one for each component, from 0.5 to 1,000; a number holds all at that.
        covariance: "full", "low_rank", "diag", "tied" or "spherical", the form of the scale
            matrices. "auto" is "full" for narrow rows, and "low_rank" for wide ones. Low-rank
            components share one df, since few rows of many features cannot tell each its own.
        rank: the directions of its own that a low-rank component has. None chooses.
        alpha: the concentration; larger values favour more clusters.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(120, 2), torch.randn(80, 2) + 10])
        >>> int(tb.StudentTDPMixture(seed=0).fit(x).n_clusters)
        2
    """

    fitted: VariationalFit
    _takes_tables = False

    def __init__(
        self,
        *,
        df: float | None = None,
        covariance: str = "auto",
        rank: int | None = None,
        alpha: float = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.fixed_df = None if df is None else checks.positive("df", df)
        self.covariance = checked_variational_covariance(covariance, rank)
        self.rank = checked_rank(rank)
        self.alpha = checks.positive("alpha", alpha)

    @property
    def counts(self) -> Tensor:
        """The rows (*batch, K) that each component holds."""
        return self._shaped(self.fitted["statistics"].count)

    @property
    def df(self) -> Tensor:
        """Each cluster's degrees of freedom (*batch, K). The fewer, the heavier its tails."""
        return self._shaped(self._df())

    @property
    def scale_matrices(self) -> Tensor:
        """Each cluster's scale matrix (*batch, K, D, D)."""
        return self._shaped(self._shapes())

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The fit with batch shape (*batch,). With one feature, its values are scalars."""
        return mixture_of(self.weights, self.means, self.scale_matrices, self.df, dtype)

    def algorithm(self, data: Data) -> Searching | WideSearching:
        choice = PriorChoice(None, self.covariance, data, self.rank)
        choice.require_room(16)
        is_learned = self.fixed_df is None
        settings = Settings(DirichletProcess(self.alpha), True, MOST_CLUSTERS)
        first = choice.first
        if isinstance(first, NormalLowRank):
            if self.fixed_df is not None:
                choice.first = first.replace(tail=torch.full_like(first.tail, self.fixed_df))
            return WideSearching(choice, settings.replace(learns_tail=is_learned, heaviest_tail=3))
        df = torch.full_like(first.mean[..., 0], self.fixed_df or FIRST_DF)
        choice.first = HeavyTailed(first, df, is_learned)
        least_rows = data.n_features + 1  # which a scale matrix needs
        settings = settings.replace(singleton_odds=SINGLETON_ODDS, least_rows=least_rows)
        return Searching(choice, settings.replace(settles=is_learned))

    def _df(self) -> Tensor:
        prior, statistics = self._posterior()
        if isinstance(prior, NormalLowRank):
            return prior.tail.expand_as(statistics.count)
        return vars(prior.posterior(statistics))["df"]

    def _shapes(self) -> Tensor:
        self._require_room_for_matrices()
        prior, statistics = self._posterior()
        posterior = prior.posterior(statistics)
        if isinstance(prior, NormalLowRank):  # its moments are those of the rows, tails and all
            return posterior.moments()[1] * scale_share(prior.tail)[..., None, None]
        return (posterior.normal if isinstance(posterior, HeavyTailed) else posterior).moments()[1]

    def _table(self, member: int) -> str:
        rows = self.fitted["statistics"].count[member]
        return self._cluster_table(member, rows=rows, df=self._df()[member])
