"""Mixtures over many sets of low-dimensional points at once, by the search of ``SVDPMixture``."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops.assign import label_statistics
from torchbayes.clustering.partition import dips, labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.valleys import group_components
from torchbayes.core import draws
from torchbayes.data.columns import column_statistics
from torchbayes.data.ragged import pad
from torchbayes.data.rows import Rows
from torchbayes.families import Family
from torchbayes.families.defaults import default_prior
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational import elbo, hidden_groups, merges, moves, search
from torchbayes.inference.variational.elbo import Posterior, Settings
from torchbayes.partitions import DirichletProcess

#: A component needs about ten points.
MOST_COMPONENTS = 500
#: So many levels of the graph are tried as starts, each about four times as coarse as the last.
STARTS = 4
START_STRIDE = 4
#: A plateau has at least so many components,
PLATEAU_COMPONENTS = 4
#: and the standard deviation of their log densities is under this.
EVEN_DENSITY = 0.3


@dataclass
class PointMixture:
    """Points (n, F), and their log weight plus log density (n, K) under a mixture's components."""

    points: Array
    scores: Array

    def among(self, is_kept: Array) -> PointMixture:
        return PointMixture(self.points[is_kept], self.scores[is_kept])

    def components(self) -> Array:
        return labelings.compact(self.scores.argmax(1))

    @functools.cached_property
    def peaks(self) -> Array:
        """The partition in which only valleys of the density part the clusters."""
        groups = group_components(self.points, self.scores)
        peaks = labelings.compact(groups[self.scores.argmax(1)])
        if self.points.shape[1] > 1:
            return peaks
        # On a line the points can be counted, which tells more surely where they thin out.
        borders = peaks if peaks.any() else self.components()
        return dips.on_a_line(self.points[:, 0], borders, least_borders=int(peaks.any()))

    @functools.cached_property
    def is_plateau(self) -> bool:
        """Whether they are one peak of many evenly dense components, as a ring or a box is."""
        components = self.components()
        densities = labelings.centres(self.scores.max(1, keepdims=True), components)
        is_even = len(densities) >= PLATEAU_COMPONENTS and densities.std() < EVEN_DENSITY
        return bool(is_even) and not self.peaks.any()

    def evidence_of_clusters(self, by_draws: float) -> float:
        """The evidence against one population, given that from comparing the points with draws."""
        if self.is_plateau:  # it differs from the draws by its shape alone
            return 0.0
        if self.points.shape[1] > 1:
            return by_draws
        return max(by_draws, dips.evidence_on_a_line(self.points[:, 0], self.peaks))


def fit(point_sets: Sequence[Array], levels: Sequence[Array]) -> list[PointMixture]:
    """The mixture of each set of points (n, F), which is the same as it would be alone.

    Each starts from whichever of its graph's ``levels`` (resolutions, n) fits the points best.
    """
    batches = defaultdict(list)
    for place, points in enumerate(point_sets):
        # Larger sets are sampled in the search, by a rate that the longest in a batch would set.
        is_small = len(points) <= moves.ENTROPY_ROWS
        batches[points.shape[1], None if is_small else place].append(place)
    fitted: dict[int, PointMixture] = {}
    for places in batches.values():
        batch = _fit_batch(
            [point_sets[place] for place in places], [levels[place] for place in places]
        )
        fitted.update(zip(places, batch, strict=True))
    return [fitted[place] for place in range(len(point_sets))]


def _fit_batch(point_sets: list[Array], levels: list[Array]) -> list[PointMixture]:
    x = _padded(point_sets)
    weights = _padded([np.ones(len(points)) for points in point_sets])
    rows = Rows.of(x, None if len(x) == 1 else weights)
    prior = default_prior(column_statistics(rows, True), "full")
    settings = Settings(DirichletProcess(1.0), True, MOST_COMPONENTS)
    first = _best_starts(rows, prior, levels, settings)
    generator = draws.new_generator(0, 0, x.device)
    first = hidden_groups.or_finer(
        first, rows, prior, settings, draws.new_generator(1, 0, x.device)
    )
    posterior = search.run(first, rows, settings, generator)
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
