"""The chains of a Dirichlet-process or Pitman-Yor mixture, and their point partition."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.backend.ops.assign import assign
from torchbayes.backend.ops.assignment import FUSED_ROWS
from torchbayes.core import checks, draws, ranks
from torchbayes.core.records import concatenate
from torchbayes.diagnostics.point_partition import point_partition
from torchbayes.families import Family, Summary
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import infinite
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import ChainSetup, MixtureChains, by_data_set, for_input_rows
from torchbayes.inference.mcmc.infinite import Chain
from torchbayes.inference.mcmc.sampling import Limits, SampledFit, kept_draws
from torchbayes.inference.predictive import posterior_draw
from torchbayes.inference.priors import WORKING_COPIES
from torchbayes.inference.variational import svdp
from torchbayes.inference.variational.elbo import Posterior, Settings
from torchbayes.partitions import DirichletProcess, PartitionPrior, UnknownNumber

#: The draws of the labels are thinned to these bytes.
LABEL_BYTES = 2**27
#: Those behind the density are thinned to these.
DENSITY_BYTES = 2**26
#: The chains start, in turn, from a variational fit, and from others in which each row counts so
#: many times. Those have too few clusters and too many, wherever their number is in doubt.
ROW_WEIGHTS = (0.25, 4.0, 2.0, 3.0, 2.5, 3.5, 5.0)
#: The learned prior is drawn so many times given a start's labels. Under the first fit's prior, the
#: extra clusters of a start would be merged before any prior that suits them was tried.
SETTLING_DRAWS = 20
#: A start with too few clusters is trapped if it makes no split in so many sweeps,
TRIAL_SWEEPS = 10
#: and its log joint lies so far below the first chain's. A true rival with fewer clusters lies
#: about level or above, since its labels are less uncertain.
TRAPPED_NATS = 20.0
#: The most clusters in a start.
MOST_CLUSTERS = 200


def partition_limits() -> dict[str, Limits]:
    """The buffers of a sampler of partitions."""
    density = DENSITY_BYTES, DENSITY_BYTES
    return {"trace": None, "labels": (LABEL_BYTES, LABEL_BYTES), "density": density}


class InfiniteFit(SampledFit, total=False):
    """The point ``partition`` (B, N) of the input's rows, and its ``prior`` and ``statistics``."""

    prior: Family
    statistics: Summary
    partition: Tensor
    places: Tensor | None


class Options(NamedTuple):
    """The prior on partitions, whether its concentration is sampled, and how the sweeps go."""

    partition: PartitionPrior
    learns_alpha: bool
    method: str
    split_merge: bool
    row_means: bool


