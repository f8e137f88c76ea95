"""What samplers of mixtures offer: each draw's density and labels, and cross-validation."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, cast

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, devices, draws
from torchbayes.core.aliases import UserNumbers, UserObject, UserRows
from torchbayes.core.checks import FitWarning
from torchbayes.data.prepared import Data
from torchbayes.diagnostics import leave_one_out, partitions
from torchbayes.diagnostics.leave_one_out import LeaveOneOut
from torchbayes.families import Family
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import hosted
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import (
    ChainSetup,
    MixtureChains,
    by_data_set,
    chains_for,
    for_input_rows,
)
from torchbayes.inference.mcmc.converging import Converging
from torchbayes.inference.mcmc.hosted import Hosted
from torchbayes.inference.mcmc.infinite import METHODS
from torchbayes.inference.mcmc.infinite_chains import InfiniteChains, InfiniteFit, Options
from torchbayes.inference.mcmc.sampling import (
    Chains,
    SampledFit,
    Sampling,
    Schedule,
    checksum,
    kept_draws,
    spaced_index,
)
from torchbayes.inference.novelty import posterior as from_draws
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.predictive import Mixture, posterior_draw, posterior_predictive
from torchbayes.inference.priors import PriorChoice, checked_covariance, checked_exact_prior
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.models.bases.model import Model
from torchbayes.models.bases.sampler import Sampler
from torchbayes.partitions import PartitionPrior
from torchbayes.report.dashboard import BY_CHAIN, DRAWN_CHAINS

if TYPE_CHECKING:
    from arviz import InferenceData

#: The predictive density averages at most so many draws of each chain.
DENSITY_DRAWS = 50


class MixtureSampler(MixtureModel, Sampler, registered=False):
    """A sampler each of whose draws is a mixture, and a partition of the fitted rows.

    Unless a model says otherwise, its components are conjugate and their number is not fixed.
    """

    fitted: InfiniteFit
    prior: UserObject
    chains: int | None  # type: ignore[assignment]
    draws: int | None  # type: ignore[assignment]
    #: The buffer that the mixtures come from.
    _mixture_buffer = "density"

    @property
    def labels(self) -> Tensor:
        """The point partition (*batch, N) of the fitted rows; -1 for rows that did not count."""
        return self._shaped(self.fitted["partition"])

    def n_clusters_posterior(self) -> Tensor:
        """(*batch, largest + 1): entry k is the posterior probability of k clusters."""
        return torch.nn.functional.one_hot(self.trace["n_clusters"]).double().mean((0, 1))

    def co_clustering(self) -> Tensor:
        """(*batch, N, N): the probability that two of the fitted rows share a cluster."""
        drawn = self._labels()
        sets, _, size = drawn.shape
        what = f"A co-clustering matrix for {size:,} rows"
        checks.require_memory(16 * sets * size**2, what, "Use labels, or fit a sample of the rows.")
        return self._shaped(
            torch.stack([partitions.co_clustering(set_draws) for set_draws in drawn])
        )

    @property
    def label_draws(self) -> Tensor:
        """Each fitted row's cluster in each draw, (chains, kept draws, *batch, N).

        A row that did not count has -1. With very many rows, only evenly spaced draws are kept.
        """
        labels = self._labels().long().transpose(0, 1).unflatten(0, (-1, self._n_chains()))
        shape = (self._n_chains(), len(labels), *self.fitted["batch"], -1)
        return labels.transpose(0, 1).reshape(shape)

    def log_prob_draws(self, x: UserRows) -> Tensor:
        """The log density of the rows under each draw, (chains, kept draws, *batch, N).

        Each draw is a whole mixture, with the components that none of the fitted rows is in.
        """
        densities = self._by_draw(x)
        if isinstance(densities, list):  # a list of data sets gives a list
            return cast(Tensor, [self._chains_first(each) for each in densities])
        return self._chains_first(densities)

    def loo(self, x: UserRows, *, sample_weight: UserNumbers = None) -> LeaveOneOut:
        """Leave-one-out cross-validation without refits. Pass the data that ``fit`` was given.

        It warns of rows whose ``pareto_k`` is above 0.7.
        """
        data = self.prepare(x, sample_weight)
        fitted_sum = self.fitted["checksum"]  # one data set of a batch has none
        is_same = math.isnan(fitted_sum) or math.isclose(fitted_sum, checksum(data), rel_tol=1e-6)
        if not is_same or self.fitted["n_rows"] != data.rows.size:
            raise ValueError("loo needs the data that fit was given; use log_prob for other rows.")
        densities = self._by_draw(x)
        if isinstance(densities, list):
            densities = torch.nn.utils.rnn.pad_sequence(densities, batch_first=True)
        if densities.shape[-1] < leave_one_out.FEWEST_DRAWS:
            raise ValueError(
                f"loo needs at least {leave_one_out.FEWEST_DRAWS} kept draws in all, and there are "
                f"{densities.shape[-1]}. Raise draws, or call extend."
            )
        repeats = data.rows.load()[1].double().reshape(densities.shape[:-1])
        result = leave_one_out.leave_one_out(densities.detach(), repeats)
        if doubtful := int((result.pareto_k > leave_one_out.DOUBTFUL_K).sum()):
            warnings.warn(
                f"pareto_k is above {leave_one_out.DOUBTFUL_K} for {doubtful} of the rows, so elpd "
                "is likely too high. Refit without each of those rows, or score held-out rows.",
                FitWarning,
                stacklevel=2,
            )
        return result

    def to_arviz(self, x: UserRows | None = None) -> InferenceData:
        """The trace for ArviZ. Given the fitted rows, it holds their ``log_likelihood`` too.

        A model keeps no rows, and so cannot give that without them.
        """
        if x is None:
            return super().to_arviz()
        stride = self.fitted["sampling"]["buffers"][self._mixture_buffer].stride
        posterior = {name: values[:, ::stride] for name, values in self.trace.items()}
        return self._as_arviz(
            {"posterior": posterior, "log_likelihood": {"x": self.log_prob_draws(x)}}
        )

    def sorted_co_clustering(self, most: int) -> Tensor:
        """For figures: that matrix for up to ``most`` rows of the first data set, by cluster."""
        labels = self.labels.reshape(-1, self.labels.shape[-1])[0]
        order = labels.argsort(stable=True)[int((labels < 0).sum()) :]
        return partitions.co_clustering(
            self._labels()[0][:, order[:: math.ceil(len(order) / most)]]
        )

    def density_draws(self) -> Mixture:
        """For figures: draws (T, K) of the first data set's mixture."""
        return self._mixture_draws()[0]

    def scalars(self, monitored: Monitored) -> dict[str, float]:
        """Means over the batch; what is monitored by chain is logged by chain too."""
        scalars = Model.scalars(self, monitored)
        for name in BY_CHAIN:
            if name in monitored:
                values = monitored[name].reshape(len(monitored[name]), -1)[:DRAWN_CHAINS]
                for chain, value in enumerate(values.double().mean(1).tolist()):
                    scalars[f"{name}/chain_{chain}"] = value
        return scalars

    def final_scalars(self) -> dict[str, float]:
        history = self.history
        scalars = super().final_scalars()
        if "splits" in history:
            for move in ("splits", "merges"):
                scalars[f"acceptance/{move}"] = float(
                    history[move].sum() / history[f"{move}_tried"].sum().clamp(min=1)
                )
        return scalars

    def algorithm(self, data: Data) -> Sampling | Hosted:
        if not self._is_better_on_host(data):
            return self._sampling(data)
        with devices.use_backend("cpu"):
            return Hosted(data, self._sampling(data.to(hosted.HOST)))

    def _is_better_on_host(self, data: Data) -> bool:
        if getattr(self, "method", None) != "auto":
            return False
        choice = PriorChoice(self.prior, self.covariance, data)
        return hosted.is_better_on_host(choice, chains_for(self.chains, data))

    def _sampling(self, data: Data) -> Sampling:
        chains = self._chains(data)
        if self.draws is None:
            return Converging(cast(MixtureChains, chains), self.warmup, self.thin, self._checked)
        schedule = Schedule(warmup=self.warmup, thin=self.thin, draws=self.draws)
        return Sampling(chains, schedule, self._checked)

    def _set_open_schedule(
        self, chains: int | None, warmup: int, draws: int | None, thin: int
    ) -> None:
        """None leaves the number of chains to the data, and that of the sweeps to their R-hat."""
        self._set_schedule(
            1 if chains is None else chains, warmup, 1 if draws is None else draws, thin
        )
        self.chains, self.draws = chains and self.chains, draws and self.draws

    def _set_sweeps(
        self, prior: Family | None, covariance: str, method: str, split_merge: bool, row_means: bool
    ) -> None:
        self.method = checks.choice("method", method, ("auto", *METHODS))
        self.split_merge = checks.flag("split_merge", split_merge)
        self.row_means = checks.flag("row_means", row_means)
        self.prior = checked_exact_prior(prior)
        self.covariance = checked_covariance(covariance)

    def _partition_prior(self) -> tuple[PartitionPrior, bool]:
        """The prior that the chains start with, and whether its concentration is sampled."""
        raise NotImplementedError

    def _chains(self, data: Data) -> Chains:
        choice = PriorChoice(self.prior, self.covariance, data)
        options = Options(*self._partition_prior(), self.method, self.split_merge, self.row_means)
        setup = ChainSetup(
            choice, chains_for(self.chains, data), type(self).__name__, thin_copies=True
        )
        return InfiniteChains(setup, options)

    def _n_chains(self) -> int:
        return len(self.trace["n_clusters"])

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        return {name: value for name, value in self._trace(state).items() if name != "row_means"}

    def _density_buffer(self, most: int | None = None) -> Draw:
        """The draws (B, T * chains) behind the density, of which T is at most ``most``."""
        drawn = kept_draws(self.fitted, "density")
        if most is not None:
            drawn = drawn.map(lambda value: value[:: math.ceil(len(value) / most)])
        return by_data_set(drawn, len(self.fitted["partition"]))

    def _mixture_draws(self) -> Mixture:
        """The mixtures (B, T * chains, K), with the chains of one draw side by side.

        The weights and parameters are drawn given each partition, the same way at every call.
        """
        drawn = self._density_buffer()
        flat = drawn.map(lambda value: value.flatten(0, 1))
        count = flat.statistics.count
        generator = draws.new_generator(self.fitted["seed"], 0, count.device)
        log_weights = flat.partition.draw_log_weights(count, generator)
        posterior = flat.prior.posterior(flat.statistics.resized(log_weights.shape[1]))
        mixtures = Mixture(posterior.draw(generator), log_weights)
        return mixtures.map(lambda value: value.unflatten(0, drawn.statistics.count.shape[:2]))

    def _calibration_from(self, data: Data) -> Calibration:
        return from_draws.left_out(self._mixture_draws(), data.rows)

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
        drawn = self._kept("partitions", lambda: self._density_buffer(DENSITY_DRAWS))
        drawn = drawn.to(generator.device)
        one = drawn[:, spaced_index(index, count, drawn.statistics.count.shape[1])]
        return posterior_draw(one.prior, one.statistics, generator)

    def _table(self, member: int) -> str:
        return f"{self._cluster_table(member)}\n{self._number_table(member)}"

    def _number_table(self, member: int) -> str:
        line = chances_line("clusters", self.n_clusters_posterior(), member)
        return f"{line}\n{self._interval_table(member)}"

    def _labels(self) -> Tensor:
        """Draws (B, T * chains, N) of the input rows' labels."""
        fit = self.fitted
        if "labels" not in fit["sampling"]["buffers"]:
            raise ValueError(
                "This model kept no labels, because it was fitted on shards or by an earlier "
                "release. Fit it again in one process."
            )
        drawn = by_data_set(kept_draws(fit, "labels"), math.prod(fit["batch"]))
        return for_input_rows(drawn.labels, fit["places"])

    def _by_draw(self, x: UserRows) -> Tensor:
        """Log densities (*batch, N, T * chains)."""
        drawn = self._kept("draws", self._mixture_draws)
        sets, n_draws, _ = drawn.log_weights.shape
        if hasattr(x, "shape"):
            n_rows = x.shape[max(len(x.shape) - 2, 0)]
            what = f"The density of {n_rows:,} rows under {n_draws:,} draws"
            checks.require_memory(32 * sets * n_draws * n_rows, what, "Pass fewer rows.")
        flat = drawn.map(lambda value: value.flatten(1, 2))
        return self._by_row(
            x, flat, lambda scores: scores.unflatten(1, (n_draws, -1)).logsumexp(2).mT
        )

    def _chains_first(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self._n_chains())).movedim((-1, -2), (0, 1))


def chances_line(counted: str, posterior: Tensor, member: int) -> str:
    """The likely entries of one data set's ``posterior`` (*batch, largest + 1), for a summary."""
    chances = posterior.reshape(-1, posterior.shape[-1])[member].tolist()
    likely = ", ".join(f"{k}: {p:.2f}" for k, p in enumerate(chances) if p >= 0.01)
    return f"P(number of {counted}) {likely}"
