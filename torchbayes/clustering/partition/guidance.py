"""What the rows of known class teach: which directions matter, and where their classes lie."""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition import kmeans, labelings, metric
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.points import Points

#: A cluster belongs to a new class if its share of labelled rows is below this part of the usual.
NEW_CLASS_SHARE = 0.35
#: The classes' scatter is blended with a round one, as if by this many rows for each feature,
IMAGINED_ROWS = 1.0
#: and by at least this share, so that no direction is stretched without bound.
LEAST_ROUNDING = 0.2
#: A class with more than this share of a cluster would have been found as a cluster of its own.
RARE_SHARE = 0.1
#: Standard deviations that hardly two rows of a cluster exceed in one direction.
FAR_OUT = 4.0


def reshape(points: Points, classes: Array) -> Points:
    """Shrink the directions in which known classes vary, since those part no classes."""
    is_known = classes >= 0
    if points.is_low_dimensional or not is_known.any():
        return points
    labels = labelings.compact(classes[is_known])
    values = points.values[is_known]
    residuals = values - labelings.centres(values, labels)[labels]
    freedom = len(labels) - labelings.count(labels)
    width = values.shape[1]
    scatter = residuals.T @ residuals
    if not (freedom and scatter.trace() > 0):
        return points
    rounding = max(IMAGINED_ROWS * width / (IMAGINED_ROWS * width + freedom), LEAST_ROUNDING)
    return points.stretched(metric.inverse_root(scatter, rounding / (1 - rounding)))


def impose(values: Array, labels: Array, classes: Array) -> Array:
    """Labels in which known class c is cluster c, and the clusters of new classes follow.

    Within a cluster that holds its share of labelled rows, each row goes with the nearest of them.
    """
    is_known = classes >= 0
    labels = _with_rare_classes_apart(values, labels, classes)
    known_counts = np.bincount(labels, is_known)
    shares = known_counts / np.bincount(labels)
    is_new = shares < NEW_CLASS_SHARE * (shares @ known_counts / known_counts.sum())
    result = (classes.max() + np.cumsum(is_new))[labels]
    for cluster in np.flatnonzero(~is_new):
        inside = labels == cluster
        members = values[inside]
        teachers = values[inside & is_known]
        nearest = (
            torch.cdist(torch.from_numpy(members), torch.from_numpy(teachers)).argmin(1).numpy()
        )
        result[inside] = classes[inside & is_known][nearest]
    return labelings.compact(np.where(is_known, classes, result))


def _with_rare_classes_apart(values: Array, labels: Array, classes: Array) -> Array:
    """Cut a class out of any cluster that it lies far outside, having been too small to be seen."""
    labels = labels.copy()
    is_known = classes >= 0
    for cluster, known in np.unique(np.c_[labels, classes][is_known], axis=0):
        inside = np.flatnonzero(labels == cluster)
        is_teacher = classes[inside] == known
        if not 2 <= is_teacher.sum() <= RARE_SHARE * len(inside):
            continue
        members = values[inside] - values[inside].mean(0)
        teachers = members[is_teacher]
        direction = teachers.mean(0)
        along = members @ direction
        # Each is measured along the others' direction: along its own, any wide row lies far out.
        reaches = (teachers * (teachers.sum(0) - teachers)).sum(1) / (len(teachers) - 1)
        is_beyond = along > reaches.mean() / 2
        if is_beyond.mean() <= RARE_SHARE and reaches.min() > FAR_OUT * along[~is_beyond].std():
            labels[inside[is_beyond | is_teacher]] = labelings.count(labels)
    return labels


def with_count(values: Array, labels: Array, classes: Array, fewest: int, most: int) -> Array:
    """Imposed labels with ``fewest`` to ``most`` clusters, as far as the known rows allow."""
    labels, is_free = labels.copy(), classes < 0
    while labelings.count(labels) < fewest:
        sizes = np.bincount(labels, is_free)
        if sizes.max() < 2:
            break
        inside = np.flatnonzero(labels == sizes.argmax())
        sides = kmeans.halves(values[inside], np.zeros_like(inside))
        known_counts = np.bincount(sides, ~is_free[inside], 2)
        leaving = inside[(sides == known_counts.argmin()) & is_free[inside]]
        if len(leaving) in (0, len(inside)):
            break
        labels[leaving] = labelings.count(labels)
    n_known = classes.max() + 1
    while labelings.count(labels) > max(most, n_known):
        is_leaving = labels == n_known + np.bincount(labels)[n_known:].argmin()
        leaving, staying = (torch.from_numpy(values[mask]) for mask in (is_leaving, ~is_leaving))
        labels[is_leaving] = labels[~is_leaving][torch.cdist(leaving, staying).argmin(1).numpy()]
        labels = labelings.compact(labels)
    return labels
