"""Gibbs sweeps for a finite mixture (Diebolt and Robert, 1994)."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.assign import assign
from torchbayes.inference.predictive import Mixture
from torchbayes.partitions import PartitionPrior


@dataclass(eq=False)
class FiniteChain(Record):
    """The ``mixture`` (S, K) as last drawn, and the ``statistics`` that it was drawn from.

    ``base`` is the prior whose scale is the mean of a learned scale, or None if that is fixed.
    """

    prior: Family
    base: Family | None
    statistics: Summary
    mixture: Mixture


def init(
    prior: Family,
    base: Family | None,
    statistics: Summary,
    partition: PartitionPrior,
    generator: Generator | None,
) -> FiniteChain:
    """Draw each component's parameters, from the prior if it is empty, and then the weights."""
    components = prior.posterior(statistics).draw(generator)
    mixture = Mixture(components, partition.draw_log_weights(statistics.count, generator))
    if base is not None:
        prior = prior.rescaled(
            components, statistics.count.new_ones(statistics.count.shape), base, generator
        )
    return FiniteChain(prior, base, statistics, mixture)


def step(
    chain: FiniteChain, rows: Rows, partition: PartitionPrior, generator: Generator | None
) -> FiniteChain:
    """Draw the labels and any missing cells, and then the parameters."""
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
    return init(chain.prior, chain.base, result.statistics, partition, generator)


def log_joint(prior: Family, statistics: Summary, partition: PartitionPrior) -> Tensor:
    """log p(rows, labels | prior), (S,), with the parameters and weights integrated out."""
    return prior.log_marginal(statistics).sum(-1) + partition.log_prob(statistics.count)
