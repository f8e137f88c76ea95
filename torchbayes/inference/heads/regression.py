"""Conjugate linear regression with T targets, whose ridge is chosen by the evidence.

With centred features X (n, D) and targets Y (n, T), the slopes have the prior
N(0, Sigma (x) Lambda^-1), the intercept a flat one, and the noise Sigma that of Jeffreys. A tiny
Psi keeps the noise above zero. Then, with A = X'X + Lambda,

    B = A^-1 X'Y,    R = Psi + Y'Y - Y'X B,
    log evidence = -T / 2 log(n |A| / |Lambda|) - (n - 1) / 2 log |R| + constants,

and a new row's targets are given a Student-t with n degrees of freedom about B'x, whose scale is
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
GRID_POINTS, GRIDS = 33, 3
#: Nats for each power of ten, so that the largest of ridges that do equally well is taken.
LEANING = 1e-3
#: The least power and those nats where there are fewer rows than features. A line can then pass
#: through all of them, and the evidence hardly tells noise from signal.
UNDETERMINED = (-6.0, 0.5)


class Posterior(NamedTuple):
    """The ``slopes`` (D, T), with ``whiten`` (D, D) for A, and the ``root`` (T, T) of R / n."""

    centre: Tensor
    intercept: Tensor
    slopes: Tensor
    whiten: Tensor
    root: Tensor
    n_rows: Tensor


def posterior(statistics: Statistics, dim: int) -> Posterior:
    """From the statistics of the rows (x, y), where x has ``dim`` features."""
    factor = _factorised(statistics, _best_ridge(statistics, dim))[0]
    whiten, n_rows = linalg.invert_lower(factor[:dim, :dim]), statistics.count.clamp(min=1)
    slopes, root = (factor[dim:, :dim] @ whiten).mT, factor[dim:, dim:] / n_rows.sqrt()
    return Posterior(statistics.mean[:dim], statistics.mean[dim:], slopes, whiten, root, n_rows)


def log_evidence(statistics: Statistics, dim: int) -> Tensor:
    """At the best ridge. It is flat in the ridge there, so no gradient need pass through that."""
    return _factorised(statistics, _best_ridge(statistics, dim))[1]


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
    halves = (constants.steps(0, -0.5, targets, logs) + (n_rows - 1) / 2).clamp(min=0.5)
    constant = halves.lgamma().sum() - (2 * n_rows - 1 - targets) * targets / 4 * math.log(math.pi)
    return factor, constant - targets * for_slopes - (n_rows - 1) * logs[dim:].sum()


def _best_ridge(statistics: Statistics, dim: int) -> Tensor:
    """The diagonal (D,) of Lambda with the most evidence.

    A ridge that follows the variances is searched only if it wins at one of two trials: at the
    other's determinant, or as strong as it would be if half of the targets' variance were noise.
    """
    squares = linalg.diagonal(statistics.scatter)[:dim]
    is_varying = squares > 1e-26 * statistics.count * statistics.mean[:dim].square()
    alike = torch.where(is_varying.any(), squares.mean(), 1.0).expand(dim)
    own = squares.where(is_varying, alike)
    with torch.no_grad():
        ridge = _best_multiple(statistics, alike)
        trials = ridge * (alike / own).log().mean().exp(), dim / statistics.count.clamp(min=1)
        evidence = _factorised(statistics, ridge * alike)[1]
        is_alike = all(_factorised(statistics, trial * own)[1] <= evidence for trial in trials)
        ridge = ridge if is_alike else _best_multiple(statistics, own)
    return ridge * (alike if is_alike else own)


def _best_multiple(statistics: Statistics, penalties: Tensor) -> Tensor:
    """Of these ``penalties`` (D,). Two spectra serve all the multiples.

    With S = X'X - X'Y (Psi + Y'Y)^-1 Y'X, the determinant of R is |Psi + Y'Y| |S + Lambda| / |A|.
    """
    scatter, dim = statistics.scatter, len(penalties)
    whiten = linalg.whitener(scatter[dim:, dim:] + torch.diag(_floor(statistics, dim)))
    inverse = penalties.rsqrt()
    features = scatter[:dim, :dim] * linalg.outer(inverse)
    explained = whiten @ scatter[dim:, :dim] * inverse
    both = torch.stack([features, features.addmm(explained.mT, explained, alpha=-1)])
    values = torch.linalg.eigvalsh(both).relu()
    targets, n_rows = len(whiten), statistics.count.clamp(min=1)
    places = constants.steps(-1, 2 / (GRID_POINTS - 1), GRID_POINTS, scatter)
    low, high = RIDGE_RANGE
    low, leaning = (low, LEANING) if n_rows > dim + 1 else UNDETERMINED
    best, reach = scatter.new_tensor((low + high) / 2), (high - low) / 2
    for _ in range(GRIDS):
        powers = (best + reach * places).clamp(low, high)
        of_a, of_s = (values[:, None] / 10 ** powers[:, None]).log1p().sum(2)
        scores = ((n_rows - 1 - targets) * of_a - (n_rows - 1) * of_s) / 2 + leaning * powers
        best, reach = powers.take(scores.argmax()), reach * 2 / (GRID_POINTS - 1)
    return 10**best
