"""Candidates for points in a plane or a space from a mixture: its components, and its peaks."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from torchbayes.clustering.partition import dips, labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.valleys import group_components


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
