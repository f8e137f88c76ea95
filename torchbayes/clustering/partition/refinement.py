"""Moving the borders of a partition to where a mixture of Student-t clusters puts them.

A graph's border follows chance gaps among near neighbours. Where clusters overlap, the shapes of
the whole clusters place it better.
"""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array

#: Few enough that the clusters stay the ones that were chosen.
STEPS = 8
#: Tails that keep stray rows from stretching a cluster.
DEGREES_OF_FREEDOM = 6.0
#: Each covariance leans on the pooled one as if by this many rows for each feature.
POOLED_ROWS = 2
#: The share of the mean variance that is added in every direction, for columns that copy others.
RIDGE = 0.02
#: The most multiplications in a step for which each cluster gets a covariance of its own.
MOST_WORK = 1e8


def refine(points: Array, labels: Array, spherical: bool, pinned: Array | None = None) -> Array:
    """Labels after some steps of EM. Points labelled -1 start in no cluster.

    Clusters keep their numbers, and points keep any ``pinned`` label that is not -1.
    """
    z = (points - points.mean(0)).astype(np.float32)
    size, width = z.shape
    count = partitions.count(labels)
    has_own_shape = count * size * width**2 <= MOST_WORK
    responsibilities = (labels == np.arange(count)[:, None]).astype(np.float32)
    precisions = np.ones_like(responsibilities)
    for _ in range(STEPS):
        sizes = responsibilities.sum(1) + np.float32(1e-6)
        weights = responsibilities * precisions
        means = weights @ z / (weights.sum(1, keepdims=True) + np.float32(1e-6))
        if spherical:
            scores = means @ z.T - np.square(means).sum(1, keepdims=True) / 2
        else:
            measure = _own_distances if has_own_shape else _pooled_distances
            distances, log_volumes = measure(z, means, weights, sizes)
            tails = (DEGREES_OF_FREEDOM + width) / 2 * np.log1p(distances / DEGREES_OF_FREEDOM)
            scores = (np.log(sizes) - log_volumes)[:, None] - tails
            precisions = (DEGREES_OF_FREEDOM + width) / (DEGREES_OF_FREEDOM + distances)
        if pinned is not None:
            scores[(pinned >= 0) & (pinned != np.arange(count)[:, None])] = -np.inf
        gaps = scores - scores.max(0)
        odds = gaps == 0 if spherical else np.exp(np.maximum(gaps, -20))
        responsibilities = (odds / odds.sum(0)).astype(np.float32)
    return scores.argmax(0)


def _own_distances(z: Array, means: Array, weights: Array, sizes: Array) -> tuple[Array, Array]:
    """Squared Mahalanobis distances (K, n), and half the log determinants (K,)."""
    deviations = z - means[:, None]
    scatters = ((deviations * weights[..., None]).swapaxes(1, 2) @ deviations).astype(float)
    imagined = POOLED_ROWS * z.shape[1]
    pooled = _with_ridge(scatters.sum(0) / sizes.sum(), len(z))
    covariances = (scatters + imagined * pooled) / (sizes + imagined)[:, None, None]
    roots = np.linalg.cholesky(
        covariances + RIDGE / 2 * pooled.diagonal().mean() * np.eye(len(pooled))
    )
    white = deviations @ np.linalg.inv(roots).swapaxes(1, 2).astype(np.float32)
    log_volumes = np.log(roots.diagonal(0, 1, 2)).sum(1).astype(np.float32)
    return np.einsum("knf,knf->kn", white, white), log_volumes


def _pooled_distances(z: Array, means: Array, weights: Array, sizes: Array) -> tuple[Array, Array]:
    z, means = z.astype(float), means.astype(float)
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
