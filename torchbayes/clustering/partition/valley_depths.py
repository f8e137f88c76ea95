"""Whether the rows thin out between two components.

A mixture's own density dips between any two of its components, even on a uniform ring. So the rows
themselves are projected on the pair's Fisher discriminant, and their density is estimated there.
"""

from __future__ import annotations

from statistics import median_low
from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition.agglomeration import Array

#: Each component is compared with this many of those that it touches most.
PARTNERS = 8
#: Points between two centres at which the density is estimated.
GRID = 17
#: The kernel's width there, in the components' deviations.
BANDWIDTH = 0.35
#: Beyond so many widths it stays level, which keeps its square within float32.
KERNEL_REACH = 7.75
#: Thin curves have chance gaps, and the mixture puts its borders just there. So a valley is raised
#: by this many standard errors times the pair's elongation,
ERRORS = 0.8
#: up to so many.
MOST_ERRORS = 6.0
#: The floor of a valley, which is also that of components that do not touch.
DEEPEST = 0.02


class Shapes(NamedTuple):
    """The points ``z`` (n, F), and the components' ``means`` (K, F) and ``covariances`` among them.

    The points are whitened, so that a typical component is round. ``curve`` (K,) is the share of
    a component's variance, before that, which lies along its main axis.
    """

    z: Array
    means: Array
    covariances: Array
    curve: Array

    @classmethod
    def of(cls, z: Array, mass: Array) -> Shapes:
        """From points and their responsibilities (n, K)."""
        size, dim = z.shape
        identity = np.eye(dim)
        z = z - z.mean(0)
        count = np.maximum(mass.sum(0), 1e-9)[:, None, None]
        means = mass.T @ z / count[:, 0]
        products = (z[:, None] * z[..., None]).reshape(size, -1)
        second = (mass.T @ products).reshape(-1, dim, dim)
        floor = identity * (1e-9 + 1e-12 * (second / count).max(0))
        scatter = second - count * (means[:, None] * means[..., None] - floor)
        spread = np.linalg.eigvalsh(scatter)
        curve = spread[:, -1] / spread.sum(-1)
        whiten = np.linalg.inv(np.linalg.cholesky(scatter.sum(0) / count.sum()))
        scatter = whiten @ scatter @ whiten.T
        # Two imagined rows, as tight as a typical component's, keep small ones from being singular.
        count = count[:, 0, 0]
        variances = np.trace(scatter, 0, 1, 2) / (dim * count)
        tight = median_low(variances[count >= median_low(count)])
        imagined = 2 * min(max(tight, 1e-9), 1) * identity
        covariances = (scatter + imagined) / (count[:, None, None] + 2)
        return cls(z @ whiten.T, means @ whiten.T, covariances, curve)


def valleys(shapes: Shapes, mass: Array, overlap: Array) -> Array:
    """(K, K): the least density between two components, over that of the lower peak.

    It is 1 where there is no valley, or none that chance could not explain.
    """
    result = np.full_like(overlap, DEEPEST)
    a, b = _touching_pairs(overlap)
    if not len(a):
        return result
    gap = shapes.means[b] - shapes.means[a]
    covariances = shapes.covariances
    direction = np.linalg.solve(covariances[a] + covariances[b], gap[..., None])[..., 0]
    length = np.maximum((gap * direction).sum(-1), 1e-12)
    first, last = (
        np.sqrt(np.einsum("pi,pij,pj->p", direction, covariances[end], direction)) for end in (a, b)
    )
    steps = np.arange(GRID)[:, None] / (GRID - 1)
    widths = BANDWIDTH * np.maximum(first + steps * (last - first), 1e-9)

    pair, row, weight = _rows_of_pairs(mass, a, b)
    place = np.einsum("ef,ef->e", shapes.z[row] - shapes.means[a][pair], direction[pair])
    density, variance = _kernel_sums(place, weight, pair, length * steps, widths)
    density = density / widths
    error = np.sqrt(variance + 1) / widths
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    thinnest = np.linalg.eigvalsh(covariances)[:, 0]
    elongation = np.sqrt(np.square(gap).sum(-1) / length / (thinnest[a] + thinnest[b]))
    allowance = np.minimum(ERRORS * np.maximum(elongation, 1), MOST_ERRORS) * error
    depth = ((density + allowance) / np.maximum(peak, 1e-100)).min(0)
    result[a, b] = result[b, a] = depth.clip(DEEPEST, 1)
    return result


def _touching_pairs(overlap: Array) -> tuple[Array, Array]:
    """Each component with those that it shares most rows with, every pair once."""
    touching = overlap - np.diag(overlap.diagonal())
    strongest = np.sort(touching)[:, -min(PARTNERS, len(overlap)), None]
    chosen = (touching >= strongest) & (touching > 1e-3)
    a, b = np.nonzero(chosen | chosen.T)
    return a[a < b], b[a < b]


def _rows_of_pairs(mass: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """A list of (pair, row, weight), by pair, of the rows that belong in part to its components."""
    component, row = np.nonzero(mass.T > 0.01)
    sizes = np.bincount(component, minlength=mass.shape[1])
    sides = np.stack([a, b], 1).ravel()
    side = np.repeat(np.arange(len(sides)), sizes[sides])
    shift = (sizes.cumsum() - sizes)[sides] - (sizes[sides].cumsum() - sizes[sides])
    entry = np.arange(len(side)) + shift[side]
    return side // 2, row[entry], mass[row[entry], component[entry]]


def _kernel_sums(
    place: Array, weight: Array, pair: Array, grid: Array, widths: Array
) -> tuple[Array, Array]:
    """Each pair's weighted sum of Gaussian kernels at the ``grid`` (G, P), and of their squares."""
    sizes = np.bincount(pair, minlength=grid.shape[1])

    def by_row(values: Array) -> Array:
        return values.astype(np.float32).repeat(sizes, 1)

    def by_pair(terms: Array) -> Array:
        sums = np.zeros(grid.shape)
        sums[:, sizes > 0] = np.add.reduceat(terms, (sizes.cumsum() - sizes)[sizes > 0], 1)
        return sums

    away = (place.astype(np.float32) - by_row(grid)) / by_row(widths)
    kernel = np.exp(-0.5 * np.square(np.minimum(np.abs(away), KERNEL_REACH)))
    terms = kernel * weight.astype(np.float32)
    return by_pair(terms), by_pair(terms * kernel)
