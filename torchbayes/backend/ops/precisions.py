"""The E-step for Student-t components: share out the rows, and weigh each by its precision."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import constants, linalg
from torchbayes.core.special import student_constant
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics, tails
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.families.gaussian.tally import Tally
from torchbayes.families.tails import Expectation


def precisions(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    df: Tensor | None,
    coefficients: Tensor | None = None,
) -> Expectation:
    """One pass, in which a row's precision is Gamma((df + D) / 2, (df + distance) / 2).

    Args:
        rows: the data of the S members.
        components: the locations and scales (S, K).
        log_weights: (S, K).
        df: (S, K), or None for normal components.
        coefficients: (S, P + 1) of a regression, whose residuals the components then describe.
    """
    total = local_precisions(
        rows.replace(dtype=torch.float64), components, log_weights, df, coefficients
    )
    return Expectation(
        rows.total(total.log_likelihood), rows.reduce(total.statistics), total.sums.map(rows.total)
    )


@operation
def local_precisions(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    df: Tensor | None,
    coefficients: Tensor | None,
) -> Expectation:
    """The same of this rank's rows alone."""
    if rows.shape[1]:
        chunks = _chunks(rows, components, log_weights, df, coefficients)
        return functools.reduce(Expectation.merge, chunks)
    members, width, dim = components.loc.shape
    nothing = Statistics.zeros((members, width), rows.shape[-1], components.diagonal, log_weights)
    sums = tails.Sums.of_complete(log_weights.new_zeros(members, width, 4), dim)
    return Expectation(log_weights.new_zeros(members), nothing, sums)


def _chunks(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    df: Tensor | None,
    coefficients: Tensor | None,
) -> Iterator[Expectation]:
    """The pass over each chunk of the rows."""
    members, width, dim = components.loc.shape
    df = None if df is None else df[..., None]
    offset = (components.offset + log_weights)[..., None]
    cells = members * width * rows.shape[-1]
    if rows.missing:
        cells = components.work_cells(log_weights.shape, rows.shape[-1], True)
    for _, x, weights in rows.chunks(2 * cells):
        conditional = components.condition(x) if rows.missing else None
        tally = Tally(components, x.dtype)
        observed = dim if conditional is None else conditional.observed
        base = offset if conditional is None else offset + conditional.log_det
        if coefficients is not None:
            left = residuals(coefficients, x)[..., None]
            x = torch.cat([x[..., :-1].expand(members, -1, -1), left], -1)
        distances = tally.distances(x[..., -dim:]) if conditional is None else conditional.distances
        # A row's expected precision is gain / (1 + ratio).
        if df is None:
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
        elif coefficients is not None:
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
