"""Candidates for points in a plane or a space from a mixture: its components, and its peaks."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from torchbayes.clustering.partition import dips, labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.valleys import group_components

#: A component that wins under this share of the points in its own middle is a background.
BACKGROUND_SHARE = 0.5


@dataclass
class PointMixture:
    """Points (n, F), and their log weight plus log density (n, K) under a mixture's components."""

    points: Array
    scores: Array

    def among(self, is_kept: Array) -> PointMixture:
        return PointMixture(self.points[is_kept], self.scores[is_kept])

    def components(self) -> Array:
        return labelings.compact(self.scores.argmax(1))

    def blobs(self) -> Array:
        """The components, less any that is only a background around and between the others."""
        winners = self.scores.argmax(1)
        is_background = np.ones(self.scores.shape[1], bool)
        for component in np.unique(winners):
            scores = self.scores[:, component]
            is_own = winners == component
            own_scores = np.sort(scores[is_own])
            is_inner = scores >= own_scores[len(own_scores) // 2]
            is_background[component] = is_own[is_inner].mean() < BACKGROUND_SHARE
        return labelings.compact(np.where(is_background, -np.inf, self.scores).argmax(1))

    @functools.cached_property
    def peaks(self) -> Array:
        """The partition in which only valleys of the density part the clusters."""
        groups = group_components(self.points, self.scores)
        peaks = labelings.compact(groups[self.scores.argmax(1)])
        if self.points.shape[1] > 1:
            return peaks
        # On a line the points can be counted, which tells more surely where they thin out.
        borders = peaks if peaks.any() else self.blobs()
        return dips.on_a_line(self.points[:, 0], borders, least_borders=int(peaks.any()))
