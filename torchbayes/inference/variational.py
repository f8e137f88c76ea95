"""Variational passes for a Dirichlet-process mixture, and the bound that they raise.

With the parameters and sticks at their optimum for responsibilities r, the bound is

    sum_k log_marginal(statistics_k) + log p(counts | alpha) + entropy(r).
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbayes.core.records import Record
from torchbayes.families import Components, Family, Statistics
from torchbayes.inference import sticks
from torchbayes.inference.assign import assign
from torchbayes.inference.rows import Rows

#: Under a learned prior a cluster of one row must raise the evidence by this factor, which Kass
#: and Raftery (1995) call strong. A Dirichlet process expects tiny clusters, and would otherwise
#: give one to any mildly unusual row. In nats the demand falls with the root of the size.
STRAY_ODDS = 20


@dataclass(frozen=True)
class Settings:
    """What stays fixed during a fit; ``learn`` says whether the prior is adapted."""

    alpha: float
    learn: bool
    max_clusters: int
    birth_threshold: float = 0.5
    decay: float = 1.0
    minibatch: int | None = None

    def toll(self, count: Tensor) -> Tensor:
        """Nats taken off the bound for clusters of these sizes."""
        return self.learn * math.log(STRAY_ODDS) * count.minimum(count.rsqrt())

    def replace(self, **changes: Any) -> Settings:
        return dataclasses.replace(self, **changes)


@dataclass(eq=False)
class Clustering(Record):
    """A variational posterior for each of S members.

    Attributes:
        prior: (S, 1).
        statistics: (S, K), of all rows seen; a slot with count 0 is free.
        bound: (S,).
        frozen: (S, K), the part of ``statistics`` from rows that can no longer be revisited.
    """

    prior: Family
    statistics: Statistics
    bound: Tensor
    frozen: Statistics | None = None

    def widened(self, width: int) -> Clustering:
        frozen = None if self.frozen is None else self.frozen.widened(width)
        return self.replace(statistics=self.statistics.widened(width), frozen=frozen)

    def trimmed(self) -> Clustering:
        """Without free slots at the end; components move only if none is frozen."""
        if self.frozen is None:
            return self.replace(statistics=self.statistics.compact())
        width = int((self.statistics.count > 0).any(0).nonzero().max()) + 1
        return self.replace(statistics=self.statistics[:, :width], frozen=self.frozen[:, :width])


def unscored(prior: Family, statistics: Statistics, frozen: Statistics | None = None) -> Clustering:
    """A starting point, whose bound any pass improves on."""
    return Clustering(
        prior, statistics, torch.full_like(statistics.count[:, 0], -torch.inf), frozen
    )


def expectations(state: Clustering, alpha: float) -> tuple[Components, Tensor]:
    """The expected log densities and log weights that responsibilities come from."""
    components = state.prior.posterior(state.statistics).expected()
    return components, sticks.expected_log_weights(state.statistics.count, alpha)


def passes(state: Clustering, rows: Rows, settings: Settings, count: int) -> Clustering:
    """Make ``count`` passes over the rows, adapt the prior if that helps, and score the result."""
    prior = state.prior
    for _ in range(count):
        result = assign(rows, *expectations(state, settings.alpha), prior.diagonal)
        fresh = result.statistics
        state = state.replace(
            statistics=fresh if state.frozen is None else state.frozen.merge(fresh)
        )
    evidence = prior.log_marginal(state.statistics).sum(-1)
    if settings.learn:
        adapted = prior.adapted(state.statistics)
        proposed = adapted.log_marginal(state.statistics).sum(-1)
        prior, evidence = adapted.where(proposed > evidence, prior), torch.fmax(proposed, evidence)
    bound = evidence + sticks.log_prior(state.statistics.count, settings.alpha) + result.entropy
    return state.replace(prior=prior, bound=bound - settings.toll(state.statistics.count).sum(-1))
