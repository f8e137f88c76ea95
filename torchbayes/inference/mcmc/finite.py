"""Gibbs sweeps for a finite mixture (Diebolt and Robert, 1994)."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Generator, Tensor

from torchbayes.backend.ops.assign import assign
from torchbayes.core import constants, draws
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.predictive import Mixture
from torchbayes.partitions import PartitionPrior


@dataclass(eq=False)
class FiniteChain(Record):
    """The ``mixture`` (S, K) as last drawn, and the ``statistics`` that it was drawn from.

    ``base`` is the prior whose scale is the mean of a learned scale, or None if that is fixed.
    The ``labels`` (S, N) behind the statistics are None before the first sweep.
    """

    prior: Family
    base: Family | None
    statistics: Summary
    mixture: Mixture
    labels: Tensor | None = None


def init(
    prior: Family,
    base: Family | None,
    statistics: Summary,
    partition: PartitionPrior,
    generator: Generator | None,
) -> FiniteChain:
    """Draw each component's parameters, from the prior if it is empty, and then the weights."""
    mixture, _ = _draw_parameters(prior, statistics, partition, generator)
    return FiniteChain(prior, base, statistics, mixture)


def step(
    chain: FiniteChain, rows: Rows, partition: PartitionPrior, generator: Generator | None
) -> tuple[FiniteChain, Tensor]:
    """Draw the labels and any missing cells, what is learned of the prior, and the parameters.

    With the chain comes log p(rows, labels | prior), (S,). The parameters and weights are
    integrated out of it.
    """
    mixture = chain.mixture
    keys = draws.new_keys(len(mixture.log_weights), generator, rows.device)
    result = assign(
        rows,
        mixture.components,
        mixture.log_weights,
        chain.prior,
        keys=keys,
        generator=generator,
    )
    statistics = result.statistics
    prior = chain.prior
    every = constants.number(1, statistics.count).expand_as(statistics.count)
    if chain.base is not None:
        prior = prior.redrawn(mixture.components, every, statistics, chain.base, generator)
    mixture, evidence = _draw_parameters(prior, statistics, partition, generator)
    chain = chain.replace(prior=prior, statistics=statistics, mixture=mixture, labels=result.labels)
    return chain, evidence.sum(-1) + partition.log_prob(statistics.count)


def _draw_parameters(
    prior: Family, statistics: Summary, partition: PartitionPrior, generator: Generator | None
) -> tuple[Mixture, Tensor]:
    """New parameters and weights, and the components' log marginals (S, K)."""
    components, evidence = prior.draw_given(statistics, generator)
    return Mixture(components, partition.draw_log_weights(statistics.count, generator)), evidence
