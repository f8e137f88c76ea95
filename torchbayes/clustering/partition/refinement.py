"""Redrawing the borders between known classes, by the library's variational step."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops import scoring
from torchbayes.backend.ops.assign import label_statistics
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.rows import Rows
from torchbayes.families import Family
from torchbayes.families.defaults import default_prior
from torchbayes.families.student import HeavyTailed
from torchbayes.inference.variational import elbo
from torchbayes.inference.variational.elbo import Settings
from torchbayes.partitions import FiniteDirichlet

#: Few enough that the clusters stay the ones that were chosen.
PASSES = 16
#: Tails that keep stray rows from stretching a cluster.
DEGREES_OF_FREEDOM = 6.0
#: The share of the variance within clusters that is added everywhere, as copied columns need.
RIDGE = 0.02
#: The most multiplications in a pass for which each cluster gets a covariance of its own.
MOST_WORK = 1e8


def refine(x: Tensor, prior: Family, labels: Array, pinned: Array, learn: bool) -> Array:
    """Labels (n,) of rows (1, n, D) after some passes.

    Clusters keep their numbers, and rows keep any ``pinned`` label that is not -1. If it is to
    ``learn``, the ``prior`` is first adapted to the clusters.
    """
    width = labelings.count(labels)
    settings = Settings(FiniteDirichlet(1.0), learn, width)
    is_free = pinned < 0
    all_rows, given = Rows.of(x), torch.from_numpy(labels)[None]
    free_rows = Rows.of(x, torch.from_numpy(is_free)[None].double())
    statistics = label_statistics(all_rows, given, width, prior, prior.mean)
    past = label_statistics(all_rows, torch.from_numpy(pinned)[None], width, prior, prior.mean)
    posterior = elbo.adapted_start(prior, statistics, settings).replace(past=past)
    posterior = elbo.passes(posterior, free_rows, settings.replace(learn=False), PASSES)
    best = scoring.best_components(x, *elbo.expectations(posterior, settings), False)
    return np.where(is_free, best[0].numpy(), pinned)


def of_numbers(points: Array, labels: Array, spherical: bool, pinned: Array) -> Array:
    """The same for points (n, F), under components of the richest form that they bear."""
    size, width = points.shape
    count = labelings.count(labels)
    has_own_shape = count * size * width**2 <= MOST_WORK and size > count * width
    x = torch.from_numpy(points).double()[None]
    within = max(np.square(points - labelings.centres(points, labels)[labels]).mean(), 1e-9)
    if spherical:  # round clusters of one small width make the passes those of k-means
        variance, ridge = torch.full_like(x[:, 0], within), torch.zeros_like(x[:, 0])
    else:  # the fewer the rows for each feature, the more the covariances are rounded
        variance, ridge = x.var(1), torch.full_like(x[:, 0], (RIDGE + width / size) * within)
    columns = ColumnStatistics.unchecked(centre=x.mean(1), variance=variance, rounding=ridge)
    if spherical or not has_own_shape:
        return refine(x, default_prior(columns, "tied"), labels, pinned, not spherical)
    prior = default_prior(columns, "full")
    df = torch.full_like(x[:, :1, 0], DEGREES_OF_FREEDOM)
    return refine(x, HeavyTailed(prior, df, False), labels, pinned, True)
