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

#: Imagined rows at each level (Jeffreys' prior).
LEVEL_ROWS = 0.5
#: A number's variance in a class is at least this share of its whole variance, or a spike of equal
#: values would outweigh every category.
VARIANCE_FLOOR = 0.1
STEPS = 10


class Table(NamedTuple):
    """Points as ``numbers`` (n, M) and as indicators of ``levels`` (n, L) of so many categories."""

    numbers: Array
    levels: Array
    n_categories: int

    @classmethod
    def of(cls, points: Points) -> Table:
        is_level = points.categories >= 0
        numbers = points.columns[:, ~is_level]
        levels = points.columns[:, is_level]
        numbers = numbers / np.maximum(numbers.std(0), 1e-12)
        return cls(numbers, levels - levels.min(0), len(np.unique(points.categories[is_level])))

    def among(self, is_kept: Array) -> Table:
        return Table(self.numbers[is_kept], self.levels[is_kept], self.n_categories)

    def evidence(self, labels: Array) -> float:
        """The log likelihood of the points and their labels, less Schwarz's (1978) penalty."""
        scores = self._scores(labelings.one_hot(labels).astype(float))
        parameters = 2 * self.numbers.shape[1] + self.levels.shape[1] - self.n_categories + 1
        penalty = parameters / 2 * np.log(np.bincount(labels) + 1).sum()
        return float(scores[labels, np.arange(len(labels))].sum() - penalty)

    def refine(self, labels: Array, pinned: Array | None) -> Array:
        """Labels after some steps of EM. Points keep any ``pinned`` label that is not -1."""
        responsibilities = labelings.one_hot(labels).astype(float)
        for _ in range(STEPS):
            scores = self._scores(responsibilities)
            if pinned is not None:
                scores[(pinned >= 0) & (pinned != np.arange(len(scores))[:, None])] = -np.inf
            odds = np.exp(np.maximum(scores - scores.max(0), -30))
            responsibilities = odds / odds.sum(0)
        return scores.argmax(0)

    def _scores(self, responsibilities: Array) -> Array:
        """Log weight plus log density (K, n) under the classes that the responsibilities give."""
        sizes = responsibilities.sum(1, keepdims=True) + 1e-9
        imagined = LEVEL_ROWS * self.levels.shape[1] / self.n_categories
        chances = (responsibilities @ self.levels + LEVEL_ROWS) / (sizes + imagined)
        squares = np.square(self.numbers)
        means = responsibilities @ self.numbers / sizes
        variances = np.maximum(
            responsibilities @ squares / sizes - np.square(means), VARIANCE_FLOOR
        )
        constants = (np.square(means) / variances + np.log(variances)).sum(1, keepdims=True)
        by_numbers = (means / variances) @ self.numbers.T - (
            (1 / variances) @ squares.T + constants
        ) / 2
        return np.log(sizes) + np.log(chances) @ self.levels.T + by_numbers
