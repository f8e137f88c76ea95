"""What the discrete families share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import ragged
from torchbayes.core.records import trailing
from torchbayes.families.base import Family
from torchbayes.families.components import Components, Observation
from torchbayes.families.summary import Summary


@dataclass(eq=False)
class Totals(Summary):
    """``count`` (...), the weighted ``total`` (..., *F) of the feature map, and of log h(x).

    ``constant`` (...) is that last part of the likelihood, which no parameter touches.
    """

    count: Tensor
    total: Tensor
    constant: Tensor

    def merge(self, other: Self) -> Self:
        return self.map(torch.add, other)

    def scaled(self, factor: Tensor) -> Self:
        return self.map(lambda value: value * trailing(factor, max(value.ndim, factor.ndim)))

    def grouped(self, labels: Tensor, width: int) -> Self:
        return self.map(lambda value: ragged.sums(value, labels, width))


class DiscreteFamily(Family):
    """A family whose statistics are :class:`Totals`."""

    diagonal = True

    def total_shape(self) -> tuple[int, ...]:
        """The shape of one component's sums over its rows."""
        raise NotImplementedError

    def empty(self, shape: tuple[int, ...]) -> Totals:
        zeros = next(iter(vars(self).values())).new_zeros
        return Totals(zeros(shape), zeros(shape + self.total_shape()), zeros(shape))

    def n_parameters(self) -> float:
        return self.total_shape()[-1]


class IndependentColumns(Components):
    """Densities whose ``log_prob`` and ``summarise`` simply pass over NaN cells."""

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        raise NotImplementedError

    def observe(self, x: Tensor) -> Observation:
        return ObservedColumns(self, x)

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def moments(self) -> tuple[Tensor, Tensor]:
        means, variances = self.marginal_moments()
        return means, torch.diag_embed(variances)


class ObservedColumns(Observation):
    def __init__(self, components: IndependentColumns, x: Tensor) -> None:
        self.components = components
        self.x = x
        self.log_prob = components.log_prob(x)

    def summarise(self, responsibilities: Tensor) -> Totals:
        return self.components.summarise(self.x, responsibilities)

    def impute(self, labels: Tensor, generator: Generator | None) -> Tensor:
        drawn = self.components.take(labels.clamp(min=0).long()).sample(generator)
        return torch.where(self.x.isnan(), drawn, self.x)


def refuse(wrong: Tensor, x: Tensor, names: Sequence[str], rule: str) -> None:
    """Raise for the first cell of ``x`` (..., D) that is ``wrong``."""
    if wrong.any():
        place = tuple(wrong.nonzero()[0].tolist())
        raise ValueError(
            f"Column {names[place[-1]]} holds {x[place].item():g}, but {rule}. Mend the value, "
            "write NaN if it is missing, or give the column another family."
        )


def require_counts(x: Tensor, names: Sequence[str]) -> None:
    refuse((x < 0) | (x % 1 > 0), x, names, "a count is a whole number that is not negative")


def dirichlet_evidence(concentration: Tensor, counts: Tensor) -> Tensor:
    """log B(concentration + counts) / B(concentration), over the last dimension."""
    positive = concentration.masked_fill(concentration == 0, 1.0)  # such levels have no counts
    whole = concentration.sum(-1)
    each = (positive + counts).lgamma().sum(-1) - positive.lgamma().sum(-1)
    return each + whole.lgamma() - (whole + counts.sum(-1)).lgamma()


#: The log probability of a level that cannot occur. It is finite so that products skip it.
IMPOSSIBLE = -700.0


def expected_log(concentration: Tensor) -> Tensor:
    """E[log p] under a Dirichlet over the last dimension."""
    each = concentration.clamp(min=1e-100).digamma() - concentration.sum(-1, True).digamma()
    return each.clamp(min=IMPOSSIBLE)
