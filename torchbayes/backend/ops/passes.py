"""The variational step, which every mixture that is searched for is fitted by."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops import conjugate
from torchbayes.backend.ops.assign import assign
from torchbayes.backend.ops.nearest import assign_nearest
from torchbayes.backend.ops.precisions import precisions
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Summary
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.tails import Expectation
from torchbayes.partitions import PartitionPrior


class Passed(NamedTuple):
    """The ``prior`` (S, 1), ``statistics`` (S, K), and the ``elbo`` (S,) before any penalty."""

    prior: Family
    statistics: Summary
    elbo: Tensor


class _RowPasses:
    """The operations over these rows, as a family's E-step calls them."""

    def __init__(self, rows: Rows, family: Family) -> None:
        self.rows = rows
        self.family = family

    def share(self, components: Components, log_weights: Tensor) -> tuple[Summary, Tensor]:
        result = assign(self.rows, components, log_weights, self.family)
        return result.statistics, result.entropy

    def precisions(self, components: Elliptical, log_weights: Tensor, df: Tensor) -> Expectation:
        return precisions(self.rows, components, log_weights, df)

    def nearest(self, components: LowRankStudents, log_weights: Tensor, rank: int) -> Summary:
        return assign_nearest(self.rows, components, log_weights, rank)


@operation
def passes(
    prior: Family,
    statistics: Summary,
    frozen: Summary | None,
    rows: Rows,
    partition: PartitionPrior,
    counts: tuple[int, ...],
    learn: bool,
) -> Passed:
    """For each of ``counts``, make so many passes, and then adapt the prior if that helps.

    The prior stays as it is unless it may ``learn``. The ``frozen`` part of the statistics comes
    from rows that can no longer be revisited.
    """
    for count in counts:
        for _ in range(count):
            expected = conjugate.expected(prior, statistics)
            log_weights = conjugate.expected_log_weights(partition, statistics.count)
            fresh, entropy = prior.e_step(_RowPasses(rows, prior), expected, log_weights)
            statistics = fresh if frozen is None else frozen.merge(fresh)
        evidence = conjugate.log_marginal(prior, statistics).sum(-1)
        if learn:
            moved = conjugate.adapted(prior, statistics)
            proposed = conjugate.log_marginal(moved, statistics).sum(-1)
            prior = moved.where(proposed > evidence, prior)
            evidence = torch.fmax(proposed, evidence)
    labelling = conjugate.elbo_term(partition, statistics.count)
    return Passed(prior, statistics, evidence + labelling + entropy)
