"""Moving the borders of a partition to where a mixture of Student-t clusters puts them.

The graph knows nothing of the rows whose class is given. The shapes of whole clusters, in which
those rows are pinned, place the borders better.
"""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array

#: Few enough that the clusters stay the ones that were chosen.
STEPS = 8
#: EM ends sooner once a step moves no more than this share of the points.
SETTLED_SHARE = 0.003
#: Tails that keep stray rows from stretching a cluster.
DEGREES_OF_FREEDOM = 6.0
#: Each covariance leans on the pooled one as if by this many rows for each feature.
POOLED_ROWS = 2
#: The share of the mean variance that is added in every direction, for columns that copy others.
RIDGE = 0.02
#: The most multiplications in a step for which each cluster gets a covariance of its own.
MOST_WORK = 1e8


def refine(points: Array, labels: Array, spherical: bool, pinned: Array) -> Array:
    """Labels after some steps of EM.

    Clusters keep their numbers, and points keep any ``pinned`` label that is not -1.
    """
    z = (points - points.mean(0)).astype(np.float32)
    size, width = z.shape
    count = labelings.count(labels)
    has_own_shape = count * size * width**2 <= MOST_WORK and not spherical
    has_own_shape &= size > count * width  # with fewer rows, the pooled shape would rule anyway
    products = _products(z) if has_own_shape else None
    responsibilities = (labels == np.arange(count)[:, None]).astype(np.float32)
    precisions = np.ones_like(responsibilities)
    for _ in range(STEPS):
        sizes = responsibilities.sum(1) + np.float32(1e-6)
        weights = responsibilities * precisions
        means = weights @ z / (weights.sum(1, keepdims=True) + np.float32(1e-6))
        if spherical:
            scores = means @ z.T - np.square(means).sum(1, keepdims=True) / 2
        else:
            if products is None:
                distances, log_volumes = _pooled_distances(z, means, weights, sizes)
            else:
                distances, log_volumes = _own_distances(z, products, means, weights, sizes)
            tails = (DEGREES_OF_FREEDOM + width) / 2 * np.log1p(distances / DEGREES_OF_FREEDOM)
            scores = (np.log(sizes) - log_volumes)[:, None] - tails
            precisions = (DEGREES_OF_FREEDOM + width) / (DEGREES_OF_FREEDOM + distances)
        scores[(pinned >= 0) & (pinned != np.arange(count)[:, None])] = -np.inf
        previous, labels = labels, scores.argmax(0)
        if (labels != previous).mean() <= SETTLED_SHARE:
            break
        gaps = scores - scores.max(0)
        odds = gaps == 0 if spherical else np.exp(np.maximum(gaps, -20))
        responsibilities = (odds / odds.sum(0)).astype(np.float32)
    return labels


def _products(z: Array) -> Array:
    """(F (F + 1) / 2, n): each pair of a point's coordinates, multiplied."""
    columns = np.ascontiguousarray(z.T)
    return np.concatenate([column * columns[index:] for index, column in enumerate(columns)])


def _own_distances(
    z: Array, products: Array, means: Array, weights: Array, sizes: Array
) -> tuple[Array, Array]:
    """Squared Mahalanobis distances (K, n), and half the log determinants (K,)."""
    count, width = means.shape
    first, second = np.nonzero(np.tri(width, dtype=bool).T)
    scatters = np.empty((count, width, width))
    scatters[:, first, second] = scatters[:, second, first] = weights @ products.T
    scatters -= weights.sum(1)[:, None, None] * means[:, None] * means[..., None]
    imagined = POOLED_ROWS * width
    pooled = _with_ridge(scatters.sum(0) / sizes.sum(), len(z))
    covariances = (scatters + imagined * pooled) / (sizes + imagined)[:, None, None]
    # The second term outweighs what float32 loses in the scatters.
    floors = RIDGE / 2 * pooled.diagonal().mean() + 1e-5 * np.square(means).sum(1)
    covariances += floors[:, None, None] * np.eye(width)
    precisions = np.linalg.inv(covariances)
    pulls = (precisions @ means[..., None])[..., 0]
    quadratic = precisions[:, first, second] * np.where(first == second, 1, 2)
    distances = quadratic.astype(np.float32) @ products - (2 * pulls).astype(np.float32) @ z.T
    distances += (pulls * means).sum(1, keepdims=True).astype(np.float32)
    return np.maximum(distances, 0), (np.linalg.slogdet(covariances)[1] / 2).astype(np.float32)


def _pooled_distances(z: Array, means: Array, weights: Array, sizes: Array) -> tuple[Array, Array]:
    z = z.astype(float)
    means = means.astype(float)
    scatter = (z.T * weights.sum(0)) @ z - (means.T * weights.sum(1)) @ means
    whiten = np.linalg.inv(np.linalg.cholesky(_with_ridge(scatter / sizes.sum(), len(z))))
    z, means = z @ whiten.T, means @ whiten.T
    distances = np.square(z).sum(1) + np.square(means).sum(1)[:, None] - 2 * means @ z.T
    return np.maximum(distances, 0).astype(np.float32), np.zeros_like(sizes)


def _with_ridge(covariance: Array, size: int) -> Array:
    """The fewer the rows for each feature, the more it is rounded."""
    width = len(covariance)
    variance = max(covariance.diagonal().mean(), 1e-9)
    return covariance + (RIDGE + width / size) * variance * np.eye(width)
