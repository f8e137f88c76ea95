"""Mixtures over points, by the search of ``SVDPMixture``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes import backend
from torchbayes.backend.ops.assign import label_statistics
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.peaks import PointMixture
from torchbayes.clustering.prepare.points import Points
from torchbayes.core import draws
from torchbayes.data.columns import column_statistics
from torchbayes.data.frames import Kinds
from torchbayes.data.projection import principal_axes
from torchbayes.data.ragged import pad
from torchbayes.data.rows import Rows
from torchbayes.families import Family
from torchbayes.families.defaults import default_prior, table_prior
from torchbayes.inference.predictive import best_component, posterior_predictive
from torchbayes.inference.variational import elbo, merges, moves, search, start
from torchbayes.inference.variational.elbo import Posterior, Settings
from torchbayes.partitions import DirichletProcess

#: A component needs about ten points.
MOST_COMPONENTS = 500
#: So many levels of the graph are tried as starts, each about four times as coarse as the last.
STARTS = 4
START_STRIDE = 4
#: Larger sets are sampled in the search, by a rate that the longest in a batch would set.
MOST_BATCHED_POINTS = moves.ENTROPY_ROWS
#: A mixture that only judges and proposes is kept small and quick by these limits.
JUDGED_POINTS = 1500
JUDGED_FEATURES = 20
JUDGING_COMPONENTS = 40
JUDGING_ROUNDS = 6
#: Full covariances need so many points for each feature.
POINTS_A_FEATURE = 5
#: Ten neighbourhoods.
FEW_VECTORS = 150
_JUDGING = Settings(DirichletProcess(1.0), True, JUDGING_COMPONENTS)


def fit(point_sets: Sequence[Array], levels: Sequence[Array]) -> list[PointMixture]:
    """The mixture of each set of points (n, F), which is the same as it would be alone.

    Each starts from whichever of its graph's ``levels`` (resolutions, n) fits the points best.
    """
    batches = defaultdict(list)
    for place, points in enumerate(point_sets):
        is_small = len(points) <= MOST_BATCHED_POINTS
        batches[points.shape[1], None if is_small else place].append(place)
    fitted: dict[int, PointMixture] = {}
    for places in batches.values():
        batch = _fit_batch(
            [point_sets[place] for place in places], [levels[place] for place in places]
        )
        fitted.update(zip(places, batch, strict=True))
    return [fitted[place] for place in range(len(point_sets))]


class Opinion(NamedTuple):
    """A mixture's ``labels`` (n,), and the nats of evidence that it gains over one component."""

    labels: Array
    gain: float


def are_few_vectors(points: Points) -> bool:
    """Whether they are so few that a class may have fewer points than each has neighbours."""
    return points.are_components and len(points.rows) <= FEW_VECTORS


