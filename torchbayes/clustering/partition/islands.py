"""Islands: groups of points that wide, empty gaps part.

Among noisy columns, a point's nearest neighbours may lie across a gap that one direction shows.
So gaps are measured along Fisher's discriminant, which no linear change of the columns affects.
"""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.sizes import ISLAND_POINTS, JUDGED_POINTS
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.inference import subspaces
from torchbayes.partitions import DirichletProcess

#: A group's edge leaves so many of its points outside, as a share of the smaller group.
EDGE_SHARE = 0.02
#: A gap between two edges is wide if it exceeds this times the sum of the groups' deviations.
#: For normal groups that is six deviations between the centres.
WIDE_GAP = 1.0
#: The cells that cover the points that are searched.
CELLS = 32
#: The search has found slices if it keeps over this share of the cells as groups, or if under this
#: share of those are left as islands.
MOST_KEPT = 0.75
#: A direction with under this share of the largest variance is rounding.
ROUNDING = 1e-9
#: A column's noise counts as at least this share of its variance, as it must if it has a copy.
LEAST_NOISE = 0.01
#: Finding that noise costs the cube of the columns, so more than these stay as they are.
MOST_COLUMNS = 256


def find(columns: Array) -> Array:
    """The island (n,) of each row (n, D), from groups of one shape in a few directions."""
    searched = torch.from_numpy(columns[:JUDGED_POINTS]).double()[None]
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
    # The gaps may be wider in the leading components than where the groups were found.
    both = concatenate([leading[-1:], groups.subspace], -1)
    scores = both.scores[0, :, both.is_used[0]].numpy()
    labels = _likeliest(scores, scores, labels)
    found = among(scores, labels)
    if labelings.count(found) < MOST_KEPT * labelings.count(labels) or not found.any():
        return np.zeros(len(columns), np.int64)
    if len(found) == len(columns):
        return found
    # The scores are linear in the columns, which gives those of the other points.
    centred = columns - columns[: len(found)].mean(0)
    all_scores = centred @ np.linalg.lstsq(centred[: len(found)], scores, ROUNDING)[0]
    return _likeliest(all_scores, scores, found)


def in_units_of_noise(columns: Array) -> Array:
    """Each column over the deviation that the other columns leave unexplained.

    Over its whole deviation, a column would count for the less, the more it shows of the groups.
    """
    if columns.shape[1] > MOST_COLUMNS:
        return columns
    standard = (columns - columns.mean(0)) / columns.std(0)
    correlations = standard.T @ standard / len(standard)
    precision = np.linalg.inv(correlations + LEAST_NOISE * np.eye(len(correlations)))
    return standard * np.sqrt(precision.diagonal())


def among(values: Array, groups: Array) -> Array:
    """The islands (n,) that these groups form, once those without a wide gap are joined."""
    from scipy.sparse.csgraph import connected_components

    if not groups.any():
        return groups
    ratios = gaps(values, groups)
    joined = connected_components(ratios <= WIDE_GAP)[1]
    is_large = np.bincount(joined[groups])[joined] >= ISLAND_POINTS
    nearest_large = np.where(is_large, ratios, np.inf).argmin(1)
    return labelings.compact(np.where(is_large, joined, joined[nearest_large])[groups])


def are_apart(values: Array, labels: Array) -> bool:
    """Whether a wide gap parts every two of these clusters."""
    # With too few points for their features, some direction parts any two groups.
    if not labels.any() or len(labels) < subspaces.ROWS_FOR_DIMENSION * values.shape[1]:
        return False
    return bool(gaps(values, labels).min() > WIDE_GAP)


def gaps(values: Array, labels: Array) -> Array:
    """(K, K): the room between two groups' edges, over the sum of their deviations across it.

    The diagonal is infinite.
    """
    scores, sizes = values @ _directions(values, labels), np.bincount(labels)
    edges = np.empty((len(sizes), len(sizes)))
    spreads = np.empty_like(edges)
    for group, size in enumerate(sizes):
        own = scores[labels == group]
        towards_others = np.sort(own - own[:, group, None], 0)
        n_outside = (EDGE_SHARE * np.minimum(size, sizes)).astype(int)
        edges[group] = towards_others[-1 - n_outside, np.arange(len(sizes))]
        spreads[group] = towards_others.std(0)
    ratios = -(edges + edges.T) / np.maximum(spreads + spreads.T, 1e-30)
    np.fill_diagonal(ratios, np.inf)
    return ratios


def _likeliest(queries: Array, values: Array, labels: Array) -> Array:
    """The group (N,) of each query, by linear discriminant analysis of the labelled ``values``."""
    directions = _directions(values, labels)
    offsets = (labelings.centres(values, labels) * directions.T).sum(1) / 2
    return labelings.compact((queries @ directions - offsets).argmax(1))


def _directions(values: Array, labels: Array) -> Array:
    """W^-1 centres (F, K), where W is the covariance within the groups."""
    centres = labelings.centres(values, labels)
    within = np.atleast_2d(np.cov((values - centres[labels]).T))
    return np.linalg.pinv(within, ROUNDING, hermitian=True) @ centres.T
