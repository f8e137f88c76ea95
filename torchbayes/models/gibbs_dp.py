"""The Gibbs sampler for a Dirichlet-process mixture."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Generator, Tensor

from torchbayes.core import checks, draws
from torchbayes.data.prepared import Data
from torchbayes.families import Family
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import ChainSetup, by_data_set
from torchbayes.inference.mcmc.infinite import UPDATES
from torchbayes.inference.mcmc.infinite_chains import InfiniteChains, Options
from torchbayes.inference.mcmc.sampling import SampledFit, kept_draws, spaced_index
from torchbayes.inference.predictive import Mixture, posterior_draw, posterior_predictive
from torchbayes.inference.priors import PriorChoice, checked_covariance, checked_exact_prior
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.models.bases.partitioned import PartitionSampler

if TYPE_CHECKING:
    pass


class GibbsDPMixture(PartitionSampler, MixtureModel):
    """A Dirichlet-process mixture, sampled by the algorithms of Neal (2000) or in blocks.

    ``trace`` holds ``n_clusters``, ``alpha`` and ``log_joint``. ``labels``, ``predict``,
    ``weights``, ``means`` and ``covariances`` describe one point partition; ``log_prob``
    averages over draws.

    Args:
        prior: a conjugate prior, used as given. By default its scale is sampled too.
        covariance: "full", "diag", "tied" or "spherical", the family of the default prior.
        alpha: the concentration; None samples it under a Gamma(1, 1) prior.
        discount: from 0 to below 1; above 0 it is a Pitman-Yor process, with more small clusters.
        method: "polya" (algorithm 1), "collapsed" (algorithm 3), "blocked" or "auto".
        split_merge: whether each sweep ends with a split or merge proposal.
        row_means: whether ``trace["row_means"]`` keeps each row's component mean by draw.
        chains: the number of chains.
        warmup: sweeps that are thrown away.
        draws: draws kept from each chain.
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
        alpha: float | None = None,
        discount: float = 0.0,
        method: str = "auto",
        split_merge: bool = True,
        row_means: bool = False,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 500,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.alpha = None if alpha is None else checks.positive("alpha", alpha)
        self.discount = checks.fraction("discount", discount)
        self.method = checks.choice("method", method, ("auto", *UPDATES))
        self.split_merge = checks.flag("split_merge", split_merge)
        self.row_means = checks.flag("row_means", row_means)
        self.prior = checked_exact_prior(prior)
        self.covariance = checked_covariance(covariance)
        self._set_schedule(chains, warmup, draws, thin)

    def density_draws(self) -> Mixture:
        """For figures: draws (T, K) of the first data set's mixture."""
        first = self._snapshots()[0]
        generator = draws.new_generator(0, 0, first.statistics.count.device)
        return posterior_draw(first.prior, first.statistics, generator)

    def _chains(self, data: Data) -> InfiniteChains:
        choice = PriorChoice(self.prior, self.covariance, data)
        options = Options(self.alpha, self.discount, self.method, self.split_merge, self.row_means)
        setup = ChainSetup(choice, self.chains, type(self).__name__, thin_copies=True)
        return InfiniteChains(setup, options)

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        return {name: value for name, value in self._trace(state).items() if name != "row_means"}

    def _snapshots(self) -> Draw:
        """The prior, statistics and partition prior of the draws (B, T) behind the density."""
        fit = self._fitted
        return by_data_set(kept_draws(fit, "density"), len(fit["partition"]))

    def _density(self) -> Mixture:
        drawn = self._snapshots()
        flat = drawn.map(lambda value: value.flatten(0, 1))
        shape = drawn.statistics.count.shape[:2]
        each = posterior_predictive(flat.prior, flat.statistics, flat.partition)
        pooled = each.map(lambda value: value.unflatten(0, shape).flatten(1, 2))
        order = pooled.log_weights.argsort(dim=-1, descending=True)
        pooled = pooled.take(order[:, : int(pooled.log_weights.isfinite().sum(-1).max())])
        return pooled.replace(log_weights=pooled.log_weights.log_softmax(-1))

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        drawn = self._snapshots().to(generator.device)
        one = drawn[:, spaced_index(index, count, drawn.statistics.count.shape[1])]
        return posterior_draw(one.prior, one.statistics, generator)

    def _final_scalars(self) -> dict[str, float]:
        history = self.history
        scalars = super()._final_scalars()
        if "splits" in history:
            for move in ("splits", "merges"):
                scalars[f"acceptance/{move}"] = float(
                    history[move].sum() / history[f"{move}_tried"].sum().clamp(min=1)
                )
        return scalars

    def _table(self, member: int) -> str:
        return f"{self._cluster_table(member)}\n{self._number_table(member)}"
