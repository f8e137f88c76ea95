"""The two steps of data augmentation for a normal with missing cells. Members are (B, chains)."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.data.rows import Rows
from torchbayes.families import NormalWishart, Statistics
from torchbayes.families.gaussian.densities import Normals, elliptical

#: A variance, given the earlier columns, that leaves this share of the column's has collapsed.
COLLAPSE = 1e-13
IMPROPER = (
    "The covariance collapsed: under the Jeffreys prior the posterior is improper for these data. "
    "The observed cells fit a singular covariance exactly, as when the complete rows lie on a "
    "line, a column is constant or copied, or rows are too few. Give a weak proper prior, such as "
    "prior=NormalWishart(column means, kappa=0.01, df=D + 1, scale=0.1 * diag(column variances))."
)


def support(rows: Rows) -> tuple[Tensor, Tensor]:
    """The imagined rows (B,) that Jeffreys' prior needs, and the rows behind a regression.

    D complete rows or fewer always fit a singular covariance, so one row is imagined. That steadies
    the correlations; without it only the rows that observe both of a pair of columns count.
    """
    x, weights = rows.load()
    seen = (~x.isnan()).double().mean(-1)
    total = weights.sum(-1)
    ridge = ((weights * (seen == 1)).sum(-1) <= x.shape[-1]).double()
    return ridge, total * ((weights * seen).sum(-1) / total) ** (2 - ridge)


def widening(rows: Tensor, dim: int) -> Tensor:
    """The factor by which Jeffreys' prior understates an imputation's variance.

    It charges no degrees of freedom for the columns that a cell is regressed on, which flatters
    both the residual and the coefficients. ``rows`` (B,) come from :func:`support`.
    """
    spare = (rows - dim).clamp(min=dim / 2)
    leverage = (dim - 1) / spare
    return 1 + leverage + leverage.square()


def impute(rows: Rows, normals: Normals, generator: Generator | None) -> Statistics:
    """The statistics of the rows, with missing cells drawn from each chain's normal."""
    sets, chains, dim = normals.loc.shape
    statistics = Statistics.zeros((sets, chains), dim, False, normals.loc)
    for _, x, weights in rows.chunks(normals.work_cells(normals.offset.shape, dim, rows.missing)):
        deviations = normals.condition(x).drawn(generator)
        weights = x.new_ones(x.shape[:2]) if weights is None else weights
        responsibilities = weights.double()[:, None].expand(-1, chains, -1)
        statistics = statistics.merge(
            Statistics.around(normals.loc, deviations, responsibilities, False)
        )
    return statistics


def posterior(
    statistics: Statistics,
    prior: NormalWishart | None,
    mean: Tensor | None,
    variance: Tensor,
    ridge: Tensor,
    generator: Generator | None,
) -> Normals:
    """Draw the covariance from its inverse Wishart, and then the mean unless it is known.

    ``variance`` (B, 1, D) is each column's rough size, against which a collapse is judged.
    Jeffreys' prior gains ``ridge`` (B,) imagined rows of uncorrelated columns of that size.
    """
    count = statistics.count
    dim = statistics.mean.shape[-1]
    if mean is not None:
        df = count
        scale = statistics.scatter + count[..., None, None] * linalg.outer(statistics.mean - mean)
        df, scale = (df, scale) if prior is None else (df + prior.df, scale + prior.scale)
    elif prior is not None:
        return prior.posterior(statistics).draw(generator)
    else:
        df, scale = count - 1, statistics.scatter
    if prior is None:
        scale = scale + torch.diag_embed(ridge[:, None, None] * variance)
        root, info = torch.linalg.cholesky_ex(scale)
        left = linalg.diagonal(root).square() / (count[..., None] * variance)
        if not ((info == 0) & (df > dim - 1) & (left > COLLAPSE).all(-1)).all():
            raise ValueError(IMPROPER)
    whiten = draws.bartlett(df, dim, generator) @ linalg.whitener(scale)
    drawn = Normals(
        *elliptical(statistics.mean if mean is None else mean.expand_as(statistics.mean), whiten)
    )
    if mean is not None:
        return drawn
    shift = drawn.colour(draws.normal(drawn.loc, generator)) * count.rsqrt()[..., None]
    return drawn.replace(loc=drawn.loc + shift)
