"""Candidates for points in a plane or a space from a mixture: its components, and its peaks."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import torch

from torchbayes import backend
from torchbayes.backend.assign import label_statistics
from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.valleys.joining import group_components
from torchbayes.core import draws
from torchbayes.data.columns import column_statistics
from torchbayes.data.rows import Rows
from torchbayes.families.defaults import default_prior
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational import elbo, merges, search
from torchbayes.inference.variational.elbo import Posterior, Settings
from torchbayes.partitions import DirichletProcess

#: A component needs about ten points.
MOST_COMPONENTS = 500
#: So many levels of the graph are tried as starts, each about four times as coarse as the last.
STARTS = 4
START_STRIDE = 4
#: A component that wins under this share of the points in its own middle is a background.
BACKGROUND_SHARE = 0.5


@dataclass
class Landscape:
    """Points (n, F), and their log weight plus log density (n, K) under a mixture's components."""

    points: Array
    scores: Array

    @classmethod
    def fit(cls, points: Array, levels: Array) -> Landscape:
        """By the search of ``SVDPMixture``, on the host.

        It starts from whichever of the graph's ``levels`` (resolutions, n) fits the points best.
        """
        x = torch.from_numpy(points)[None]
        rows = Rows.of(x)
        prior = default_prior(column_statistics(rows, True), "full")
        settings = Settings(DirichletProcess(1.0), True, MOST_COMPONENTS)

        def start_from(labels: Array) -> Posterior:
            members = torch.from_numpy(labels)[None]
            statistics = label_statistics(rows, members, partitions.count(labels), prior, x[:, :1])
            return elbo.passes(elbo.adapted_start(prior, statistics, settings), rows, settings, 1)

        with backend.path_for(x.numel()):
            starts = map(start_from, partitions.distinct(levels[::START_STRIDE][:STARTS]))
            best = max(starts, key=lambda start: float(start.elbo))
            posterior = search.run(best, rows, settings, draws.new_generator(0, 0, x.device))
        statistics = merges.prune(posterior.statistics).compact()
        mixture = posterior_predictive(posterior.prior, statistics, None)
        return cls(points, mixture.scores(x, False)[0].mT.contiguous().numpy())

    def among(self, is_kept: Array) -> Landscape:
        return Landscape(self.points[is_kept], self.scores[is_kept])

    def components(self) -> Array:
        return partitions.compact(self.scores.argmax(1))

    def blobs(self) -> Array:
        """The components, less any that is only a background around and between the others."""
        winners = self.scores.argmax(1)
        is_background = np.ones(self.scores.shape[1], bool)
        for component in np.unique(winners):
            scores = self.scores[:, component]
            is_own = winners == component
            is_inner = scores >= np.median(scores[is_own])
            is_background[component] = is_own[is_inner].mean() < BACKGROUND_SHARE
        return partitions.compact(np.where(is_background, -np.inf, self.scores).argmax(1))

    @functools.cached_property
    def peaks(self) -> Array:
        """The partition in which only valleys of the density part the clusters."""
        groups = group_components(torch.from_numpy(self.points), torch.from_numpy(self.scores))
        return partitions.compact(groups[self.scores.argmax(1)])
