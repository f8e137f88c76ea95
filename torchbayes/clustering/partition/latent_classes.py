"""The latent class model, in which a cluster's columns are independent (Lazarsfeld and
Henry, 1968).

Any category parts a neighbour graph by its levels. This model tells whether a partition explains
more than the levels that it was cut along.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.points import Points
from torchbayes.families.defaults import LEVEL_ROWS

#: A number's variance in a class is at least this share of its whole variance, or a spike of equal
#: values would outweigh every category.
VARIANCE_FLOOR = 0.1


class Table(NamedTuple):
    """Points as ``numbers`` (n, M), and as indicators (n, L) of the ``levels`` of categories."""

    numbers: Array
    levels: Array
    n_categories: int

    @classmethod
    def of(cls, points: Points) -> Table:
        is_level = points.categories >= 0
        numbers = points.columns[:, ~is_level]
        numbers = numbers / np.maximum(numbers.std(0), 1e-12)
        levels = points.columns[:, is_level] - points.columns[:, is_level].min(0)
        return cls(numbers, levels, len(np.unique(points.categories[is_level])))

    def among(self, is_kept: Array) -> Table:
        return Table(self.numbers[is_kept], self.levels[is_kept], self.n_categories)

    def gains(self, stack: Array) -> Array:
        """The evidence (C,) for each partition (C, n), over that for one class."""
        whole = self._evidence(np.zeros(stack.shape[1], np.int64))
        return np.array([self._evidence(labels) - whole for labels in stack])

    def _evidence(self, labels: Array) -> float:
        """The log likelihood of the points and their labels, less Schwarz's (1978) penalty.

        Unlike the prior's own evidence, it costs little enough for hundreds of candidates.
        """
        members = labelings.one_hot(labels).astype(float)
        sizes = members.sum(1, keepdims=True) + 1e-9
        counts = members @ self.levels
        chances = (counts + LEVEL_ROWS) / (sizes + LEVEL_ROWS * counts.shape[1] / self.n_categories)
        means = members @ self.numbers / sizes
        spreads = members @ np.square(self.numbers) / sizes - np.square(means)
        variances = np.maximum(spreads, VARIANCE_FLOOR)

        by_labels = (sizes * np.log(sizes)).sum()
        by_levels = (counts * np.log(chances)).sum()
        by_numbers = -(sizes * (spreads / variances + np.log(variances))).sum() / 2
        parameters = 2 * self.numbers.shape[1] + self.levels.shape[1] - self.n_categories + 1
        penalty = parameters / 2 * np.log1p(sizes).sum()
        return float(by_labels + by_levels + by_numbers - penalty)
