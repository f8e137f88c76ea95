"""The step for a Student-t's degrees of freedom: Newton's method in log a, by autograd.

With a = df / 2 and the scale multiplied by exp(s), a row at squared distance d in D dimensions has

    log density = constant(df, D) - D s / 2 - (df + D) / 2 * log(1 + d exp(-s) / df).

This is the observed likelihood (ECME; Liu and Rubin, 1995), so no E[log tau] is needed. The rows
enter only through the last logarithm. Its value and two derivatives are summed during the pass,
so autograd differentiates a few numbers for each component and no graph ever holds the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core.records import Record

#: A learned df stays between these. At the cap a fit is Gaussian for every practical purpose.
LEAST_DF, MOST_DF = 0.05, 1e6
LONGEST_STEP = 1.5


@dataclass(eq=False)
class Sums(Record):
    """Weighted sums over rows for components (S, K).

    Attributes:
        mass: (S, K, D + 1), by the number of observed cells.
        series: (S, K, 2, 3): the Taylor coefficients of log(1 + exp(-v) d / df) in v, summed
            plainly and then times the number of observed cells.
    """

    mass: Tensor
    series: Tensor

    @classmethod
    def zeros(cls, df: Tensor, dim: int) -> Sums:
        return cls(df.new_zeros(*df.shape, dim + 1), df.new_zeros(*df.shape, 2, 3))

    @classmethod
    def of_complete(cls, sums: Tensor, dim: int) -> Sums:
        """From the mass and the three plain sums (S, K, 4) of rows without missing cells."""
        mass, plain = torch.nn.functional.pad(sums[..., :1], (dim, 0)), sums[..., 1:]
        return cls(mass, torch.stack([plain, plain * dim], -2))

    def added(self, responsibilities: Tensor, observed: Tensor | int, ratio: Tensor | None) -> Sums:
        """With more rows (S, K, N); ``ratio`` is d / df, or None if df is not learned."""
        if isinstance(observed, int):
            mass = self.mass + torch.nn.functional.pad(
                responsibilities.sum(-1, keepdim=True), (observed, 0)
            )
        else:
            mass = self.mass.scatter_add(
                -1, observed.long().expand_as(responsibilities), responsibilities
            )
        if ratio is None:
            return Sums(mass, self.series)
        rest = (1 + ratio).reciprocal_()
        slope = (ratio * rest).mul_(responsibilities)
        terms = ratio.log1p().mul_(responsibilities), slope, rest.mul_(slope)
        plain = torch.stack([term.sum(-1) for term in terms], -1)
        if isinstance(observed, int):
            counted = plain * observed
        else:
            counted = torch.stack([(term * observed).sum(-1) for term in terms], -1)
        return Sums(mass, self.series + torch.stack([plain, counted], -2))


def derivatives(df: Tensor, sums: Sums) -> tuple[Tensor, Tensor]:
    """The log-likelihood's gradient (2, S, K) and Hessian (2, 2, S, K) in (log a, s)."""
    if torch.compiler.is_compiling():  # it traces torch.func, which is slower when not compiled
        slope = torch.func.grad(lambda change: _objective(change, df, sums))

        def along(change: Tensor) -> tuple[Tensor, Tensor]:
            return (gradient := slope(change)).diagonal().sum(), gradient

        hessian, gradient = torch.func.grad(along, has_aux=True)(df.new_zeros(2, 2, *df.shape))
        return gradient[0], hessian
    with torch.inference_mode(False), torch.enable_grad():
        # With two copies of the variables, one more backward pass gives the whole Hessian.
        change = df.new_zeros(2, 2, *df.shape).clone().requires_grad_()
        objective = _objective(change, df.clone(), sums.map(torch.clone))
        (gradient,) = torch.autograd.grad(objective, change, create_graph=True)
        (hessian,) = torch.autograd.grad(gradient.diagonal().sum(), change)
    return gradient[0].detach(), hessian


def _objective(change: Tensor, df: Tensor, sums: Sums) -> Tensor:
    """The log-likelihood to second order, summed over copies of a ``change`` (copies, 2, S, K)."""
    mass, series = sums.mass, sums.series
    a, v = df / 2 * change[:, 0].exp(), change.sum(1)
    halves = torch.arange(mass.shape[-1], dtype=df.dtype, device=df.device) / 2
    # At large df the value cancels, as in ``student_constant``, but its derivatives do not.
    constants = ((a[..., None] + halves).lgamma() - a.lgamma()[..., None]) * mass
    value, slope, curvature = (series[:, :, 0] * a[..., None] + series[:, :, 1] / 2).unbind(-1)
    return (constants.sum(-1) - value + v * (slope - mass @ halves - v * curvature / 2)).sum()


def newton(df: Tensor, sums: Sums, pinned: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """The next df, and the factor by which the scale should follow it along the ridge."""
    gradient, hessian = derivatives(df, sums)
    follow = (-hessian[0, 1] / hessian[1, 1]).nan_to_num(0.0, 0.0, 0.0).masked_fill(pinned, 0)
    slope, curvature = gradient[0] + follow * gradient[1], hessian[0, 0] + follow * hessian[0, 1]
    step = torch.where(curvature < 0, -slope / curvature, slope.sign()).nan_to_num(0.0)
    step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
    # Near the Gaussian limit the likelihood is linear in 1 / df, where Newton steps are all 1.
    step = torch.where((df > 100) & (step.abs() > 0.9), 4 * step, step)
    moved = (df * (trust * step).exp()).clamp(LEAST_DF, MOST_DF)
    return moved, (follow * (moved / df).log()).clamp(-3, 3).exp()
