"""Normal-Wishart posteriors in one loop: each is formed, factorised and inverted in the cache."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import aligned, helper, kernel
from torchbayes.backend.cpu.simd import narrow, store
from torchbayes.backend.cpu.wishart_arrays import Moments, Prior

Array = np.ndarray
STEP = simd.NARROW_BYTES // 8


def scratch(dim: int) -> list[Array]:
    """The working array of :func:`posteriors`."""
    return [aligned(dim, -(-2 * dim // STEP) * STEP + 4 * STEP, np.float64)]


@helper
def digamma(x: float) -> float:
    total = 0.0
    while x < 10:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - series


@helper
def _digammas(df: float, dim: int) -> float:
    """The sum of digamma((df - i) / 2) over i below ``dim``, by recurrence from the least two."""
    total = 0.0
    for i in range(max(dim - 2, 0), dim):
        x = (df - i) / 2
        value = digamma(x)
        for _ in range(i // 2 + 1):
            total = total + value
            value = value + 1 / x
            x = x + 1
    return total


@helper
def _log_gammas(df: float, dim: int) -> float:
    """The same sum of lgamma."""
    total = 0.0
    for i in range(max(dim - 2, 0), dim):
        x = (df - i) / 2
        value = math.lgamma(x)
        for _ in range(i // 2 + 1):
            total = total + value
            value = value + math.log(x)
            x = x + 1
    return total


@helper
def row_reduce(work: Array, inverse: bool) -> float:
    """Row-reduce [A | I] to [L^T | L^-1] in place, given the upper half of A = L L^T.

    Returns log det L, which is not finite unless A is positive definite.
    """
    dim, log_det = len(work), 0.0
    for i in range(dim):
        first = i - i % STEP
        end = dim + (i + 1) * inverse
        for j in range(dim, work.shape[1]):
            work[i, j] = 0.0
        work[i, dim + i], scale = 1.0, 1.0
        for j in range(first, end, 4 * STEP):
            a = narrow(work, (i, j))
            b = narrow(work, (i, j + STEP))
            c = narrow(work, (i, j + 2 * STEP))
            d = narrow(work, (i, j + 3 * STEP))
            for k in range(max(j - dim, 0), i):
                factor = work[k, i]
                a = a - narrow(work, (k, j)) * factor
                b = b - narrow(work, (k, j + STEP)) * factor
                c = c - narrow(work, (k, j + 2 * STEP)) * factor
                d = d - narrow(work, (k, j + 3 * STEP)) * factor
            if j == first:
                store(work, (i, j), a)
                scale = 1 / np.sqrt(work[i, i])
            store(work, (i, j), a * scale)
            store(work, (i, j + STEP), b * scale)
            store(work, (i, j + 2 * STEP), c * scale)
            store(work, (i, j + 3 * STEP), d * scale)
        log_det -= np.log(scale)
    return log_det


@kernel
def posteriors(
    first: int,
    stride: int,
    hyperparameters: Prior,
    moments: Moments,
    evidence: Array,
    loc: Array,
    whiten: Array,
    offset: Array,
    free: bool,
    work: Array,
) -> None:
    """For priors (S, 1) and statistics (S, K), write the log marginals into ``evidence`` (S, K).

    The fields of the expected densities go into ``loc``, ``whiten`` and ``offset``, for free slots
    only if ``free``. Either result may be empty. The formulas are those of ``NormalWishart``.
    """
    mean, kappa, df, scale, rounding = hyperparameters
    count, centre, scatter = moments
    members, width, dim = centre.shape
    scored = len(evidence) > 0
    expected = len(whiten) > 0
    for s in range(first, members, stride):
        base = 0.0
        for k in range(-1 if scored else 0, width):  # -1 stands for the prior itself
            n = count[s, k] if k >= 0 else 0.0
            if k >= 0 and n == 0 and not free:
                continue
            rows, nu = kappa[s, 0] + n, df[s, 0] + n
            middle = centre[s, max(k, 0)]
            origin = mean[s, 0]
            for i in range(dim):
                pull = (middle[i] - origin[i]) * n * kappa[s, 0] / rows
                own = 1.0 * (k >= 0)
                row = work[i]
                prior_row = scale[s, 0, i]
                summed = scatter[s, max(k, 0), i]
                for j in range(np.uint64(i - i % STEP), np.uint64(dim)):
                    row[j] = prior_row[j] + own * summed[j] + pull * (middle[j] - origin[j])
                row[i] += n * rounding[s, 0, i]
            log_det = row_reduce(work, expected and k >= 0)
            if scored:
                value = -nu * log_det - dim * (math.log(rows) + n * math.log(math.pi)) / 2
                value += _log_gammas(nu, dim)
                if k < 0:
                    base = value
                else:
                    evidence[s, k] = value - base
            if k < 0 or not expected:
                continue
            root = math.sqrt(nu)
            value = dim * (math.log(2) - 1 / rows) + _digammas(nu, dim)
            for i in range(dim):
                loc[s, k, i] = origin[i] + (middle[i] - origin[i]) * n / rows
                row, target = work[i, dim:], whiten[s, k, i]
                for j in range(np.uint64(dim)):
                    target[j] = row[j] * root
                for j in range(i + 1):
                    value -= row[j] * row[j] * nu * rounding[s, 0, j]
            offset[s, k] = value / 2 - log_det
