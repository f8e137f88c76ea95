"""Measuring each direction by how much neighbouring points differ in it.

Neighbours mostly share a cluster. So a direction in which they differ much is one along which
clusters are long, or one of noise, and it should count for less.
"""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition.graph import neighbour_count
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.neighbours import nearest_neighbours
from torchbayes.clustering.prepare.points import Points
from torchbayes.clustering.sizes import NEAREST, PROBES

#: The share of the mean variance that is added in every direction, which bounds the stretching.
RIDGE = 0.2
#: The neighbours are looked up again under the first estimate.
ROUNDS = 2


def whiten_locally(points: Points, device: torch.device) -> Points:
    """The points in that metric. Low-dimensional ones, and those that categories lead, stay."""
    if points.is_low_dimensional or points.is_categorical:
        return points
    values = points.values
    count = min(NEAREST, neighbour_count(len(points.values)))
    stretch = np.eye(values.shape[1])
    # Neighbours seldom differ in a category, so stretching would undo its low weight.
    is_number = points.categories < 0 if points.axes is None else np.ones(len(stretch), bool)
    numbers = np.ix_(is_number, is_number)
    for _ in range(ROUNDS):
        indices = nearest_neighbours(values @ stretch, device, count, PROBES).indices
        steps = (values[indices] - values[: len(indices), None]).reshape(indices.size, -1)
        stretch[numbers] = inverse_root((steps.T @ steps)[numbers], RIDGE)
    return points.stretched(stretch)


def inverse_root(scatter: Array, ridge: float) -> Array:
    """The matrix that whitens a ``scatter`` (F, F) of mean variance 1, after adding a ``ridge``."""
    variances, axes = np.linalg.eigh(scatter)
    variances = np.maximum(variances, 0) / max(variances.mean(), 1e-300)
    return axes / np.sqrt(variances + ridge) @ axes.T
