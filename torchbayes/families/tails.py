"""The step for a Student-t's degrees of freedom: Newton's method in log a, by autograd.

With a = df / 2 and the scale multiplied by exp(s), a row at squared distance d in D dimensions has

    log density = constant(df, D) - D s / 2 - (df + D) / 2 * log(1 + d exp(-s) / df).

This is the observed likelihood (ECME; Liu and Rubin, 1995), so no E[log tau] is needed. The rows
enter only through the last logarithm. Its value and two derivatives are summed during the pass,
which makes that term a quadratic. Autograd differentiates the constant; no graph holds the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants, repeatable
from torchbayes.core.records import Record
from torchbayes.families.gaussian.statistics import Statistics

#: A learned df stays above this,
LEAST_DF = 0.05
#: and below this, at which a fit is Gaussian for every practical purpose.
MOST_DF = 1e6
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
    def of_complete(cls, sums: Tensor, dim: int) -> Sums:
        """From the mass and the three plain sums (S, K, 4) of rows without missing cells."""
        mass = sums[..., :1] * constants.eye(dim + 1, sums)[-1]
        return cls(mass, sums[..., None, 1:] * constants.steps(1, dim - 1, 2, sums)[:, None])

    @classmethod
    def of_incomplete(cls, terms: Tensor, observed: Tensor, dim: int) -> Sums:
        """From the :func:`terms` (S, K, 4, N) of rows with so many ``observed`` cells (S, 1, N)."""
        shares, rest = terms[:, :, 0], terms[:, :, 1:]
        mass = shares.new_zeros(*shares.shape[:2], dim + 1)
        mass = repeatable.scatter_add(mass, -1, observed.long().expand_as(shares), shares)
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


def terms(shares: Tensor, ratio: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's part (S, K, 4, N) of the sums, and its ``shares`` (S, K, N) over 1 + ``ratio``.

    That is d / df, and ``logs`` are log(1 + ratio).
    """
    whole = ratio + 1
    damped = shares / whole
    slope = damped * ratio
    return torch.stack([shares, shares * logs, slope, slope / whole], 2), damped


class Derivatives(NamedTuple):
    """The log-likelihood's derivatives (S, K) in t = log a and in s."""

    t: Tensor
    s: Tensor
    tt: Tensor
    ts: Tensor
    minus_ss: Tensor


def derivatives(df: Tensor, sums: Sums) -> Derivatives:
    mass, a = sums.mass, df / 2
    halves = constants.steps(0, 0.5, mass.shape[-1], mass)
    first, second = _constant_derivatives(a, mass, halves)
    plain = sums.series[:, :, 0] * a[..., None]
    _, slope, curvature = torch.add(plain, sums.series[:, :, 1], alpha=0.5).unbind(-1)
    s = slope - (mass * halves).sum(-1)
    ts = plain[..., 1] - curvature
    alone = a * first - plain[..., 0]
    tt = torch.addcmul(alone + plain[..., 1] + ts, a.square(), second)
    return Derivatives(alone + s, s, tt, ts, curvature)


def _constant_derivatives(a: Tensor, mass: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
    """Two derivatives in ``a`` of the rows' sum of lgamma(a + observed / 2) - lgamma(a).

    At large df the value cancels, as in ``student_constant``, but its derivatives do not.
    """
    with torch.inference_mode(False):
        first_place = constants.eye(len(halves), mass)[0]
        weights = torch.addcmul(mass, mass.sum(-1, keepdim=True), first_place, value=-1)
        if torch.compiler.is_compiling():  # it traces torch.func, which is slower when not compiled
            slope = torch.func.grad(lambda a: ((a[..., None] + halves).lgamma() * weights).sum())
            return slope(a), torch.func.grad(lambda a: slope(a).sum())(a)
        with torch.enable_grad():
            a, ones = a.clone().requires_grad_(), constants.number(1, a).expand_as(a)
            each = (a[..., None] + halves).lgamma()
            (first,) = torch.autograd.grad(each, a, weights, create_graph=True)
            return first.detach(), torch.autograd.grad(first, a, ones)[0]


def newton(
    df: Tensor, sums: Sums, pinned: Tensor, trust: Tensor, least: Tensor | float = LEAST_DF
) -> tuple[Tensor, Tensor]:
    """The next df, and the factor by which the scale should follow it along the ridge."""
    slopes = derivatives(df, sums)
    follow = (slopes.ts / slopes.minus_ss).nan_to_num(0.0, 0.0, 0.0).masked_fill(pinned, 0)
    slope = torch.addcmul(slopes.t, follow, slopes.s)
    curvature = torch.addcmul(slopes.tt, follow, slopes.ts)
    step = torch.where(curvature < 0, -slope / curvature, slope.sign()).nan_to_num(0.0)
    step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
    # Near the Gaussian limit the likelihood is linear in 1 / df, where Newton steps are all 1.
    step = torch.addcmul(step, step, (df > 100) & (step.abs() > 0.9), value=3)
    moved = (df * (trust * step).exp()).clamp(min=least).clamp(max=MOST_DF)
    return moved, torch.xlogy(follow, moved / df).clamp(-3, 3).exp()
