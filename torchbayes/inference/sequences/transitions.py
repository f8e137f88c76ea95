"""The sticky hierarchical Dirichlet process on a chain's moves (Fox and others, 2011).

The moves from state j have the prior Dirichlet(alpha beta + kappa e_j). The shared weights beta,
the concentration alpha and the stickiness kappa are those of most evidence.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import constants
from torchbayes.core.records import Record

#: The factors on alpha and on kappa that one step compares.
FACTORS = (0.25, 1.0, 4.0)
#: Both stay within these bounds.
LEAST, MOST = 0.1, 1e4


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
        """A step towards more evidence: Minka's (2000) for beta, and a grid for the others."""
        each = self.concentrations()
        tables = (self.beta * ((each + counts).digamma() - each.digamma())).sum(0) * self.alpha + 1
        factors = constants.listed(FACTORS, counts)
        alphas, kappas = torch.cartesian_prod(self.alpha * factors, self.kappa * factors).mT
        grid = StickyPrior(tables / tables.sum(), alphas.clamp(LEAST, MOST), kappas.clamp(LEAST, MOST))
        best = grid.log_marginal(counts).argmax()
        return StickyPrior(grid.beta, grid.alpha.take(best), grid.kappa.take(best))
