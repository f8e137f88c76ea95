"""Islands: groups of points that wide, empty gaps part.

Among noisy columns, a point's nearest neighbours may lie across a gap that one direction shows.
So gaps are measured along Fisher's discriminant, which no linear change of the columns affects.
"""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.relevance import ISLAND_POINTS
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.inference import subspaces
from torchbayes.partitions import DirichletProcess

#: A gap is wide if two centres lie further apart than this times the sum of their deviations.
#: For neighbouring slices of a uniform cloud that ratio is 1.7.
SEPARATION = 3.0
#: The points that are searched, and the cells that cover them.
SEARCHED_POINTS = 1500
CELLS = 32
#: If the search keeps more of its cells than this share, it has found slices and no groups.
MOST_KEPT = 0.75


def find(columns: Array) -> Array:
    """The island (n,) of each row (n, D), from groups of one shape in a few directions."""
    searched = torch.from_numpy(columns[:SEARCHED_POINTS]).double()[None]
    weights, floor = torch.ones_like(searched[..., 0]), torch.zeros_like(searched[:, 0])
    leading = subspaces.leading(searched, floor, weights)
    spaces = [leading, subspaces.sphered(leading[:1], weights)]
    spaces.append(subspaces.flattest_columns(searched, floor, weights))
    generator = draws.new_generator(0, 0, searched.device)
    groups = subspaces.best_groups(
        concatenate(spaces), weights, DirichletProcess(1.0), torch.tensor([CELLS]), CELLS, generator
    )
    labels = labelings.compact(groups.labels[0].numpy())
    if not labels.any() or labelings.count(labels) > MOST_KEPT * CELLS:
        return np.zeros(len(columns), np.int64)
    scores = groups.subspace.scores[0, :, groups.subspace.is_used[0]].numpy()
    labels = among(scores, labels)
    if len(labels) == len(columns) or not labels.any():
        return np.resize(labels, len(columns))
    # The scores are linear in the columns, which gives those of the other points.
    centred = columns - columns[: len(labels)].mean(0)
    all_scores = centred @ np.linalg.lstsq(centred[: len(labels)], scores, 1e-9)[0]
    centres = labelings.centres(scores, labels)
    directions = _directions(scores, labels)
    return labelings.compact(
        (all_scores @ directions - (centres * directions.T).sum(1) / 2).argmax(1)
    )


def among(values: Array, components: Array) -> Array:
    """The islands (n,) that are left once components without a wide gap between them are joined."""
    labels = components
    while labels.any():
        sizes, ratios = np.bincount(labels), separations(values, labels)
        if ratios.min() > SEPARATION:
            if sizes.min() >= ISLAND_POINTS:
                break
            ratios[sizes > sizes.min()] = np.inf  # so few points are outliers, and no island
        joining, host = np.unravel_index(ratios.argmin(), ratios.shape)
        labels = labelings.compact(np.where(labels == joining, host, labels))
    return labels


def are_apart(values: Array, labels: Array) -> bool:
    """Whether a wide gap parts every two of these clusters."""
    # With too few points for their features, some direction parts any two groups.
    if not labels.any() or len(labels) < subspaces.ROWS_FOR_DIMENSION * values.shape[1]:
        return False
    return bool(separations(values, labels).min() > SEPARATION)


def separations(values: Array, labels: Array) -> Array:
    """(K, K): the distance between two centres over the sum of their deviations along that line.

    The diagonal is infinite.
    """
    scores = values @ _directions(values, labels)
    means = np.empty((scores.shape[1],) * 2)
    spreads = np.empty_like(means)
    for group in range(len(means)):
        own = scores[labels == group]
        towards_others = own - own[:, group, None]
        means[group], spreads[group] = towards_others.mean(0), towards_others.std(0)
    ratios = -(means + means.T) / np.maximum(spreads + spreads.T, 1e-30)
    np.fill_diagonal(ratios, np.inf)
    return ratios


def _directions(values: Array, labels: Array) -> Array:
    """W^-1 centres (F, K), where W is the covariance within the groups."""
    centres = labelings.centres(values, labels)
    within = np.atleast_2d(np.cov((values - centres[labels]).T))
    return np.linalg.pinv(within, hermitian=True) @ centres.T
