"""The Gibbs sampler for a finite mixture whose number of components has a prior."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Distribution, Poisson

from torchbayes.core import checks, laws
from torchbayes.core.aliases import Options, UserObject
from torchbayes.families import Family
from torchbayes.models.bases.mixture_sampler import MixtureSampler, chances_line
from torchbayes.partitions import PartitionPrior, UnknownNumber
from torchbayes.partitions.unknown_number import MOST_COMPONENTS

#: The default's Poisson rate. Any of K components can be doubled at little cost in fit, and under
#: this prior one more is K times less probable, which makes up for that.
EXTRA_RATE = 1.0
#: The most prior probability that may lie beyond ``MOST_COMPONENTS``.
CUT_OFF = 0.01


class MixtureOfFiniteMixtures(MixtureSampler):
    """A mixture of K components with a prior on K, after Miller and Harrison (2018).

    Use it to estimate the number of components, which a Dirichlet process does not do.
    ``trace`` holds ``n_clusters`` and ``log_joint``. The rest is as in ``GibbsDPMixture``.

    Args:
        extra_components: a torch distribution of K - 1. None stands for ``Poisson(1.0)``.
        gamma: the Dirichlet parameter of each weight. Larger values favour equal sizes.
        prior: a conjugate prior, used as given. By default its scale is sampled too.
        covariance: "full", "diag", "tied" or "spherical", the family of the default prior.
        method: "polya", "collapsed", "blocked" or "auto".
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
        >>> model = tb.MixtureOfFiniteMixtures(warmup=50, draws=50, seed=0).fit(x)
        >>> int(model.n_components_posterior().argmax())
        2
    """

    def __init__(
        self,
        *,
        extra_components: dict[str, UserObject] | Distribution | None = None,
        gamma: float = 1.0,
        prior: Family | None = None,
        covariance: str = "full",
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
        self.extra_components = None
        if extra_components is not None:
            self.extra_components = laws.as_distribution("extra_components", extra_components)
        self.gamma = checks.positive("gamma", gamma)
        self._log_prior()  # a law that will not serve is refused at once
        self._set_sweeps(prior, covariance, method, split_merge, row_means)
        self._set_open_schedule(chains, warmup, draws, thin)

    def n_components_posterior(self) -> Tensor:
        """(*batch, 201): entry k is the posterior probability of k components.

        That counts components which happen to hold no row. ``n_clusters_posterior`` does not.
        """
        occupied = self.n_clusters_posterior()
        occupied = occupied.reshape(-1, occupied.shape[-1])
        chain = self.fitted["sampling"]["chain"][: len(occupied)]
        clusters = torch.arange(occupied.shape[1], device=occupied.device).double()
        terms = chain.partition.log_components(chain.statistics.count.sum(-1), clusters[None])
        chances = (occupied[:, None] @ terms.softmax(-1))[:, 0]
        return self._shaped(torch.nn.functional.pad(chances, (1, 0)))

    def _partition_prior(self) -> tuple[PartitionPrior, bool]:
        return UnknownNumber(self._log_prior()[None], self.gamma), False

    def _log_prior(self) -> Tensor:
        """Of 1 to ``MOST_COMPONENTS`` components."""
        default = Poisson(torch.tensor(EXTRA_RATE, dtype=torch.float64, device="cpu"))
        law = self.extra_components or default
        support = law.support
        if support is None or not support.is_discrete or law.batch_shape or law.event_shape:
            raise ValueError(
                "extra_components must be one distribution over the whole numbers from 0, such as "
                f"Poisson(2.0), not {law}."
            )
        extra = torch.arange(MOST_COMPONENTS, device=laws.device_of(law)).double()
        is_possible = support.check(extra)
        log_prior = torch.full_like(extra, -torch.inf)
        log_prior[is_possible] = law.log_prob(extra[is_possible]).detach().double()
        if not log_prior.exp().sum() >= 1 - CUT_OFF:
            raise ValueError(
                f"extra_components allows more than {MOST_COMPONENTS} components, where the prior "
                "is cut off. Choose one with a smaller mean, or use GibbsDPMixture."
            )
        return log_prior.log_softmax(0).cpu()

    def options(self) -> Options:
        described = None
        if self.extra_components is not None:
            table = {"distribution": "Categorical", "probs": self._log_prior().exp()}
            described = laws.as_values(self.extra_components) or table
        return {**super().options(), "extra_components": described}

    def _number_table(self, member: int) -> str:
        line = chances_line("components", self.n_components_posterior(), member)
        return f"{line}\n{super()._number_table(member)}"
