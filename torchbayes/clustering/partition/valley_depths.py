"""Whether the rows thin out between two components.

A mixture's own density dips between any two of its components, even on a uniform ring. So the rows
themselves are projected on the pair's Fisher discriminant, and their density is estimated there.
"""

from __future__ import annotations

from statistics import median_low
from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition.agglomeration import Array

#: Components that share fewer rows than this have a gap between them.
FAINTEST_BORDER = 0.001
#: Points between two centres at which the density is estimated.
GRID = 17
#: The kernel's width there, in the components' deviations.
BANDWIDTH = 0.35
#: Beyond so many widths it stays level, which keeps its square within float32.
KERNEL_REACH = 7.75
#: Thin curves have chance gaps, and the mixture puts its borders just there. So a valley is raised
#: by this many standard errors times the pair's elongation.
ERRORS = 0.8


class Shapes(NamedTuple):
    """The points ``z`` (n, F), and the components' ``means`` (K, F) and ``covariances`` among them.

    The points are whitened, so that a typical component is round.
    """

    z: Array
    means: Array
    covariances: Array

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
        whiten = np.linalg.inv(np.linalg.cholesky(scatter.sum(0) / count.sum()))
        scatter = whiten @ scatter @ whiten.T
        # Two imagined rows, as tight as a typical component's, keep small ones from being singular.
        count = count[:, 0, 0]
        variances = np.trace(scatter, 0, 1, 2) / (dim * count)
        tight = median_low(variances[count >= median_low(count)])
        imagined = 2 * min(max(tight, 1e-9), 1) * identity
        covariances = (scatter + imagined) / (count[:, None, None] + 2)
        return cls(z @ whiten.T, means @ whiten.T, covariances)


def valleys(shapes: Shapes, mass: Array, overlap: Array) -> Array:
    """(K, K): the least density between two components, over that of the lower peak.

    It is 1 where there is no valley, or none that chance could not explain.
    """
    from scipy.sparse import csr_array

    result = np.zeros_like(overlap)
    a, b = np.nonzero(np.triu(overlap, 1) > FAINTEST_BORDER)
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

    # Each entry is a row that belongs in part to a pair of components.
    members = csr_array((mass * (mass > 0.01)).T.astype(np.float32))
    entries = members[a] + members[b]
    sizes = np.diff(entries.indptr)

    def by_entry(values: Array) -> Array:
        return values.astype(np.float32).repeat(sizes, -1)

    offsets = shapes.z[entries.indices] - shapes.means[a].repeat(sizes, 0)
    place = np.einsum("ef,ef->e", offsets, direction.repeat(sizes, 0)).astype(np.float32)
    away = (place - by_entry(length * steps)) / by_entry(widths)
    kernel = np.exp(-0.5 * np.square(np.minimum(np.abs(away), KERNEL_REACH)))
    by_pair = csr_array((entries.data, np.arange(len(place)), entries.indptr))
    density = kernel @ by_pair.T / widths
    error = np.sqrt(np.square(kernel) @ by_pair.T + 1) / widths
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    thinnest = np.linalg.eigvalsh(covariances)[:, 0]
    elongation = np.sqrt(np.square(gap).sum(-1) / length / (thinnest[a] + thinnest[b]))
    allowance = ERRORS * np.maximum(elongation, 1) * error
    depth = ((density + allowance) / np.maximum(peak, 1e-100)).min(0)
    result[a, b] = result[b, a] = depth.clip(0, 1)
    return result
