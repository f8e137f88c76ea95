"""Variational passes for a mixture, and the evidence lower bound (ELBO) that they raise.

With the parameters and weights at their optimum for responsibilities r, the ELBO is

    sum_k log_marginal(statistics_k) + log p(counts) + entropy(r) - small-cluster penalty.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.ops.assign import repeated_assign
from torchbayes.backend.ops.conjugate import adapted, expected, log_marginal
from torchbayes.backend.ops.nearest import assign_nearest
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Summary
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.tails import Expectation, Sums
from torchbayes.inference import student_em
from torchbayes.inference.student.expectation import precisions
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
    #: Their fewest degrees of freedom. With fewer than this, some draws would be absurd.
    heaviest_tail: float = 6.0

    def penalty(self, count: Tensor) -> Tensor:
        """Nats taken off the bound for clusters of these sizes."""
        return self.learn * math.log(self.singleton_odds) * count.minimum(count.rsqrt())

    def replace(self, **changes: object) -> Settings:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


@dataclass(eq=False)
class Posterior(Record):
    """A variational posterior for each of S members.

    Attributes:
        prior: (S, 1).
        statistics: (S, K), of all rows seen; a slot with count 0 is free.
        elbo: (S,).
    """

    prior: Family
    statistics: Summary
    elbo: Tensor

    def widened(self, width: int) -> Posterior:
        return self.replace(statistics=self.statistics.widened(width))

    def trimmed(self) -> Posterior:
        """Largest component first, without free slots at the end."""
        return self.replace(statistics=self.statistics.compact())


def unscored(prior: Family, statistics: Summary) -> Posterior:
    """A starting point, whose bound any pass improves on."""
    return Posterior(prior, statistics, torch.full_like(statistics.count[:, 0], -torch.inf))


def expectations(state: Posterior, settings: Settings) -> tuple[Components, Tensor]:
    """The expected log densities and log weights that responsibilities come from."""
    components = expected(state.prior, state.statistics)
    return components, settings.partition.expected_log_weights(state.statistics.count)


def passes(state: Posterior, rows: Rows, settings: Settings, *counts: int) -> Posterior:
    """For each of ``counts``, make so many passes and adapt the prior if that helps. Then score."""
    prior, statistics = state.prior, state.statistics
    row_passes = _RowPasses(rows, state, sum(counts))
    for count in counts:
        for _ in range(count):
            log_weights = settings.partition.expected_log_weights(statistics.count)
            statistics, entropy = prior.e_step(row_passes, expected(prior, statistics), log_weights)
        evidence = log_marginal(prior, statistics).sum(-1)
        if settings.learn:
            moved = adapted(prior, statistics)
            proposed = log_marginal(moved, statistics).sum(-1)
            prior = moved.where(proposed > evidence, prior)
            evidence = torch.fmax(proposed, evidence)
    elbo = evidence + settings.partition.elbo_term(statistics.count) + entropy
    if settings.learn:
        elbo = elbo - settings.penalty(statistics.count).sum(-1)
    return Posterior(prior, statistics, elbo)


def e_step(prior: Family, statistics: Summary, rows: Rows) -> Summary:
    """The statistics of ``rows`` under these components, each weighted by its size."""
    row_passes = _RowPasses(rows, unscored(prior, statistics), 1)
    return prior.e_step(row_passes, expected(prior, statistics), statistics.count.log())[0]


class _RowPasses:
    """The operations over these rows, as a family's E-step calls them in ``count`` passes."""

    def __init__(self, rows: Rows, start: Posterior, count: int) -> None:
        self.rows = rows
        self.next_pass = repeated_assign(rows, start.prior, start.statistics, count)

    def assign(self, components: Components, log_weights: Tensor) -> tuple[Summary, Tensor]:
        result = self.next_pass(components, log_weights)
        return result.statistics, result.entropy

    def precisions(self, components: Elliptical, log_weights: Tensor, df: Tensor) -> Expectation:
        return precisions(self.rows, components, log_weights, df)

    def likelier_df(self, df: Tensor, sums: Sums) -> Tensor:
        return student_em.a_step(df, sums, df > 0, torch.ones_like(df))[0]

    def nearest(self, components: LowRankStudents, log_weights: Tensor, rank: int) -> Summary:
        return assign_nearest(self.rows, components, log_weights, rank)


def adapted_start(prior: Family, statistics: Summary, settings: Settings) -> Posterior:
    """A starting point whose prior has been brought near the scale of these components."""
    for _ in range(ADAPTATIONS * settings.learn):
        prior = adapted(prior, statistics)
    return unscored(prior, statistics)


def rescale(statistics: Summary, total: Tensor) -> Summary:
    """Statistics (S, K) of a sample, scaled up to ``total`` (S,) rows."""
    return statistics.scaled((total / statistics.count.sum(-1))[:, None])
