"""The chains of a Dirichlet-process or Pitman-Yor mixture, and their point partition."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.backend.ops.assign import assign
from torchbayes.backend.ops.labels import FUSED_ROWS, quickest_update
from torchbayes.core import checks, draws, ranks
from torchbayes.diagnostics import partitions
from torchbayes.families import Family, Summary
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import infinite
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import ChainSetup, by_data_set, for_input_rows
from torchbayes.inference.mcmc.infinite import Chain
from torchbayes.inference.mcmc.sampling import Chains, Limits, SampledFit, kept_draws
from torchbayes.inference.predictive import posterior_draw
from torchbayes.inference.priors import WORKING_COPIES
from torchbayes.inference.variational import search, svdp
from torchbayes.inference.variational.elbo import Settings
from torchbayes.partitions import process

#: The draws of the labels are thinned to these bytes.
LABEL_BYTES = 2**27
#: Those behind the density are thinned to this many,
DENSITY_DRAWS = 50
#: and to these bytes.
DENSITY_BYTES = 2**26


def partition_limits() -> dict[str, Limits]:
    """The buffers of a sampler of partitions."""
    density = DENSITY_DRAWS, DENSITY_BYTES
    return {"trace": None, "labels": (LABEL_BYTES, LABEL_BYTES), "density": density}


class InfiniteFit(SampledFit, total=False):
    """The point ``partition`` (B, N) of the input's rows, and its ``prior`` and ``statistics``."""

    prior: Family
    statistics: Summary
    partition: Tensor
    places: Tensor | None


class Options(NamedTuple):
    """As :class:`torchbayes.GibbsDPMixture` takes them."""

    alpha: float | None
    discount: float
    method: str
    split_merge: bool
    row_means: bool


class InfiniteChains(Chains[Chain]):
    method: str

    def __init__(self, setup: ChainSetup, options: Options) -> None:
        super().__init__(setup.choice.data)
        self.setup = setup
        self.options = options
        self.method = options.method
        rows = setup.rows
        self.resumable = not setup.rows.sharded
        if rows.sharded and self.method in ("polya", "collapsed"):
            raise ValueError(
                f'method="{self.method}" takes rows in order and cannot be sharded; use "blocked".'
            )
        if self.method == "auto":
            self.method = quickest_update(setup.base, rows)

    def advice(self) -> list[str]:
        return self.setup.choice.advice()

    def initial(self, generator: Generator) -> Chain:
        setup = self.setup
        sets, size, dim = self.setup.rows.shape
        setup.choice.require_room(32 * setup.chains)
        if self.method == "polya":
            cells = setup.chains * sets * size * dim ** (1 if setup.choice.diagonal else 2)
            what = "A parameter for each row"
            way_out = 'Use method="blocked".'
            checks.require_memory(8 * WORKING_COPIES * cells, what, way_out)
        with self._lightly():
            return self._started(generator)

    def sweep(self, chain: Chain, warming: bool, generator: Generator) -> tuple[Chain, Monitored]:
        update = infinite.UPDATES[self.method]
        moves = self.options.split_merge
        chain, events = infinite.step(
            chain, self.setup.member_rows, update, moves, self.options.alpha is None, generator
        )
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
        values = {name: values[name] for name in ("n_clusters", "alpha", "log_joint")}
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
        partition = torch.stack([partitions.point_partition(set_draws) for set_draws in drawn])
        priors = by_data_set(kept_draws(fit, "density").prior, rows.shape[0])
        prior = priors.map(lambda value: value.mean(1))
        with self._lightly():
            statistics = self._statistics_of(prior, partition, generator)
        return {
            **fit,
            "prior": prior,
            "statistics": statistics,
            "partition": for_input_rows(partition, setup.places),
            "places": setup.places,
            "notes": setup.notes,
        }

    def _lightly(self) -> AbstractContextManager[None]:
        """For work beside the sweeps: on few rows, it is not worth compiling a kernel for."""
        few = self.setup.rows.size <= FUSED_ROWS
        return backend.without_compiling() if few and self.method != "blocked" else nullcontext()

    def _started(self, generator: Generator) -> Chain:
        """Each chain draws its own parameters and labels from one variational fit."""
        setup = self.setup
        rows = self.setup.rows
        learn = self.setup.choice.learned
        partition = process(self.options.alpha or 1.0, self.options.discount)
        settings = Settings(partition, learn, 200)
        pool = rows.sample(svdp.POOL_ROWS)
        start = svdp.init(rows, pool, setup.base, settings, generator).posterior
        if pool.size == rows.size:
            start = search.run(start, pool, settings, generator)
        prior = setup.for_chains(start.prior)
        statistics = setup.for_chains(start.statistics)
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
        partition = partition.replace(alpha=partition.concentration(statistics.count))
        base = setup.for_chains(setup.base) if learn else None
        return infinite.init(prior, base, partition, result.statistics, result.labels)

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
    alpha = chain.partition.concentration(count)
    return {"log_joint": chain.log_joint, "n_clusters": (count > 0).sum(-1), "alpha": alpha}
