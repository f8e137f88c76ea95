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
    return _draw_parameters(prior, base, statistics, partition, generator)[0]


def step(
    chain: FiniteChain, rows: Rows, partition: PartitionPrior, generator: Generator | None
) -> tuple[FiniteChain, Tensor]:
    """Draw the labels and any missing cells, and then the parameters.

    With the chain comes log p(rows, labels | prior), (S,), under the prior that the sweep began
    with. The parameters and weights are integrated out of it.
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
    chain, evidence = _draw_parameters(chain.prior, chain.base, statistics, partition, generator)
    return chain, evidence.sum(-1) + partition.log_prob(statistics.count)


def _draw_parameters(
    prior: Family,
    base: Family | None,
    statistics: Summary,
    partition: PartitionPrior,
    generator: Generator | None,
) -> tuple[FiniteChain, Tensor]:
    """The chain with new parameters, and the components' log marginals (S, K)."""
    components, evidence = prior.draw_given(statistics, generator)
    mixture = Mixture(components, partition.draw_log_weights(statistics.count, generator))
    if base is not None:
        every = constants.number(1, statistics.count).expand_as(statistics.count)
        prior = prior.rescaled(components, every, base, generator)
    return FiniteChain(prior, base, statistics, mixture), evidence