def leading_components(points: Points) -> Tensor:
    """The points about their mean, as one data set of as many features as they can describe."""
    width = min(max(len(points.rows) // POINTS_A_FEATURE, 1), JUDGED_FEATURES)
    values = points.columns if are_few_vectors(points) else points.values
    x = torch.from_numpy(values - values.mean(0)).double()[None]
    return x @ principal_axes(x, width).double() if x.shape[-1] > width else x


def of_numbers(points: Points) -> Opinion:
    """From Gaussians over the points' leading principal components."""
    x = leading_components(points)
    rows = Rows.of(x[:, :JUDGED_POINTS])
    return _opinion(x, rows, default_prior(column_statistics(rows, True), "full"))


def of_categories(points: Points) -> Opinion:
    """From latent classes, within which the points' categories are independent."""
    indicators = points.columns - points.columns.min(0)
    # A level that no column stands for, or a missing one, gets the last code.
    no_level = np.full(len(indicators), 0.5)
    codes = [
        np.c_[indicators[:, points.categories == category], no_level].argmax(1)
        for category in np.unique(points.categories)
    ]
    kinds: Kinds = [list(range(code.max() + 1)) for code in codes]
    x = torch.from_numpy(np.column_stack(codes)).double()[None]
    rows = Rows.of(x[:, :JUDGED_POINTS])
    return _opinion(x, rows, table_prior(column_statistics(rows, False), "diag", kinds))


def of_resamples(points: Points, masks: Array) -> list[Array]:
    """The labels that :func:`of_numbers` gives the points which each of ``masks`` (R, n) keeps."""
    x = leading_components(points).expand(len(masks), -1, -1)
    weights = torch.from_numpy(masks).double()
    rows = Rows.of(x[:, :JUDGED_POINTS], weights[:, :JUDGED_POINTS])
    labels = _search(x, rows, default_prior(column_statistics(rows, True), "full"))[0]
    return [labelings.compact(own[is_kept]) for own, is_kept in zip(labels, masks, strict=True)]


def _opinion(x: Tensor, rows: Rows, prior: Family) -> Opinion:
    labels, posterior = _search(x, rows, prior)
    with backend.without_compiling():
        whole = prior.summarise(rows.whole()[0], x.new_ones(1, 1, rows.size))
        single = elbo.passes(elbo.adapted_start(prior, whole, _JUDGING), rows, _JUDGING, 1)
    return Opinion(labelings.compact(labels[0]), float(posterior.elbo - single.elbo))


def _search(x: Tensor, rows: Rows, prior: Family) -> tuple[Array, Posterior]:
    """The labels (B, n) of all of ``x``, under mixtures that are fitted to the ``rows``."""
    generator = draws.new_generator(0, 0, x.device)
    with backend.without_compiling():
        first = start.from_tiles(rows, prior, _JUDGING, generator)
        posterior = search.run(first, rows, _JUDGING, generator, JUDGING_ROUNDS)
        mixture = posterior_predictive(posterior.prior, merges.prune(posterior.statistics), None)
        return mixture.by_row(x, False, best_component).numpy(), posterior


def _fit_batch(point_sets: list[Array], levels: list[Array]) -> list[PointMixture]:
    x = _padded(point_sets)
    weights = _padded([np.ones(len(points)) for points in point_sets])
    rows = Rows.of(x, None if len(x) == 1 else weights)
    prior = default_prior(column_statistics(rows, True), "full")
    settings = Settings(DirichletProcess(1.0), True, MOST_COMPONENTS)
    with backend.without_compiling():  # points this narrow never repay the compiling of kernels
        first = _best_starts(rows, prior, levels, settings)
        posterior = search.run(first, rows, settings, draws.new_generator(0, 0, x.device))
    statistics = merges.prune(posterior.statistics).compact()
    scores = posterior_predictive(posterior.prior, statistics, None).scores(x, False).mT.numpy()
    counts = (statistics.count > 0).sum(-1).tolist()
    return [
        PointMixture(points, np.ascontiguousarray(padded[: len(points), :count]))
        for points, padded, count in zip(point_sets, scores, counts, strict=True)
    ]


def _best_starts(rows: Rows, prior: Family, levels: list[Array], settings: Settings) -> Posterior:
    """For each set, the level that has the highest bound after one pass."""
    tried = [labelings.distinct(own[::START_STRIDE][:STARTS]) for own in levels]
    counts = np.array([len(own) for own in tried])
    owners = torch.from_numpy(np.repeat(np.arange(len(tried)), counts))
    labels = _padded([level for own in tried for level in own])
    rows = rows.select(owners)
    prior = prior[owners]
    near = rows.whole()[0][owners, :1]
    statistics = label_statistics(rows, labels, int(labels.max()) + 1, prior, near)
    starts = elbo.passes(elbo.adapted_start(prior, statistics, settings), rows, settings, 1)
    bounds = starts.elbo.split(counts.tolist())
    best = np.cumsum(counts) - counts + [int(own.argmax()) for own in bounds]
    return starts[torch.from_numpy(best)].trimmed()


def _padded(arrays: list[Array]) -> Tensor:
    return pad([torch.from_numpy(array) for array in arrays], 0)