class InfiniteChains(MixtureChains[Chain]):
    method: str
    shaped_buffers = ("trace",)

    def __init__(self, setup: ChainSetup, options: Options) -> None:
        super().__init__(setup)
        self.options = options
        self.method = options.method
        rows = setup.rows
        self.resumable = not setup.rows.sharded
        if rows.sharded and self.method in ("polya", "collapsed"):
            raise ValueError(
                f'method="{self.method}" takes rows in order and cannot be sharded; use "blocked".'
            )
        self.is_on_kernels = infinite.has_row_kernels(setup.base, rows)
        if self.method == "auto":
            is_collapsed = self.is_on_kernels and rows.size <= infinite.COLLAPSED_ROWS
            self.method = "collapsed" if is_collapsed else "blocked"

    def initial(self, generator: Generator) -> Chain:
        setup = self.setup
        sets, size, dim = self.setup.rows.shape
        setup.choice.require_room(32 * setup.chains)
        if self.method == "polya":
            cells = setup.chains * sets * size * dim ** (1 if setup.choice.diagonal else 2)
            what = "A parameter for each row"
            way_out = 'Use method="blocked".'
            checks.require_memory(8 * WORKING_COPIES * cells, what, way_out)
        with self._without_compiling():
            chain = self._started(generator)
        return self._with_trapped_chains_restarted(chain, generator)

    def sweep(self, chain: Chain, warming: bool, generator: Generator) -> tuple[Chain, Monitored]:
        sweep = infinite.Sweep(self.method, self.options.split_merge, self.options.learns_alpha)
        if self.is_on_kernels:
            sweep = sweep.on_kernels(*chain.labels.shape)
        chain, events = infinite.step(chain, self.setup.member_rows, sweep, generator)
        return chain, self.setup.by_chain({**_traced(chain), **events})

    def limits(self) -> dict[str, Limits]:
        return partition_limits()

    def draw(self, name: str, chain: Chain, generator: Generator) -> Draw:
        if name == "labels":
            return Draw.unchecked(labels=chain.labels)
        if name == "density":
            return Draw.unchecked(
                prior=chain.prior, statistics=chain.statistics, partition=chain.partition
            )
        values = _traced(chain)
        shares = chain.statistics.count / chain.statistics.count.sum(-1, keepdim=True)
        values["perplexity"] = torch.special.entr(shares).sum(-1).exp()
        values["log_joint"] = values.pop("log_joint")  # a summary lists it last
        if self.options.row_means:
            values["row_means"] = self._row_means(chain, generator)
        return Draw.unchecked(**self.setup.by_chain(values))

    def summarised(self, fit: SampledFit, generator: Generator) -> InfiniteFit:
        setup = self.setup
        rows = self.setup.rows
        state = fit["sampling"]
        if rows.sharded:  # every rank ends with all the labels
            labels = state["buffers"]["labels"].map(lambda value: ranks.gather_rows(value, 2))
            chain = state["chain"].replace(labels=ranks.gather_rows(state["chain"].labels, 1))
            buffers = {**state["buffers"], "labels": labels}
            fit = {**fit, "sampling": {**state, "chain": chain, "buffers": buffers}}
        drawn = by_data_set(kept_draws(fit, "labels"), rows.shape[0]).labels
        partition = point_partition(drawn)
        priors = by_data_set(kept_draws(fit, "density").prior, rows.shape[0])
        prior = priors.map(lambda value: value.mean(1))
        with self._without_compiling():
            statistics = self._statistics_of(prior, partition, generator)
        return {
            **fit,
            "prior": prior,
            "statistics": statistics,
            "partition": for_input_rows(partition, setup.places),
            "places": setup.places,
            "notes": setup.notes,
        }

    def _without_compiling(self) -> AbstractContextManager[None]:
        """For work beside the sweeps: on few rows, it is not worth compiling a kernel for."""
        few = self.setup.rows.size <= FUSED_ROWS
        return backend.without_compiling() if few and self.method != "blocked" else nullcontext()

    def _started(self, generator: Generator) -> Chain:
        """Each chain draws its own parameters and labels from one of several variational fits."""
        setup = self.setup
        rows = self.setup.rows
        first = self._variational(setup.base, setup.choice.learned, 1.0, generator)
        # Rows that count several times cut clusters into slices. Many rows get few proposals a
        # sweep, which would not join those again within a run.
        heaviest = max(ROW_WEIGHTS) if rows.size <= FUSED_ROWS else 1.0
        # They would also make a learned scale collapse, so it is held.
        fits = [first] + [
            self._variational(first.prior, False, min(weight, heaviest), generator)
            for weight in ROW_WEIGHTS[: setup.chains - 1]
        ]
        width = max(fit.statistics.count.shape[1] for fit in fits)
        starts = [fits[chain % len(fits)].statistics for chain in range(setup.chains)]
        statistics = concatenate([start.widened(width) for start in starts])
        prior = setup.for_chains(first.prior)  # what is not sampled must be the same for all
        drawn = posterior_draw(prior, statistics, generator)
        keys = draws.new_keys(len(statistics.count), generator, rows.device)
        result = assign(
            setup.member_rows,
            drawn.components,
            drawn.log_weights,
            prior,
            keys=keys,
            generator=generator,
        )
        assert result.labels is not None
        partition = self.options.partition.for_members(statistics.count)
        base = setup.for_chains(setup.base) if setup.choice.learned else None
        chain = infinite.init(prior, base, partition, result.statistics, result.labels)
        for _ in range(SETTLING_DRAWS):
            chain = chain.replace(prior=infinite.redrawn_prior(chain, generator))
        return chain

    def _with_trapped_chains_restarted(self, start: Chain, generator: Generator) -> Chain:
        """The chains after a trial, in which any that is trapped has taken the first one's state.

        A start may join groups that lie far apart. The prior that is learned from it then expects
        clusters that wide, and no split is accepted again, however much better it would end.
        """
        members = torch.arange(len(start.labels), device=start.labels.device)
        firsts = members % self.setup.rows.shape[0]
        at_start = (start.statistics.count > 0).sum(1)
        is_coarse = at_start < at_start[firsts]
        if start.base is None or not is_coarse.any():
            return start
        chain = start
        for _ in range(TRIAL_SWEEPS):
            chain, _ = self.sweep(chain, True, generator)
        has_split = (chain.statistics.count > 0).sum(1) > at_start
        is_behind = chain.log_joint < chain.log_joint[firsts] - TRAPPED_NATS
        source = torch.where(is_coarse & is_behind & ~has_split, firsts, members)
        statistics, labels = chain.statistics[source], chain.labels[source]
        return infinite.init(chain.prior[source], chain.base, chain.partition, statistics, labels)

    def _variational(
        self, prior: Family, learn: bool, row_weight: float, generator: Generator
    ) -> Posterior:
        """A fit in which each row counts ``row_weight`` times, scaled back to the real counts."""
        rows = self.setup.rows
        ones = torch.ones(rows.shape[0], dtype=torch.float64, device=rows.device)
        rows = rows.discounted(ones / row_weight)
        partition = self.options.partition
        most = MOST_CLUSTERS
        if isinstance(partition, UnknownNumber):
            most = min(most, int(partition.log_prior[0].isfinite().nonzero().max()) + 1)
            partition = DirichletProcess(1.0)
        settings = Settings(partition, learn, most)
        fit = svdp.fit(rows, prior, settings, generator)
        statistics = fit.statistics.compact()[:, :most]
        return fit.replace(statistics=statistics.scaled(ones[:, None] / row_weight))

    def _row_means(self, chain: Chain, generator: Generator) -> Tensor:
        means = chain.prior.posterior(chain.statistics).draw(generator).marginal_moments()[0]
        labels = ranks.gather_rows(chain.labels, 1) if self.setup.rows.sharded else chain.labels
        labels = labels.unflatten(0, (self.setup.chains, -1)).transpose(0, 1)
        labels = (
            for_input_rows(labels, self.setup.places)
            .transpose(0, 1)
            .flatten(0, 1)[..., None]
            .long()
        )
        return means.take_along_dim(labels.clamp(min=0), 1).masked_fill(labels < 0, torch.nan)

    def _statistics_of(self, prior: Family, partition: Tensor, generator: Generator) -> Summary:
        """Statistics under fixed labels. Repeats centre the sums, and settle any missing cells."""
        rows = self.setup.rows
        labels = partition[:, rows.offset : rows.offset + rows.shape[1]]
        statistics = prior.empty((len(labels), int(partition.max()) + 1))
        flat = statistics.count
        for _ in range(30 if rows.missing else 2):
            components = prior.posterior(statistics).expected()
            keys = draws.new_keys(len(labels), generator, rows.device)
            statistics = assign(
                rows, components, flat, prior, keys=keys, preset=labels, generator=generator
            ).statistics
        return statistics


def _traced(chain: Chain) -> Monitored:
    count = chain.statistics.count
    n_clusters = (count > 0).sum(-1)
    return {"log_joint": chain.log_joint, "n_clusters": n_clusters, **chain.partition.traced(count)}
