"""Data augmentation (Tanner and Wong, 1987), with the paper's two examples.

A posterior p(theta | y) is hard to draw from, but would be easy if some z had been observed too.
One iteration, for each of m chains, is

    I-step   z_j     ~ p(z | theta_j, y)
    P-step   theta_j ~ p(theta | z_j, y)

and the posterior density is estimated by (1 / m) sum_j p(theta | z_j, y).

``mcmc/augmented.py`` runs these steps as chains.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, constants, draws, linalg
from torchbayes.data.rows import Rows
from torchbayes.families import NormalWishart, Statistics
from torchbayes.families.gaussian.densities import Normals, elliptical

#: Proposals for one draw after which the search is called hopeless.
MOST_PROPOSALS = 200_000
ROUND_CELLS = 2**20
#: A variance, given the earlier columns, that leaves this share of the column's has collapsed.
COLLAPSE = 1e-13
#: A column that follows from others in so many complete rows beyond D is taken to do so in all, up
#: to this share of its variance.
IDENTITY_ROWS, IDENTITY_SLACK = 5, 1e-10
#: The degrees of freedom beyond D - 1 among which a learned prior chooses, all equally likely.
SPARE_DF = tuple(2 ** (step / 2) for step in range(18))
IMPROPER = (
    "The covariance collapsed: under the Jeffreys prior the posterior is improper for these data. "
    "The observed cells fit a singular covariance exactly, as when the complete rows lie on a "
    "line, a column is constant, or rows are too few. Give a weak proper prior, such as "
    "prior=NormalWishart(column means, kappa=0.01, df=D + 1, scale=0.1 * diag(column variances))."
)


def log_posterior(log_conditionals: Tensor) -> Tensor:
    """The log of (1 / m) sum_j p(theta | z_j, y), from the logs (m, ...) of its terms."""
    return log_conditionals.logsumexp(0) - math.log(len(log_conditionals))


# Genetic linkage. Counts y have probabilities (1/2 + t/4, (1 - t)/4, (1 - t)/4, t/4), t is uniform,
# and z is the part of y1 that belongs to t/4.


def linkage_i_step(theta: Tensor, counts: Tensor, generator: Generator) -> Tensor:
    """The complete counts (z, y2, y3, y4), with z ~ Binomial(y1, t / (t + 2))."""
    z = torch.binomial(counts[..., 0].contiguous(), theta / (theta + 2), generator=generator)
    return torch.cat([z[..., None], counts[..., 1:]], -1)


def linkage_beta(complete: Tensor) -> Tensor:
    """The parameters (..., 2) of t | z, y ~ Beta(z + y4 + 1, y2 + y3 + 1)."""
    z, y2, y3, y4 = complete.unbind(-1)
    return torch.stack([z + y4, y2 + y3], -1) + 1


def linkage_p_step(complete: Tensor, generator: Generator) -> Tensor:
    """A draw of t from that Beta distribution."""
    return draws.log_dirichlet(linkage_beta(complete), generator)[..., 0].exp()


def linkage_p_step_near_curve(
    complete: Tensor, epsilon: float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """An approximate draw of t by the Dirichlet sampling process, and its number of proposals."""
    return draw_near_curve(
        complete + 1,
        estimate=lambda p: p[:, 0] + p[:, 3],
        curve=lambda t: torch.stack([t, 1 - t, 1 - t, t], -1) / 2,
        epsilon=2 * epsilon,  # these four cells hold half of the probability
        generator=generator,
    )


def draw_near_curve(
    concentration: Tensor,
    estimate: Callable[[Tensor], Tensor],
    curve: Callable[[Tensor], Tensor],
    *,
    epsilon: float,
    generator: Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Approximate posterior draws of a parameter that fixes a multinomial's probabilities.

    Probabilities p are drawn from the unconstrained Dirichlet posterior until they lie within
    ``epsilon`` of ``curve(estimate(p))``. Every entry of the batch gets a draw.

    Args:
        concentration: (..., C), the cell counts plus the prior's.
        estimate: maps probabilities (n, C) to parameters (n, ...).
        curve: maps parameters (n, ...) to the probabilities (n, C) that they imply.
        epsilon: the largest Euclidean distance that is accepted.
        generator: the source of the random numbers.

    Returns:
        The parameters (..., ...) and the number of proposals (...) that each took.
    """
    epsilon = checks.positive("epsilon", epsilon)
    flat = concentration.double().reshape(-1, concentration.shape[-1])
    kept = torch.zeros_like(flat)
    proposals = torch.zeros_like(flat[:, 0])
    waiting = torch.arange(len(flat), device=flat.device)
    width = 2
    made = 0
    while len(waiting):
        if made > MOST_PROPOSALS:
            raise ValueError(
                f"None of {made:,} Dirichlet draws came within epsilon={epsilon:g} of the curve. "
                "Raise epsilon, check that the model suits the counts, or use an exact method."
            )
        # Once some entry proves hard, effort goes to a few at a time, so that failure is quick.
        width = min(2 * width, 2**15)
        count = max(ROUND_CELLS // (width * flat.shape[1]), 1)
        tried, rest = waiting[:count], waiting[count:]
        p = draws.log_dirichlet(flat[tried, None].expand(-1, width, -1), generator).exp()
        near = (p - curve(estimate(p.flatten(0, 1))).view_as(p)).norm(dim=-1) <= epsilon
        has_near, first = near.max(-1)
        kept[tried] = p.take_along_dim(first[:, None, None], 1)[:, 0]
        proposals[tried] += torch.where(has_near, first + 1, width)
        waiting = torch.cat([tried[~has_near], rest])
        made = int(proposals[tried].max())
    values = estimate(kept)
    batch = concentration.shape[:-1]
    return values.reshape(batch + values.shape[1:]), proposals.reshape(batch)


# A normal with missing cells, which are z. Members are (B, chains).


class Imagined(NamedTuple):
    """What a prior adds to the degrees of freedom, and (B, chains or 1, D, D) to the scatter."""

    df: Tensor | float
    scatter: Tensor


def normal_i_step(rows: Rows, normals: Normals, generator: Generator | None) -> Statistics:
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


def normal_p_step(
    statistics: Statistics,
    prior: NormalWishart | None,
    mean: Tensor | None,
    variance: Tensor,
    imagined: Imagined,
    generator: Generator | None,
) -> Normals:
    """Draw the covariance from its inverse Wishart, and then the mean unless it is known.

    ``variance`` (B, 1, D) is each column's rough size, against which a collapse is judged. Without
    a ``prior``, it is Jeffreys' with the ``imagined`` rows.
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
        df, scale = df + imagined.df, scale + imagined.scatter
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


def common_factor(covariance: Tensor, n_rows: Tensor) -> Tensor:
    """A root A (B, D, D) of the part of a ``covariance`` that its columns' main factor explains.

    The largest eigenvalue of the correlations of so many rows (B,) is first rid of what chance
    adds to it (Paul, 2007). If chance explains it all, A is diagonal.
    """
    dim = covariance.shape[-1]
    spreads = linalg.diagonal(covariance).sqrt()
    values, axes = torch.linalg.eigh(covariance / linalg.outer(spreads))
    found, ratio = values[:, -1], dim / n_rows
    middle = (found + 1 - ratio) / 2
    spike = middle + (middle.square() - found).clamp(min=0).sqrt()
    stretch = spike * (dim - 1) / (dim - spike).clamp(min=IDENTITY_SLACK)
    stretch = stretch.where(found > (1 + ratio.sqrt()).square(), 1.0)
    along = (stretch.sqrt() - 1)[:, None, None] * linalg.outer(axes[..., -1])
    return spreads[..., None] * (constants.eye(dim, along) + along)


def learned_prior(normals: Normals, root: Tensor, generator: Generator | None) -> Imagined:
    """A Gibbs draw of v and s, where the covariance is inverse Wishart(v, A diag(s) A').

    A is the ``root`` (B, D, D), and p(s) = 1 / s. With P the precision of A^-1 x, and s integrated
    out, only the partial correlations R of P are left (Huang and Wand, 2013):

        p(v | P) ~ |R|^(v / 2) Gamma(v / 2)^D / Gamma_D(v / 2),    s_j ~ Gamma(v / 2, P_jj / 2).

    So the data say how far to shrink the covariance towards that of one common factor.
    """
    dim, root = normals.loc.shape[-1], root[:, None]
    precisions = (normals.whiten @ root).square().sum(-2)
    half_log_det = linalg.half_log_det(normals.whiten) + torch.linalg.slogdet(root)[1]
    log_det = 2 * half_log_det - precisions.log().sum(-1)
    halves = (dim - 1 + constants.listed(SPARE_DF, precisions)) / 2
    constant = dim * halves.lgamma() - torch.special.multigammaln(halves, dim)
    log_weights = halves * log_det[..., None] + constant
    half = halves[draws.categorical(log_weights, draws.uniform(log_det, generator))]
    squares = 2 * draws.gamma(half[..., None].expand_as(precisions), generator) / precisions
    return Imagined(2 * half, root * squares[..., None, :] @ root.mT)


def jeffreys_ridge(rows: Rows) -> Tensor:
    """The imagined rows (B,) of uncorrelated columns that Jeffreys' prior needs.

    D complete rows or fewer always fit a singular covariance, so one row is imagined.
    """
    x, weights = rows.load()
    is_complete = ~x.isnan().any(-1)
    ridge = ((weights * is_complete).sum(-1) <= x.shape[-1]).double()
    complete = Statistics.of(x.double().nan_to_num(), (weights * is_complete)[:, None], False)[:, 0]
    return ridge + IDENTITY_SLACK * weights.sum(-1) * _has_identity(complete)


def _has_identity(complete: Statistics) -> Tensor:
    """Whether (B,) some column follows from others, in too many rows for that to be chance."""
    squares = linalg.diagonal(complete.scatter)
    correlations = complete.scatter * linalg.outer(squares.clamp(min=1e-300).rsqrt())
    is_singular = torch.linalg.eigvalsh(correlations)[:, 0] < IDENTITY_SLACK
    return is_singular & (squares > 0).all(1) & (complete.count > squares.shape[1] + IDENTITY_ROWS)
