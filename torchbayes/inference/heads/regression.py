"""Conjugate linear regression with T targets, whose ridge is chosen by the evidence.

With centred features X (n, D) and targets Y (n, T), the slopes have the prior
N(0, Sigma (x) Lambda^-1), the intercept a flat one, and the noise Sigma a vague inverse Wishart
with T degrees of freedom and the scale Psi. Then, with A = X'X + Lambda,

    B = A^-1 X'Y,    R = Psi + Y'Y - Y'X B,
    log evidence = -T / 2 log(n |A| / |Lambda|) - (n - 1 + T) / 2 log |R| + constants,

and a new row's targets follow a Student-t with n degrees of freedom about B'x, whose scale is
R / n (1 + 1 / n + x' A^-1 x). Lambda is a number times either the identity or the features'
variances, so that features in different units are not held back alike.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants, linalg
from torchbayes.families import Statistics

#: Psi, as a share of each target's variance.
NOISE_FLOOR = 1e-9
#: The ridges that are tried span these powers of ten, in units of the mean eigenvalue.
RIDGE_RANGE = (-11.0, 7.0)
#: Each grid has so many points, and the next one spans two of its steps.
GRID_POINTS, GRIDS = 33, 4
#: Nats for each power of ten, so that the largest of ridges that do equally well is taken.
LEANING = 1e-4


class Posterior(NamedTuple):
    """The ``slopes`` (D, T), with ``whiten`` (D, D) for A, and the scale's ``root`` (T, T) for R / n."""

    centre: Tensor
    intercept: Tensor
    slopes: Tensor
    whiten: Tensor
    root: Tensor
    n_rows: Tensor
    ridge: Tensor
    log_evidence: Tensor


def posterior(statistics: Statistics, dim: int) -> Posterior:
    """From the statistics of the rows (x, y), where x has ``dim`` features."""
    ridge, penalties = _best_ridge(statistics, dim)
    factor, evidence = _factorised(statistics, penalties)
    whiten, n_rows = linalg.invert_lower(factor[:dim, :dim]), statistics.count.clamp(min=1)
    slopes, root = (factor[dim:, :dim] @ whiten).mT, factor[dim:, dim:] / n_rows.sqrt()
    return Posterior(
        *statistics.mean.split([dim, len(root)]), slopes, whiten, root, n_rows, ridge, evidence
    )


def log_evidence(statistics: Statistics, dim: int) -> Tensor:
    """At the best ridge. It is flat in the ridge there, so no gradient need pass through that."""
    return _factorised(statistics, _best_ridge(statistics, dim)[1])[1]


def predictive(x: Tensor, centre: Tensor, whiten: Tensor, n_rows: Tensor) -> Tensor:
    """By what (...) the noise's scale is multiplied at rows (..., D)."""
    return (1 + 1 / n_rows + ((x - centre) @ whiten.mT).square().sum(-1)).sqrt()


def _floor(statistics: Statistics, dim: int) -> Tensor:
    """The diagonal (T,) of Psi. Targets that have not varied yet may do so by their own size."""
    variances = linalg.diagonal(statistics.scatter)[dim:] / statistics.count
    sizes = statistics.mean[dim:].square()
    unknown = torch.where(sizes > 0, sizes, 1.0) * (statistics.count < 2).double().clamp(
        min=NOISE_FLOOR
    )
    return torch.where(variances > 1e-26 * sizes, NOISE_FLOOR * variances, unknown).detach()


def _factorised(statistics: Statistics, penalties: Tensor) -> tuple[Tensor, Tensor]:
    """One Cholesky factor that holds those of A and R, and the log evidence."""
    dim, n_rows = len(penalties), statistics.count.clamp(min=1)
    floor = _floor(statistics, dim)
    factor = linalg.cholesky(statistics.scatter + torch.diag(torch.cat([penalties, floor])))
    logs, targets = linalg.diagonal(factor).log(), len(floor)
    for_slopes = logs[:dim].sum() - penalties.log().sum() / 2 + n_rows.log() / 2
    for_noise = targets / 2 * floor.log().sum() - (n_rows - 1 + targets) * logs[dim:].sum()
    halves = constants.steps(targets / 2, -0.5, targets, logs)
    gammas = ((halves + (n_rows - 1) / 2).lgamma() - halves.lgamma()).sum()
    return factor, gammas - (n_rows - 1) * targets / 2 * math.log(
        math.pi
    ) - targets * for_slopes + for_noise


def _best_ridge(statistics: Statistics, dim: int) -> tuple[Tensor, Tensor]:
    """The ridge, and the diagonal (D,) of Lambda. Two spectra serve all the ridges of a kind.

    With S = X'X - X'Y (Psi + Y'Y)^-1 Y'X, the determinant of R is |Psi + Y'Y| |S + Lambda| / |A|.
    """
    squares = linalg.diagonal(statistics.scatter)[:dim]
    is_varying = squares > 1e-26 * statistics.count * statistics.mean[:dim].square()
    alike = torch.where(is_varying.any(), squares.mean(), 1.0).expand(dim)
    kinds = torch.stack([alike, squares.where(is_varying, alike)])
    with torch.no_grad():
        scatter = statistics.scatter
        whiten = linalg.whitener(scatter[dim:, dim:] + torch.diag(_floor(statistics, dim)))
        explained = whiten @ scatter[dim:, :dim]
        both = torch.stack([scatter[:dim, :dim], scatter[:dim, :dim] - explained.mT @ explained])
        values = torch.linalg.eigvalsh(both[:, None] * linalg.outer(kinds.rsqrt())).relu()
        targets, n_rows = len(whiten), statistics.count.clamp(min=1)
        places = constants.steps(-1, 2 / (GRID_POINTS - 1), GRID_POINTS, scatter)
        low, high = RIDGE_RANGE
        best, reach = scatter.new_full((2, 1), (low + high) / 2), (high - low) / 2
        for _ in range(GRIDS):
            powers = (best + reach * places).clamp(low, high)
            of_a, of_s = (values[:, :, None] / (10**powers)[..., None]).log1p().sum(3)
            scores = (n_rows - 1) * of_a - (n_rows - 1 + targets) * of_s
            score, place = (scores / 2 + LEANING * powers).max(1, keepdim=True)
            best, reach = powers.gather(1, place), reach * 2 / (GRID_POINTS - 1)
        kind = score.argmax(0)
        ridge = 10 ** best[kind, 0]
    penalties = ridge * kinds[kind][0]
    return penalties.detach().mean(), penalties
