"""The E-step for Student-t mixtures, single distributions and regression."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.assign import student_pass
from torchbayes.core import constants, linalg
from torchbayes.core.records import Record
from torchbayes.core.special import student_constant
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.families.gaussian.densities import Elliptical, Normals, Students, elliptical
from torchbayes.families.gaussian.tally import Tally
from torchbayes.inference.student import tails

#: Up to this many rows in all, a single distribution does not repay loading the kernel.
FUSED_ROWS = 20_000


@dataclass(frozen=True)
class Problem:
    """What is fitted.

    Attributes:
        tolerance: the gain, in nats a row, below which a member stops.
        tails: "learned", "fixed", or "normal" for a Gaussian.
        regression: whether the last column is explained by the others.
        mixture: whether the starts are random clusterings.
        covariance: "tied" and "spherical" constrain the scales.
    """

    tolerance: float
    tails: str
    regression: bool = False
    mixture: bool = False
    covariance: str = "full"


@dataclass(eq=False)
class Estimate(Record):
    """Parameters (S, K). For regression ``loc`` holds the slopes and then the intercept.

    ``scale`` is (S, K, D, D) or its diagonal. ``pinned`` marks scales that lie on their floor.
    """

    log_weights: Tensor
    loc: Tensor
    scale: Tensor
    df: Tensor
    pinned: Tensor

    def components(self, normal: bool, loc: Tensor | None = None) -> Elliptical:
        diagonal = self.scale.ndim == 3
        whiten = self.scale.rsqrt() if diagonal else linalg.whitener(self.scale)
        fields = elliptical(self.loc if loc is None else loc, whiten)
        return Normals(*fields) if normal else Students(*fields, self.df)


@dataclass(eq=False)
class Expectation(Record):
    """One pass: ``statistics`` weighted by the expected precisions, and sums for the df step."""

    log_likelihood: Tensor
    statistics: Statistics
    sums: tails.Sums

    def merge(self, other: Expectation) -> Expectation:
        return Expectation(
            self.log_likelihood + other.log_likelihood,
            self.statistics.merge(other.statistics),
            self.sums.map(torch.add, other.sums),
        )


def expect(estimate: Estimate, rows: Rows, problem: Problem) -> Expectation:
    """The E-step: a row's precision is Gamma((df + D) / 2, (df + distance) / 2)."""
    normal = problem.tails == "normal"
    components = estimate.components(
        normal, torch.zeros_like(estimate.loc[..., :1]) if problem.regression else None
    )
    return expect_under(components, estimate, rows, problem)


def expect_under(
    components: Elliptical, estimate: Estimate, rows: Rows, problem: Problem
) -> Expectation:
    """That pass for given ``components``; ``estimate`` gives the log weights and the df."""
    members, width, dim = components.loc.shape
    df = estimate.df
    rows = rows.replace(dtype=torch.float64)
    is_plain = problem.tails == "normal" or problem.regression
    is_large = rows.size * members > FUSED_ROWS and not is_plain
    passed = None
    if width > 1 or is_large:
        passed = student_pass(rows, components, estimate.log_weights, df)
    if passed is not None:
        assert passed.tail_sums is not None and isinstance(passed.statistics, Statistics)
        sums = tails.Sums.of_complete(passed.tail_sums, dim)
        total = Expectation(passed.entropy, passed.statistics, sums)
    elif rows.shape[1]:
        total = functools.reduce(Expectation.merge, _chunks(components, estimate, rows, problem))
    else:
        nothing = Statistics.zeros((members, width), rows.shape[-1], components.diagonal, df)
        sums = tails.Sums.of_complete(df.new_zeros(members, width, 4), dim)
        total = Expectation(df.new_zeros(members), nothing, sums)
    return Expectation(
        rows.total(total.log_likelihood), rows.reduce(total.statistics), total.sums.map(rows.total)
    )


def _chunks(
    components: Elliptical, estimate: Estimate, rows: Rows, problem: Problem
) -> Iterator[Expectation]:
    """The pass over each chunk of the rows, on the tensor path."""
    members, width, dim = components.loc.shape
    df = estimate.df[..., None]
    offset = (components.offset + estimate.log_weights)[..., None]
    cells = members * width * rows.shape[-1]
    if rows.missing:
        cells = components.work_cells(estimate.df.shape, rows.shape[-1], True)
    for _, x, weights in rows.chunks(2 * cells):
        conditional = components.condition(x) if rows.missing else None
        tally = Tally(components, x.dtype)
        observed = dim if conditional is None else conditional.observed
        base = offset if conditional is None else offset + conditional.log_det
        if problem.regression:
            left = residuals(estimate.loc[:, 0], x)[..., None]
            x = torch.cat([x[..., :-1].expand(members, -1, -1), left], -1)
        distances = tally.distances(x[..., -dim:]) if conditional is None else conditional.distances
        # A row's expected precision is gain / (1 + ratio).
        if problem.tails == "normal":
            ratio = logs = constants.number(0, x).expand_as(distances)
            scores = base + components.profile(distances, observed)
            gain = constants.number(1, x)
        else:
            ratio, reach = distances / df, df + observed
            logs, gain = ratio.log1p(), reach / df
            scores = torch.addcmul(base + student_constant(df, observed), reach, logs, value=-0.5)
        each, shares = _share(scores)
        if weights is not None:
            each = each * weights
            shares = shares * weights[:, None]
        terms, damped = tails.terms(shares, ratio, logs)
        if conditional is not None:
            statistics = conditional.statistics(shares, gain / (1 + ratio))
            sums = tails.Sums.of_incomplete(terms, conditional.observed, dim)
        elif problem.regression:
            statistics = Statistics.of(x, damped * gain, components.diagonal)
        else:
            tally.add(damped * gain)
            statistics = tally.statistics()
        if conditional is None:
            sums = tails.Sums.of_complete(terms.sum(-1), dim)
        yield Expectation(each.sum(-1), statistics, sums)


def residuals(coefficients: Tensor, rows: Tensor) -> Tensor:
    """(S, N) for slopes and an intercept (S, P + 1), and rows (S, N, P + 1) that end in y."""
    return rows[..., -1] - linalg.apply(rows[..., :-1], coefficients[:, :-1]) - coefficients[:, -1:]


def _share(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density (S, N) and responsibilities (S, K, N)."""
    if scores.shape[1] == 1:
        return scores[:, 0], scores.new_ones(()).expand_as(scores)
    top = scores.amax(1, keepdim=True)
    responsibilities = scores.sub_(top).clamp_(min=-200).exp_()
    mass = responsibilities.sum(1, keepdim=True)
    return (top + mass.log())[:, 0], responsibilities.div_(mass)
