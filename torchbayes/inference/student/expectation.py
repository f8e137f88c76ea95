"""The E-step of ``student_em.py`` as a pass over many rows, with missing cells or a regression."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import constants, linalg
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics, tails
from torchbayes.families.gaussian.densities import Elliptical, Normals, Students, elliptical
from torchbayes.families.gaussian.tally import Tally
from torchbayes.families.tails import Expectation
from torchbayes.inference import student_em
from torchbayes.inference.predictive import Mixture


@dataclass(frozen=True)
class Problem:
    """What is fitted.

    Attributes:
        tails: "learned", "fixed", or "normal" for a Gaussian.
        regression: whether the last column is explained by the others.
        mixture: whether the starts are random clusterings.
        covariance: "tied" and "spherical" constrain the scales.
        tolerance: the gain, in nats a row, below which a member stops.
    """

    tails: str
    regression: bool = False
    mixture: bool = False
    covariance: str = "full"
    tolerance: float = 1e-11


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

    def mixture(
        self,
    ) -> Mixture:
        return Mixture(self.components(False), self.log_weights)


def expect(estimate: Estimate, rows: Rows, problem: Problem) -> Expectation:
    """One pass under this estimate."""
    normal = problem.tails == "normal"
    components = estimate.components(
        normal, torch.zeros_like(estimate.loc[..., :1]) if problem.regression else None
    )
    df = None if normal else estimate.df
    coefficients = estimate.loc[:, 0] if problem.regression else None
    return precisions(rows, components, estimate.log_weights, df, coefficients)


def precisions(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    df: Tensor | None,
    coefficients: Tensor | None = None,
) -> Expectation:
    """The statistics of the rows, each weighted by its responsibility and expected precision.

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
        if df is None:  # every precision is 1, and there is no a-step
            scores = base + components.profile(distances, observed)
            log_density, responsibilities = student_em.responsibilities(scores, weights)
            precision = constants.number(1, x).expand_as(distances)
            series = torch.nn.functional.pad(responsibilities[:, :, None], (0, 0, 0, 3))
        else:
            latents = student_em.e_step(distances, observed, base, df, weights)
            log_density, responsibilities, precision, series = latents
        if conditional is not None:
            statistics = conditional.statistics(responsibilities, precision)
            sums = tails.Sums.of_incomplete(series, conditional.observed, dim)
        elif coefficients is not None:
            statistics = Statistics.of(x, responsibilities * precision, components.diagonal)
        else:
            tally.add(responsibilities * precision)
            statistics = tally.statistics()
        if conditional is None:
            sums = tails.Sums.of_complete(series.sum(-1), dim)
        yield Expectation(log_density.sum(-1), statistics, sums)


def residuals(coefficients: Tensor, rows: Tensor) -> Tensor:
    """(S, N) for slopes and an intercept (S, P + 1), and rows (S, N, P + 1) that end in y."""
    return rows[..., -1] - linalg.apply(rows[..., :-1], coefficients[:, :-1]) - coefficients[:, -1:]
