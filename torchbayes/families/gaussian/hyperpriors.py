"""Gibbs draws of a normal-Wishart prior's own parameters, given the clusters' parameters.

With ``base`` the default prior before any learning, and V the diagonal of ``base.scale``:

    mean  ~ N(base.mean, V)
    kappa ~ uniform on a geometric grid up to ``LARGEST_KAPPA``
    scale ~ Wishart(D - 1 + ``SCALE_EXCESS``), with the mean V
    df    = D - 1 + nu, with 1 / nu^2 uniform between bounds, on a geometric grid

Where clusters differ much, the variance of their log variances is about 4 / nu^2. A prior that
expects them to be alike, or the scale to be near V, takes a small tight cluster for a wider one.

A larger kappa fits real tables' densities better, but cuts their classes into more clusters.
"""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchbayes.core import constants, draws, linalg
from torchbayes.families.base import LARGEST_KAPPA
from torchbayes.families.gaussian.densities import Normals

#: nu runs from this share of the default's D + 3, where clusters differ freely in shape,
FREEST = 0.125
#: to this multiple, where they are much alike. Beyond it, equal slices would pass for clusters.
STIFFEST = 3.0
#: Near 0, the scale's prior is near uniform on a log scale.
SCALE_EXCESS = 0.1
#: At this kappa, clusters lie a million of their widths apart.
SMALLEST_KAPPA = 1e-12
#: On these grids, neighbours differ by a twentieth and by a tenth.
DF_POINTS = 64
KAPPA_POINTS = 256


class Hyperparameters(Protocol):
    mean: Tensor
    kappa: Tensor
    scale: Tensor


def draw_location(
    prior: Hyperparameters,
    drawn: Normals,
    used: Tensor,
    precision: Tensor,
    base: Hyperparameters,
    generator: Generator | None,
) -> tuple[Tensor, Tensor]:
    """The mean (S, 1, D) given kappa, and then kappa (S, 1) given that.

    ``precision`` (S, 1, D, D) is the sum of those of the ``used`` clusters (S, K).
    """
    dim = prior.mean.shape[-1]
    whitened = linalg.apply(drawn.whiten, drawn.loc - base.mean) * used[..., None]
    pull = prior.kappa[..., None] * linalg.apply(drawn.whiten.mT, whitened).sum(1, keepdim=True)
    vague = torch.diag_embed(1 / linalg.diagonal(base.scale))
    root = linalg.whitener(prior.kappa[..., None, None] * precision + vague)
    noise = draws.normal(pull, generator)
    mean = base.mean + linalg.apply(root.mT, linalg.apply(root, pull) + noise)

    distances = linalg.apply(drawn.whiten, drawn.loc - mean).square().sum(-1)
    shape = dim * used.sum(1, keepdim=True) / 2
    rate = (used * distances).sum(1, keepdim=True) / 2
    grid = kappa_grid(used)
    return mean, _drawn_from(grid, shape * grid.log() - rate * grid, generator)


def draw_shape(
    drawn: Normals,
    used: Tensor,
    precision: Tensor,
    base: Hyperparameters,
    generator: Generator | None,
) -> tuple[Tensor, Tensor]:
    """The df (S, 1) with the scale integrated out, and then the scale (S, 1, D, D) given that."""
    dim = precision.shape[-1]
    n_used = used.sum(1, keepdim=True)
    scale_df = dim - 1 + SCALE_EXCESS
    factor = linalg.cholesky(precision + torch.diag_embed(scale_df / linalg.diagonal(base.scale)))
    volumes = (used * linalg.half_log_det(drawn.whiten)).sum(1, keepdim=True)
    volumes = volumes - n_used * linalg.half_log_det(factor)
    grid = df_grid(dim, used)
    slope = -2 * math.log(STIFFEST / FREEST) / (DF_POINTS - 1)  # of log 1 / nu^2 along the grid
    log_chances = torch.addcmul(constants.steps(0, slope, DF_POINTS, grid), grid, volumes)
    log_chances = log_chances + _log_gamma(scale_df + n_used * grid, dim)
    log_chances = torch.addcmul(log_chances, n_used, _log_gamma(grid, dim), value=-1)
    df = _drawn_from(grid, log_chances, generator)
    root = draws.wishart_root(scale_df + n_used * df, factor, generator)
    return df, root.mT @ root


def df_grid(dim: int, like: Tensor) -> Tensor:
    return _geometric(FREEST * (dim + 3), STIFFEST * (dim + 3), DF_POINTS, like) + (dim - 1)


def kappa_grid(like: Tensor) -> Tensor:
    return _geometric(SMALLEST_KAPPA, LARGEST_KAPPA, KAPPA_POINTS, like)


def _geometric(first: float, last: float, length: int, like: Tensor) -> Tensor:
    step = math.log(last / first) / (length - 1)
    return constants.steps(math.log(first), step, length, like).exp()


def _drawn_from(grid: Tensor, log_chances: Tensor, generator: Generator | None) -> Tensor:
    return grid[draws.categorical(log_chances, draws.uniform(log_chances[:, 0], generator)), None]


def _log_gamma(df: Tensor, dim: int) -> Tensor:
    """The multivariate log gamma function at df / 2, less a constant."""
    return (df[..., None] / 2 + constants.steps(0, -0.5, dim, df)).lgamma().sum(-1)
