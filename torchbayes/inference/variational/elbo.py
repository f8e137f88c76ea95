"""Variational passes for a mixture, and the evidence lower bound (ELBO) that they raise.

With the parameters and weights at their optimum for responsibilities r, the ELBO is

    sum_k log_marginal(statistics_k) + log p(counts) + entropy(r) - small-cluster penalty.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchbayes.backend.ops import passes as variational_step
from torchbayes.backend.ops.conjugate import adapted, expected, expected_log_weights
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Summary
from torchbayes.partitions import PartitionPrior

#: Under a learned prior a cluster of one row must raise the evidence by this factor, which Kass
#: and Raftery (1995) call strong. A Dirichlet process expects tiny clusters, and would otherwise
#: give one to any mildly unusual row. In nats the demand falls with the root of the size.
SINGLETON_ODDS = 20
#: Empirical Bayes steps that bring a prior near the scale of many new components.
ADAPTATIONS = 4


@dataclass(frozen=True)
class Settings:
    """What stays fixed during a fit; ``learn`` says whether the prior is adapted."""

    partition: PartitionPrior
    learn: bool
    max_clusters: int
    birth_threshold: float = 0.5
    decay: float = 1.0
    minibatch: int | None = None
    singleton_odds: float = SINGLETON_ODDS
    #: In the end, components with fewer rows than this are dissolved.
    least_rows: float = 0.0
    #: Whether further passes follow the search, for parameters in which the bound is flat.
    settles: bool = False
    #: Whether the tails of low-rank components are learned along with their prior.
    learns_tail: bool = False

    def penalty(self, count: Tensor) -> Tensor:
        """Nats taken off the bound for clusters of these sizes."""
        return self.learn * math.log(self.singleton_odds) * count.minimum(count.rsqrt())

    def replace(self, **changes: object) -> Settings:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


@dataclass(eq=False)
class Posterior(Record, stored_as="Clustering"):
    """A variational posterior for each of S members.

    Attributes:
        prior: (S, 1).
        statistics: (S, K), of all rows seen; a slot with count 0 is free.
        elbo: (S,).
        frozen: (S, K), the part of ``statistics`` from rows that can no longer be revisited.
    """

    stored_fields: ClassVar = {"elbo": "bound"}

    prior: Family
    statistics: Summary
    elbo: Tensor
    frozen: Summary | None = None

    def widened(self, width: int) -> Posterior:
        frozen = None if self.frozen is None else self.frozen.widened(width)
        return self.replace(statistics=self.statistics.widened(width), frozen=frozen)

    def trimmed(self) -> Posterior:
        """Without free slots at the end; components move only if none is frozen."""
        if self.frozen is None:
            return self.replace(statistics=self.statistics.compact())
        width = int((self.statistics.count > 0).any(0).nonzero().max()) + 1
        return self.replace(statistics=self.statistics[:, :width], frozen=self.frozen[:, :width])


def unscored(prior: Family, statistics: Summary, frozen: Summary | None = None) -> Posterior:
    """A starting point, whose bound any pass improves on."""
    return Posterior(prior, statistics, torch.full_like(statistics.count[:, 0], -torch.inf), frozen)


def expectations(state: Posterior, settings: Settings) -> tuple[Components, Tensor]:
    """The expected log densities and log weights that responsibilities come from."""
    components = expected(state.prior, state.statistics)
    return components, expected_log_weights(settings.partition, state.statistics.count)


def passes(state: Posterior, rows: Rows, settings: Settings, *counts: int) -> Posterior:
    """For each of ``counts``, make so many passes and adapt the prior if that helps. Then score."""
    passed = variational_step.passes(
        state.prior,
        state.statistics,
        state.frozen,
        rows,
        settings.partition,
        counts,
        settings.learn,
    )
    state = Posterior(*passed, state.frozen)
    if not settings.learn:
        return state
    return state.replace(elbo=state.elbo - settings.penalty(state.statistics.count).sum(-1))


def adapted_start(prior: Family, statistics: Summary, settings: Settings) -> Posterior:
    """A starting point whose prior has been brought near the scale of these components."""
    for _ in range(ADAPTATIONS * settings.learn):
        prior = adapted(prior, statistics)
    return unscored(prior, statistics)


def rescale(statistics: Summary, total: Tensor) -> Summary:
    """Statistics (S, K) of a sample, scaled up to ``total`` (S,) rows."""
    return statistics.scaled((total / statistics.count.sum(-1))[:, None])
