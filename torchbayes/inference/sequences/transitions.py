"""The sticky hierarchical Dirichlet process on a chain's moves (Fox and others, 2011).

The moves from state j have the prior Dirichlet(alpha beta + kappa e_j). The shared weights beta,
the concentration alpha and the stickiness kappa are those of most evidence.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchbayes.core import constants
from torchbayes.core.records import Record

#: The factors on alpha + kappa that one step compares.
FACTORS = (0.25, 1.0, 4.0)
#: That sum stays within these bounds.
LEAST, MOST = 2.0, 1e4


@dataclass(eq=False)
class StickyPrior(Record):
    """``beta`` (..., K), with ``alpha`` and ``kappa`` (...)."""

    beta: Tensor
    alpha: Tensor
    kappa: Tensor

    def concentrations(self) -> Tensor:
        """(..., K, K)."""
        shared = (self.alpha[..., None] * self.beta).unsqueeze(-2)
        return shared + self.kappa[..., None, None] * constants.eye(self.beta.shape[-1], shared)

    def log_marginal(self, counts: Tensor) -> Tensor:
        """The log probability (...) of a path with these ``counts`` (..., K, K) of moves."""
        each, total = self.concentrations().clamp(min=1e-10), (self.alpha + self.kappa)[..., None]
        cells = ((each + counts).lgamma() - each.lgamma()).sum(-1)
        return (cells + total.lgamma() - (total + counts.sum(-1)).lgamma()).sum(-1)

    def expected_logs(self, counts: Tensor) -> Tensor:
        """E[log p] of each move (K, K). None is taken to be rarer than a tenth of a count."""
        each = self.concentrations() + counts
        return each.clamp(min=0.1).digamma() - each.sum(-1, keepdim=True).digamma()

    def mean(self, counts: Tensor) -> Tensor:
        each = self.concentrations() + counts
        return each / each.sum(-1, keepdim=True)

    def adapted(self, counts: Tensor) -> StickyPrior:
        """A step towards more evidence.

        It is Minka's (2000) for beta. The share of kappa makes a state last as long as the counts
        show, and the sum of alpha and kappa is the best of a few.
        """
        each = self.concentrations()
        tables = (self.beta * ((each + counts).digamma() - each.digamma())).sum(0) * self.alpha + 1
        beta, total = tables / tables.sum(), counts.sum() + 1
        by_chance = counts.sum(1) @ beta / total
        sticky = ((counts.trace() / total - by_chance) / (1 - by_chance)).clamp(min=0)
        sums = ((self.alpha + self.kappa) * constants.listed(FACTORS, counts)).clamp(LEAST, MOST)
        best = StickyPrior(beta, sums * (1 - sticky), sums * sticky).log_marginal(counts).argmax()
        return StickyPrior(beta, sums.take(best) * (1 - sticky), sums.take(best) * sticky)
