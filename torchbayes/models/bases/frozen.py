"""Fitted mixtures as modules of plain tensor operations, which compile and export anywhere."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchbayes.core.special import LOG_2PI, student_constant
from torchbayes.families.gaussian.densities import Elliptical, IndependentStudents, Students
from torchbayes.inference.predictive import Mixture

#: Stands for the logarithm of 0. It is finite, so that no difference of two is NaN.
IMPOSSIBLE = -1e30


class FrozenScores(nn.Module):
    """Maps rows (..., D) to each elliptical component's log weight plus log density (..., K)."""

    origin: Tensor
    locations: Tensor
    whiten: Tensor
    constants: Tensor
    df: Tensor
    centre: Tensor
    basis: Tensor

    def __init__(self, mixture: Mixture, dtype: torch.dtype) -> None:
        super().__init__()
        parts = mixture.components[0]
        if not isinstance(parts, Elliptical):
            raise ValueError(
                "freeze is for dense numeric rows, and this model has categories, counts or a "
                "likelihood of its own. Use the model itself, or to_sql()."
            )
        if not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating type such as torch.float32, not {dtype}.")
        dim = parts.loc.shape[-1]
        self.is_diagonal = parts.diagonal
        self.has_tails = isinstance(parts, Students | IndependentStudents)
        self.is_independent = isinstance(parts, IndependentStudents)
        self.is_projected = mixture.projection is not None
        self.is_cosine = mixture.projection is not None and mixture.projection.cosine

        constants = parts.offset + mixture.log_weights[0]
        if isinstance(parts, IndependentStudents):
            constants = constants + student_constant(parts.df, 1).sum(-1)
        elif isinstance(parts, Students):
            constants = constants + student_constant(parts.df, dim)
        else:
            constants = constants - dim * LOG_2PI / 2
        # Rows are measured from a point amid them, so that low precision keeps their digits.
        origin = (mixture.log_weights[0].softmax(0) @ parts.loc).to(dtype).double()
        buffers = {
            "origin": origin,
            "locations": parts.loc - origin,
            "whiten": parts.whiten,
            "constants": constants.clamp(min=IMPOSSIBLE),
        }
        if isinstance(parts, Students | IndependentStudents):
            buffers["df"] = parts.df
        if mixture.projection is not None:
            buffers["centre"] = mixture.projection.centre[0, 0]
            buffers["basis"] = mixture.projection.basis[0]
        for name, value in buffers.items():
            self.register_buffer(name, value.detach().to(dtype, copy=True).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(self.origin.dtype)
        if self.is_projected:
            x = (self._scaled(x) - self.centre) @ self.basis
            x = self._scaled(x)
        deviations = (x - self.origin).unsqueeze(-2) - self.locations
        if self.is_diagonal:
            squares = (deviations * self.whiten).square()
        else:
            squares = torch.einsum("kij,...kj->...ki", self.whiten, deviations).square()
        if self.is_independent:
            return self.constants - ((self.df + 1) * torch.log1p(squares / self.df)).sum(-1) / 2
        if self.has_tails:
            return (
                self.constants
                - (self.df + x.shape[-1]) * torch.log1p(squares.sum(-1) / self.df) / 2
            )
        return self.constants - squares.sum(-1) / 2

    def _scaled(self, x: Tensor) -> Tensor:
        return x / x.square().sum(-1, keepdim=True).clamp(min=1e-30).sqrt() if self.is_cosine else x


class FrozenMixture(nn.Module):
    """Maps rows (N, D) to their log density (N,) and their clusters' probabilities (N, K).

    Args:
        density: the predictive density of one data set.
        components: what its rows are assigned by.
        groups: the cluster of each of those components, or -1 for none.
        dtype: the precision of the buffers and the arithmetic.
        width: K.
    """

    members: Tensor

    def __init__(
        self, density: Mixture, components: Mixture, groups: Tensor, dtype: torch.dtype, width: int
    ) -> None:
        super().__init__()
        self.density = FrozenScores(density, dtype)
        self.components = FrozenScores(components, dtype)
        self.register_buffer(
            "members", groups == torch.arange(width, device=groups.device)[:, None]
        )

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_density, scores = self.log_scores(x)
        return log_density, scores.softmax(-1)

    def log_scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density (N,), and the clusters' log probabilities (N, K) up to a constant."""
        return _log_sum_exp(self.density(x)), pool_groups(self.components(x), self.members)


def pool_groups(scores: Tensor, members: Tensor) -> Tensor:
    """The log of the summed odds (..., K) of the components (..., J) among each group's
    ``members``.
    """
    odds = (scores - scores.amax(-1, keepdim=True)).clamp(min=IMPOSSIBLE).unsqueeze(-2)
    return _log_sum_exp(torch.where(members, odds, IMPOSSIBLE))


def _log_sum_exp(scores: Tensor) -> Tensor:
    """Spelled out, since not every runtime's own guards against overflow."""
    top = scores.amax(-1, keepdim=True)
    return top.squeeze(-1) + (scores - top).exp().sum(-1).log()
