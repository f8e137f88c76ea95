"""What the samplers of conjugate mixtures with no fixed number of components share."""

from __future__ import annotations

from torch import Generator, Tensor

from torchbayes.core import checks, draws
from torchbayes.data.prepared import Data
from torchbayes.families import Family
from torchbayes.inference.mcmc.chains import ChainSetup
from torchbayes.inference.mcmc.infinite import UPDATES
from torchbayes.inference.mcmc.infinite_chains import InfiniteChains, Options
from torchbayes.inference.mcmc.sampling import SampledFit, spaced_index
from torchbayes.inference.predictive import Mixture, posterior_draw, posterior_predictive
from torchbayes.inference.priors import PriorChoice, checked_covariance, checked_exact_prior
from torchbayes.models.bases.partitioned import DENSITY_DRAWS, PartitionSampler
from torchbayes.partitions import PartitionPrior


class ConjugateSampler(PartitionSampler, registered=False):
    """Its models differ only in their prior on partitions."""

    def _set_sweeps(
        self, prior: Family | None, covariance: str, method: str, split_merge: bool, row_means: bool
    ) -> None:
        self.method = checks.choice("method", method, ("auto", *UPDATES))
        self.split_merge = checks.flag("split_merge", split_merge)
        self.row_means = checks.flag("row_means", row_means)
        self.prior = checked_exact_prior(prior)
        self.covariance = checked_covariance(covariance)

    def _partition_prior(self) -> tuple[PartitionPrior, bool]:
        """The prior that the chains start with, and whether its concentration is sampled."""
        raise NotImplementedError

    def _chains(self, data: Data) -> InfiniteChains:
        choice = PriorChoice(self.prior, self.covariance, data)
        options = Options(*self._partition_prior(), self.method, self.split_merge, self.row_means)
        setup = ChainSetup(choice, self.chains, type(self).__name__, thin_copies=True)
        return InfiniteChains(setup, options)

    def _mixture_draws(self) -> Mixture:
        """The weights and parameters are drawn given each partition, the same way at every call."""
        drawn = self._density_buffer()
        flat = drawn.map(lambda value: value.flatten(0, 1))
        count = flat.statistics.count
        generator = draws.new_generator(self._fitted["seed"], 0, count.device)
        log_weights = flat.partition.draw_log_weights(count, generator)
        posterior = flat.prior.posterior(flat.statistics.resized(log_weights.shape[1]))
        mixtures = Mixture(posterior.draw(generator), log_weights)
        return mixtures.map(lambda value: value.unflatten(0, drawn.statistics.count.shape[:2]))

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        return {name: value for name, value in self._trace(state).items() if name != "row_means"}

    def _density(self) -> Mixture:
        drawn = self._density_buffer(DENSITY_DRAWS)
        flat = drawn.map(lambda value: value.flatten(0, 1))
        shape = drawn.statistics.count.shape[:2]
        each = posterior_predictive(flat.prior, flat.statistics, flat.partition)
        pooled = each.map(lambda value: value.unflatten(0, shape).flatten(1, 2))
        order = pooled.log_weights.argsort(dim=-1, descending=True)
        pooled = pooled.take(order[:, : int(pooled.log_weights.isfinite().sum(-1).max())])
        return pooled.replace(log_weights=pooled.log_weights.log_softmax(-1))

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        drawn = self._density_buffer(DENSITY_DRAWS).to(generator.device)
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
