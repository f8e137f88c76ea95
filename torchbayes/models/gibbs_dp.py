"""The Gibbs sampler for a Dirichlet-process mixture."""

from __future__ import annotations

from torch.distributions import Gamma

from torchbayes.core import checks
from torchbayes.core.aliases import Options, UserObject
from torchbayes.families import Family
from torchbayes.models.bases.mixture_sampler import MixtureSampler
from torchbayes.partitions import PartitionPrior
from torchbayes.partitions.concentration import alpha_as_values, checked_alpha, process_for


class GibbsDPMixture(MixtureSampler):
    """A Dirichlet-process mixture, sampled by the algorithms of Neal (2000) or in blocks.

    ``trace`` holds ``n_clusters``, ``alpha``, ``perplexity`` and ``log_joint``. ``labels``,
    ``predict``, ``weights``, ``means`` and ``covariances`` describe one point partition;
    ``log_prob`` averages over draws.

    Args:
        prior: a conjugate prior, used as given. By default its scale is sampled too.
        covariance: "full", "diag", "tied" or "spherical", the family of the default prior.
        alpha: the concentration, or a ``torch.distributions.Gamma`` to sample it under. None
            stands for Gamma(1, 1).
        discount: from 0 to below 1; above 0 it is a Pitman-Yor process, with more small clusters.
        method: "polya" (algorithm 1), "collapsed" (algorithm 3), "blocked" or "auto".
        split_merge: whether each sweep ends with a split or merge proposal.
        row_means: whether ``trace["row_means"]`` keeps each row's component mean by draw.
        chains: the number of chains. None is 8 on up to 4,000 rows, and else 4.
        warmup: sweeps that are thrown away.
        draws: draws kept from each chain. None runs until the chains agree, within a budget.
        thin: sweeps for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(120, 2), torch.randn(80, 2) + 10])
        >>> model = tb.GibbsDPMixture(chains=2, warmup=50, draws=50, seed=0).fit(x)
        >>> int(model.n_clusters)
        2
    """

    def __init__(
        self,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float | dict[str, UserObject] | Gamma | None = None,
        discount: float = 0.0,
        method: str = "auto",
        split_merge: bool = True,
        row_means: bool = False,
        chains: int | None = None,
        warmup: int = 200,
        draws: int | None = None,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.alpha = checked_alpha(alpha)
        self.discount = checks.fraction("discount", discount)
        self._set_sweeps(prior, covariance, method, split_merge, row_means)
        self._set_open_schedule(chains, warmup, draws, thin)

    def _partition_prior(self) -> tuple[PartitionPrior, bool]:
        return process_for(self.alpha, self.discount)

    def options(self) -> Options:
        return {**super().options(), "alpha": alpha_as_values(self.alpha)}
