"""Symmetric Dirichlet weights over a fixed number of components."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.partitions.base import PartitionPrior


@dataclass(eq=False)
class FiniteDirichlet(PartitionPrior):
    """weights ~ Dirichlet(alpha, ..., alpha) over the K slots, empty ones included."""

    alpha: float

    def log_prob(self, count: Tensor) -> Tensor:
        width = count.shape[1]
        posterior = count + self.alpha
        constant = math.lgamma(width * self.alpha) - width * math.lgamma(self.alpha)
        return posterior.lgamma().sum(-1) - posterior.sum(-1).lgamma() + constant

    def log_predictive(self, count: Tensor) -> tuple[Tensor, Tensor]:
        return (count + self.alpha).log(), torch.full_like(count[:, 0], -torch.inf)

    def draw_log_weights(self, count: Tensor, generator: Generator | None) -> Tensor:
        return draws.log_dirichlet(count + self.alpha, generator)

    def expected_log_weights(self, count: Tensor) -> Tensor:
        posterior = count + self.alpha
        return posterior.digamma() - posterior.sum(-1, keepdim=True).digamma()
