"""The empirical Bayes step of a normal-Wishart prior, in one loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import wishart
from torchbayes.backend.cpu.runtime import helper, kernel
from torchbayes.backend.cpu.wishart import row_reduce

Array = np.ndarray


class Hyperparameters(NamedTuple):
    """The fields (S, 1) of the prior. ``scale`` is written, and ``old_scale`` is read."""

    mean: Array
    kappa: Array
    df: Array
    scale: Array
    old_scale: Array


class Limits(NamedTuple):
    """The constants of the step, as the tensor path has them."""

    largest_kappa: float
    dependent: float
    caution: float


def scratch(dim: int) -> list[Array]:
    """The working arrays of :func:`adapt`."""
    return [*wishart.scratch(dim), np.empty((dim, dim)), np.empty(dim)]


@helper
def _add_gram(total: Array, lower: Array, column: int, factor: float) -> None:
    """Add factor W^T W to the lower half of ``total``; W starts at that column of ``lower``."""
    for i in range(len(total)):
        row = lower[i, column:]
        for j in range(i + 1):
            target, weight = total[j], factor * row[j]
            for m in range(np.uint64(j + 1)):
                target[m] += weight * row[m]


@helper
def _invert(total: Array, work: Array) -> float:
    """Replace the lower half of ``total`` by its inverse's. Not finite if that fails."""
    for i in range(len(total)):
        for j in range(i + 1):
            work[j, i] = work[i, j] = total[i, j]
            total[i, j] = 0.0
    log_det = row_reduce(work, True)
    _add_gram(total, work, len(total), 1.0)
    return log_det


@kernel
def adapt(
    first: int,
    stride: int,
    prior: Hyperparameters,
    count: Array,
    scatter: Array,
    loc: Array,
    whiten: Array,
    limits: Limits,
    work: Array,
    total: Array,
    vector: Array,
) -> None:
    """Move ``mean``, ``kappa`` and ``scale`` (S, 1) in place, as ``NormalWishart.adapted`` does.

    ``loc`` and ``whiten`` (S, K) are the fields of the expected densities.
    """
    mean, kappa, df, scale, old_scale = prior
    largest_kappa, dependent, caution = limits
    members, width, dim = loc.shape
    for s in range(first, members, stride):
        origin = mean[s, 0]
        moved = scale[s, 0]
        clusters = 0.0
        rows = 0.0
        for i in range(dim):
            vector[i] = 0.0
            for j in range(dim):
                total[i, j] = moved[i, j] = 0.0
        for k in range(width):
            used = min(count[s, k], 1.0)
            clusters = clusters + used
            rows = rows + count[s, k]
            if used > 0:
                for i in range(dim):
                    row, z = whiten[s, k, i], 0.0
                    for j in range(i + 1):
                        z += row[j] * (loc[s, k, j] - origin[j])
                    for j in range(i + 1):
                        vector[j] += used * z * row[j]
                        total[i, j] += scatter[s, k, i, j]
            if used > 0:
                _add_gram(moved, whiten[s, k], 0, used)

        _invert(moved, work)
        for i in range(dim):
            for j in range(dim):
                origin[i] += moved[max(i, j), min(i, j)] * vector[j]

        plain = weighted = 0.0
        for k in range(width):
            square = 0.0
            if count[s, k] > 0:
                for i in range(dim):
                    row, z = whiten[s, k, i], 0.0
                    for j in range(i + 1):
                        z += row[j] * (loc[s, k, j] - origin[j])
                    square += z * z
            distance = square / dim + 1 / (kappa[s, 0] + count[s, k])
            plain += min(count[s, k], 1.0) * distance
            weighted += count[s, k] * distance
        a, b = clusters / plain, rows / weighted
        kappa[s, 0] = min(max(min(a, b), min(max(a, b), kappa[s, 0])), largest_kappa)

        for i in range(dim):
            vector[i] = total[i, i]
            total[i, i] += 1e-14 * vector[i] + 1e-300
        trusted = rows > 10 * dim and abs(_invert(total, work)) < np.inf
        pull = dim / (dim + rows)
        size = df[s, 0] * clusters
        inertia = 0.0
        if rows > clusters + dim:
            inertia = df[s, 0] / (df[s, 0] + caution * rows / clusters)
        for i in range(dim):
            ratio = 1 / (vector[i] * total[i, i] * dependent) if trusted else 1.0
            freedom = ratio * ratio if ratio < 1 else 1.0
            for j in range(i + 1):
                shrinkage = 1 - pull + (pull * freedom if i == j else 0.0)
                fresh = size * moved[i, j] - inertia * old_scale[s, 0, i, j]
                moved[i, j] = moved[j, i] = shrinkage * fresh / (1 - inertia * shrinkage)
