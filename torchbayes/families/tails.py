"""What a pass over the rows sums for Student-t components, for ``inference/student_em.py``."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import constants, repeatable
from torchbayes.core.records import Record
from torchbayes.families.gaussian.statistics import Statistics


@dataclass(eq=False)
class Sums(Record):
    """Weighted sums over rows for components (S, K).

    Attributes:
        mass: (S, K, D + 1), by the number of observed cells.
        series: (S, K, 2, 3): log(1 + exp(-v) d / df) at v = 0, minus its slope, and its
            curvature. They are summed plainly, and then times the number of observed cells.
    """

    mass: Tensor
    series: Tensor

    @classmethod
    def of_complete(cls, sums: Tensor, dim: int) -> Sums:
        """From the mass and the three plain sums (S, K, 4) of rows without missing cells."""
        mass = sums[..., :1] * constants.eye(dim + 1, sums)[-1]
        return cls(mass, sums[..., None, 1:] * constants.steps(1, dim - 1, 2, sums)[:, None])

    @classmethod
    def of_incomplete(cls, terms: Tensor, observed: Tensor, dim: int) -> Sums:
        """From those four (S, K, 4, N) for rows with so many ``observed`` cells (S, 1, N)."""
        responsibilities, rest = terms[:, :, 0], terms[:, :, 1:]
        mass = responsibilities.new_zeros(*responsibilities.shape[:2], dim + 1)
        mass = repeatable.scatter_add(
            mass, -1, observed.long().expand_as(responsibilities), responsibilities
        )
        return cls(mass, torch.stack([rest.sum(-1), (rest * observed[:, :, None]).sum(-1)], -2))


@dataclass(eq=False)
class Expectation(Record):
    """One pass: ``statistics`` weighted by the expected precisions, and sums for the df step."""

    log_likelihood: Tensor
    statistics: Statistics
    sums: Sums

    def merge(self, other: Expectation) -> Expectation:
        return Expectation(
            self.log_likelihood + other.log_likelihood,
            self.statistics.merge(other.statistics),
            self.sums.map(torch.add, other.sums),
        )
