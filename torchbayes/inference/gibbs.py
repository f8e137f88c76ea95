"""Gibbs sweeps for a finite mixture (Diebolt and Robert, 1994)."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.families import Family, Statistics
from torchbayes.inference.assign import assign
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.rows import Rows


@dataclass(eq=False)
class FiniteChain(Record):
    """The ``mixture`` (S, K) as last drawn, and the ``statistics`` that it was drawn from.

    ``base`` is the prior whose scale is the mean of a learned scale, or None if that is fixed.
    """

    prior: Family
    base: Family | None
    statistics: Statistics
    mixture: Mixture


def init(
    prior: Family,
    base: Family | None,
    statistics: Statistics,
    alpha: float,
    generator: Generator | None,
) -> FiniteChain:
    """Draw each component's parameters, from the prior if it is empty, and then the weights."""
    components = prior.posterior(statistics).draw(generator)
    mixture = Mixture(components, draws.log_dirichlet(statistics.count + alpha, generator))
    if base is not None:
        prior = prior.rescaled(
            components, statistics.count.new_ones(statistics.count.shape), base, generator
        )
    return FiniteChain(prior, base, statistics, mixture)


def step(chain: FiniteChain, rows: Rows, alpha: float, generator: Generator | None) -> FiniteChain:
    """Draw the labels and any missing cells, and then the parameters."""
    mixture = chain.mixture
    keys = draws.new_keys(len(mixture.log_weights), generator, rows.device)
    result = assign(
        rows,
        mixture.components,
        mixture.log_weights,
        chain.prior.diagonal,
        keys=keys,
        generator=generator,
    )
    return init(chain.prior, chain.base, result.statistics, alpha, generator)


def log_joint(prior: Family, statistics: Statistics, alpha: float) -> Tensor:
    """log p(rows, labels | prior), (S,), with the parameters and weights integrated out."""
    count, width = statistics.count, statistics.count.shape[1]
    each = prior.log_marginal(statistics) + (count + alpha).lgamma() - math.lgamma(alpha)
    return each.sum(-1) + math.lgamma(width * alpha) - (count.sum(-1) + width * alpha).lgamma()
