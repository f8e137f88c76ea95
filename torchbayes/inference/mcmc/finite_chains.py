"""The chains of a finite mixture: their starts, their sweeps, and the alignment of their draws."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.diagnostics.partitions import alignment
from torchbayes.inference import starts
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import finite
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import ChainSetup, MixtureChains, by_data_set
from torchbayes.inference.mcmc.finite import FiniteChain
from torchbayes.inference.mcmc.sampling import Limits, SampledFit, kept_draws
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.variational import elbo
from torchbayes.partitions import PartitionPrior

#: A start whose ELBO is within this many nats of the best one gets a chain too. One with less than
#: a twentieth of its weight would only trap a chain where the posterior hardly is.
START_GAP = 3.0
#: Points drawn from each component, by whose classification the draws are aligned.
PROBES = 8
#: The predictive density averages about this many draws divided by N, and at least 64.
DENSITY_BUDGET = 10**7
#: The draws of the labels are thinned to these bytes.
LABEL_BYTES = 2**24


class FiniteFit(SampledFit, total=False):
    """``order`` (B, T, K) aligns the draws; the density takes one in ``stride`` of them."""

    order: Tensor
    stride: int
    chains: int
    places: Tensor | None


class FiniteChains(MixtureChains[FiniteChain]):
    def __init__(self, setup: ChainSetup, partition: PartitionPrior, width: int) -> None:
        super().__init__(setup)
        self.partition = partition
        self.width = width

    def initial(self, generator: Generator) -> FiniteChain:
        setup = self.setup
        width = self.width
        sets, _, dim = self.data.rows.shape
        choice, base = setup.choice, setup.base
        choice.require_room(width * max(setup.chains, 1 + starts.SEEDINGS))
        subsample = setup.rows.sample(starts.sample_size(width, dim))
        rough = starts.candidates(subsample, choice.columns, base, choice.learned, width, generator)
        subsample = subsample.repeated(len(rough.count) // sets)
        state = elbo.unscored(base[subsample.owners], rough)
        for _ in range(5):
            state = elbo.passes(state, subsample, starts.settings(choice.learned, width), 3)
        scores = state.elbo.view(-1, sets)
        # In whole nats, so that rounding errors cannot reorder starts that found the same thing.
        gap, order = (scores.amax(0) - scores).round().sort(dim=0, stable=True)
        order = torch.where(gap < START_GAP, order, order[:1])
        chosen = order[torch.arange(setup.chains, device=order.device) % len(order)]
        members = torch.arange(sets, device=order.device)
        prior = setup.for_chains(state.prior[order[0] * sets + members])  # one for all chains
        statistics = state.statistics[(chosen * sets + members).flatten()]
        # Drawing as if from few rows spreads the chains wider than the posterior.
        few = ((16 + 8 * dim) / statistics.count.amax(-1, keepdim=True)).clamp(max=1)
        scale_prior = setup.for_chains(base) if choice.learned else None
        return finite.init(prior, scale_prior, statistics.scaled(few), self.partition, generator)

    def sweep(
        self, chain: FiniteChain, warming: bool, generator: Generator
    ) -> tuple[FiniteChain, Monitored]:
        chain, log_joint = finite.step(chain, self.setup.member_rows, self.partition, generator)
        if self.setup.rows.sharded:  # all ranks must hold the same state
            chain = chain.replace(labels=None)
        monitored = {"log_joint": log_joint, "n_clusters": chain.statistics.count.count_nonzero(-1)}
        return chain, self.setup.by_chain(monitored)

    def limits(self) -> dict[str, Limits]:
        if self.setup.rows.sharded:
            return {"trace": None}
        return {"trace": None, "labels": (LABEL_BYTES, LABEL_BYTES)}

    def draw(self, name: str, chain: FiniteChain, generator: Generator) -> Draw:
        if name == "trace":
            return Draw.unchecked(mixture=chain.mixture, has_rows=chain.statistics.count > 0)
        labels = chain.labels
        if labels is None:
            shape = len(chain.statistics.count), self.setup.rows.shape[1]
            labels = chain.statistics.count.new_full(shape, -1)
        return Draw.unchecked(labels=labels.to(torch.int8 if self.width < 128 else torch.int32))

    def summarised(self, fit: SampledFit, generator: Generator) -> FiniteFit:
        return self.aligned(fit, generator)

    def aligned(self, fit: SampledFit, generator: Generator) -> FiniteFit:
        sets = math.prod(fit["batch"])
        drawn = by_data_set(kept_draws(fit, "trace").mixture, sets)
        order = torch.stack([_order(drawn[member], generator) for member in range(sets)])
        stride = max(order.shape[1] // max(DENSITY_BUDGET // self.setup.rows.size, 64), 1)
        setup = self.setup
        return {
            **fit,
            "order": order,
            "stride": stride,
            "chains": setup.chains,
            "places": setup.places,
            "notes": setup.notes,
        }


def _order(drawn: Mixture, generator: Generator) -> Tensor:
    """The permutations (T, K) that align one data set's draws, largest component first."""
    last = len(drawn.log_weights) - 1
    probes = torch.cat([drawn.components[last].sample(generator) for _ in range(PROBES)])
    parts = torch.arange(last + 1, device=probes.device).split(256)
    classified = [drawn[part].scores(probes[None], False).softmax(1).float() for part in parts]
    order = alignment(torch.cat(classified), last)
    sizes = drawn.log_weights.exp().gather(1, order).mean(0)
    return order[:, sizes.argsort(descending=True, stable=True)]
