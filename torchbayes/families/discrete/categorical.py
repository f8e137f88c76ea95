"""Columns of codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, repeatable
from torchbayes.core.aliases import UserNumbers
from torchbayes.families.base import checked
from torchbayes.families.discrete import base
from torchbayes.families.discrete.base import IMPOSSIBLE, DiscreteFamily, IndependentColumns, Totals


def _places(x: Tensor, levels: int) -> Tensor:
    """Each cell's place (..., N, D) among D * (levels + 1); a column's last means missing."""
    starts = torch.arange(0, x.shape[-1] * (levels + 1), levels + 1, device=x.device)
    return x.detach().nan_to_num(levels).long().add_(starts)


def _one_hot(x: Tensor, levels: int) -> Tensor:
    """(..., N, D, levels + 1), with missing cells in the last place."""
    zeros = x.new_zeros(*x.shape[:-1], x.shape[-1] * (levels + 1))
    return zeros.scatter_(-1, _places(x, levels), 1.0).unflatten(-1, (x.shape[-1], -1))


def _totals(x: Tensor, responsibilities: Tensor, levels: int) -> Totals:
    count = responsibilities.sum(-1, dtype=torch.float64)
    dim = x.shape[-1]
    if responsibilities.shape[-2] > levels // 2 or x.ndim != 3 or len(x) == 1:
        total = responsibilities @ _one_hot(x.to(responsibilities.dtype), levels).flatten(-2)
    else:  # for few components, adding cell by cell is less work than the product
        weights = responsibilities.unsqueeze(-2).expand(-1, -1, dim, -1)
        codes = x.nan_to_num(levels).long().mT.unsqueeze(1).expand_as(weights)
        total = repeatable.scatter_add(
            weights.new_zeros(*weights.shape[:-1], levels + 1), -1, codes, weights
        )
    total = total.double().reshape(*count.shape, dim, levels + 1)[..., :-1]
    return Totals(count, total, torch.zeros_like(count))


@dataclass(eq=False)
class Categoricals(IndependentColumns):
    """Independent columns with log probabilities ``logits`` (..., K, D, levels)."""

    logits: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        *leading, width, _, levels = self.logits.shape
        shape = torch.broadcast_shapes(tuple(leading), x.shape[:-2])
        logits = torch.nn.functional.pad(self.logits, (0, 1)).flatten(-2).to(x.dtype)
        if x.dtype == torch.float64 and width > levels // 2:  # bags of doubles are slow
            return logits @ _one_hot(x, levels).flatten(-2).mT
        table = logits.expand(*shape, -1, -1).mT.contiguous()
        places = _places(x, levels)
        starts = torch.arange(shape.numel(), device=x.device).view(*shape, 1, 1) * table.shape[-2]
        scores = torch.nn.functional.embedding_bag(
            (places + starts).flatten(0, -2), table.view(-1, width), mode="sum"
        )
        return scores.view(*shape, x.shape[-2], width).mT.contiguous()

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        return _totals(x, responsibilities, self.logits.shape[-1])

    def sample(self, generator: Generator | None) -> Tensor:
        uniforms = draws.uniform(self.logits[..., 0], generator)
        return draws.categorical(self.logits, uniforms).double()

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        """Those of the codes."""
        chances = self.logits.softmax(-1)
        codes = torch.arange(chances.shape[-1], device=chances.device).double()
        mean = chances @ codes
        return mean, (chances @ codes.square() - mean.square()).clamp(min=1e-12)

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        return shape[0] * (shape[1] + dim * self.logits.shape[-1] // 4)


class DirichletCategorical(DiscreteFamily):
    """Each column is a code 0, 1, ... with probabilities p ~ Dirichlet(concentration).

    A mixture of these is the latent class model (Lazarsfeld and Henry, 1968).

    Args:
        concentration: (*batch, D, levels). Zeros pad a column that has fewer levels.

    Examples:
        >>> import torchbayes as tb
        >>> prior = tb.DirichletCategorical([[1.0, 1.0]])
        >>> prior.posterior(prior.statistics([[0], [0], [1]])).concentration.tolist()
        [[3.0, 2.0]]
    """

    concentration: Tensor

    def __init__(self, concentration: UserNumbers) -> None:
        value = checked("concentration", concentration)
        if value.ndim < 2 or (value < 0).any() or not value.any(-1).all():
            raise ValueError(
                "concentration must have shape (*batch, D, levels), no negative entry, and a "
                f"positive one in each column; its shape is {tuple(value.shape)}."
            )
        self.concentration = value

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        """Each column's mean code (*batch, D), which for two levels is the chance of a 1."""
        return self.predictive().marginal_moments()[0]

    def total_shape(self) -> tuple[int, ...]:
        return tuple(self.concentration.shape[-2:])

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        return _totals(x, responsibilities, self.concentration.shape[-1])

    def posterior(self, statistics: Totals) -> Self:
        return self.unchecked(concentration=self.concentration + statistics.total)

    def log_marginal(self, statistics: Totals) -> Tensor:
        return base.dirichlet_evidence(self.concentration, statistics.total).sum(-1)

    def predictive(self) -> Categoricals:
        chances = self.concentration / self.concentration.sum(-1, keepdim=True)
        return Categoricals(chances.clamp(min=1e-300).log())

    def expected(self) -> Categoricals:
        return Categoricals(base.expected_log(self.concentration))

    def draw(self, generator: Generator | None = None) -> Categoricals:
        drawn = draws.log_dirichlet(self.concentration, generator)
        return Categoricals(drawn.clamp(min=IMPOSSIBLE))

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """One-hot, so that two levels are as far apart as two typical standardised numbers."""
        z = _one_hot(x, self.concentration.shape[-1])[..., :-1].flatten(-2)
        z = z[..., self.concentration.flatten(-2).flatten(0, -2).any(0)]
        return z, z.new_full((len(z), 1, z.shape[-1]), 1 / 4)

    def nearness(self, statistics: Totals) -> Tensor:
        typical = statistics.total.flatten(-2) / statistics.count.clamp(min=1e-100)[..., None]
        return self.posterior(statistics).expected().logits.flatten(-2) @ typical.mT

    def n_parameters(self) -> float:
        dim, levels = self.total_shape()
        return dim * (levels - 1)

    def check(self, x: Tensor, names: Sequence[str]) -> None:
        allowed = self.concentration.reshape(-1, *self.total_shape()).any(0).to(x.device)
        codes = x.nan_to_num(0.0).clamp(0, allowed.shape[-1] - 1).long()
        known = allowed[torch.arange(len(allowed), device=x.device), codes] & (codes == x)
        rule = f"its codes are whole numbers from 0 to at most {allowed.shape[-1] - 1}"
        base.refuse(~known & ~x.isnan(), x, names, rule)
