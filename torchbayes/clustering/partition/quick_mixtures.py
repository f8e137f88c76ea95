"""Small, quick mixtures over points of any kind, which judge and propose partitions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops.assign import label_statistics
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.latent_classes import Table
from torchbayes.clustering.prepare.points import Points
from torchbayes.clustering.sizes import JUDGED_POINTS
from torchbayes.core import draws
from torchbayes.data.columns import column_statistics
from torchbayes.data.frames import Kinds
from torchbayes.data.projection import principal_axes
from torchbayes.data.rows import Rows
from torchbayes.families import Family
from torchbayes.families.defaults import default_prior, table_prior
from torchbayes.families.student import FIRST_DF, HeavyTailed
from torchbayes.inference.predictive import best_component, posterior_predictive
from torchbayes.inference.variational import elbo, merges, search, start
from torchbayes.inference.variational.elbo import Posterior, Settings
from torchbayes.partitions import DirichletProcess

#: A mixture that only judges and proposes is kept small and quick by these limits.
JUDGED_FEATURES = 20
JUDGING_COMPONENTS = 40
JUDGING_ROUNDS = 6
#: Passes in which one Student-t learns its tails.
PASSES = 16
#: The search seldom ends with so many fewer components than it began with.
MOST_EXCESS = 3
#: Full covariances need so many points for each feature.
POINTS_A_FEATURE = 5
_JUDGING = Settings(DirichletProcess(1.0), True, JUDGING_COMPONENTS)


class Opinion(NamedTuple):
    """A mixture's ``labels`` (n,), and its ``gain`` in nats over one Gaussian or Student-t."""

    labels: Array
    gain: float


def _leading_components(points: Points) -> Tensor:
    """The points about their mean, as one data set of as many features as they can describe."""
    width = min(max(len(points.rows) // POINTS_A_FEATURE, 1), JUDGED_FEATURES)
    values = points.values
    if points.are_few_vectors or points.has_categories:  # Gaussians would gain on levels alone
        values = points.columns[:, points.categories < 0]
    x = torch.from_numpy(values - values.mean(0)).double()[None]
    return x @ principal_axes(x, width).double() if x.shape[-1] > width else x


def of_numbers(points: Points, first_labels: Array | None = None) -> Opinion:
    """From Gaussians over the points' leading principal components."""
    x, rows, prior = _numbers(points)
    if first_labels is None:
        first = _start(rows, prior)
    else:
        given = torch.from_numpy(first_labels[None, : rows.size])
        statistics = label_statistics(rows, given, labelings.count(first_labels), prior, prior.mean)
        first = elbo.passes(elbo.adapted_start(prior, statistics, _JUDGING), rows, _JUDGING, 1)
    posterior = _search(first, rows)
    labels = _labels(posterior, x)[0]
    if not labels.any():
        return Opinion(labels, 0.0)
    # Heavy tails are no clusters, so one Student-t is a rival too.
    heavy_tailed = HeavyTailed(prior, torch.full_like(x[:, :1, 0], FIRST_DF), True)
    single = max(_evidence_of_one(rows, prior, 1), _evidence_of_one(rows, heavy_tailed, PASSES))
    return Opinion(labels, float(posterior.elbo) - single)


def about_as_few(points: Points, count: int) -> Array | None:
    """The same labels, unless the search begins or ends with many more than ``count``."""
    x, rows, prior = _numbers(points)
    first = _start(rows, prior)
    if (first.statistics.count > 0).sum() > count + MOST_EXCESS:
        return None
    labels = _labels(_search(first, rows), x)[0]
    return labels if labelings.count(labels) <= count + MOST_EXCESS else None


def of_resamples(points: Points, masks: Array) -> list[Array]:
    """The same labels for the points that each of the ``masks`` (R, n) keeps."""
    x, rows, prior = _numbers(points, torch.from_numpy(masks).double())
    labels = _labels(_search(_start(rows, prior), rows), x)
    return [labelings.compact(own[is_kept]) for own, is_kept in zip(labels, masks, strict=True)]


def of_categories(points: Points) -> Array:
    """The labels (n,) of latent classes, within which the points' categories are independent."""
    levels, categories = Table.of(points).levels, points.categories
    # A level that no column stands for, or a missing one, gets the last code.
    no_level = np.full(len(levels), 0.5)
    codes = [
        np.c_[levels[:, categories == one], no_level].argmax(1) for one in np.unique(categories)
    ]
    x = torch.from_numpy(np.column_stack(codes)).double()[None]
    rows = Rows.of(x[:, :JUDGED_POINTS])
    kinds: Kinds = [list(range(code.max() + 1)) for code in codes]
    prior = table_prior(column_statistics(rows, False), "diag", kinds)
    return _labels(_search(_start(rows, prior), rows), x)[0]


def _evidence_of_one(rows: Rows, prior: Family, passes: int) -> float:
    x = rows.whole()[0]
    whole = prior.summarise(x, x.new_ones(1, 1, rows.size))
    first = elbo.adapted_start(prior, whole, _JUDGING)
    return float(elbo.passes(first, rows, _JUDGING, passes).elbo)


def _numbers(points: Points, weights: Tensor | None = None) -> tuple[Tensor, Rows, Family]:
    """All the points (B, n, F), the rows to fit, and their prior, for any ``weights`` (B, n)."""
    x = _leading_components(points)
    if weights is not None:
        x, weights = x.expand(len(weights), -1, -1), weights[:, :JUDGED_POINTS]
    rows = Rows.of(x[:, :JUDGED_POINTS], weights)
    return x, rows, default_prior(column_statistics(rows, True), "full")


def _start(rows: Rows, prior: Family) -> Posterior:
    return start.from_kmeans(rows, prior, _JUDGING, draws.new_generator(0, 0, rows.device))


def _search(first: Posterior, rows: Rows) -> Posterior:
    generator = draws.new_generator(0, 1, rows.device)
    return search.run(first, rows, _JUDGING, generator, JUDGING_ROUNDS)


def _labels(posterior: Posterior, x: Tensor) -> list[Array]:
    mixture = posterior_predictive(posterior.prior, merges.prune(posterior.statistics), None)
    return [labelings.compact(own) for own in mixture.by_row(x, False, best_component).numpy()]
