"""The latent class model, in which a cluster's columns are independent (Lazarsfeld and
Henry, 1968).

Any category parts a neighbour graph by its levels. This model tells whether a partition explains
more than the levels that it was cut along.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.points import Points
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.frames import Kinds
from torchbayes.families import Family
from torchbayes.families.defaults import LEVEL_ROWS, table_prior

#: A number's variance in a class is at least this share of its whole variance, or a spike of equal
#: values would outweigh every category.
VARIANCE_FLOOR = 0.1


class Table(NamedTuple):
    """Points as ``numbers`` (n, M) and as indicators of ``levels`` (n, L).

    For the library's families, they are also rows ``x`` (1, n, D) of those numbers and then of the
    categories' codes, under a ``prior``.
    """

    numbers: Array
    levels: Array
    x: Tensor
    prior: Family

    @classmethod
    def of(cls, points: Points) -> Table:
        is_level = points.categories >= 0
        numbers = points.columns[:, ~is_level]
        numbers = numbers / np.maximum(numbers.std(0), 1e-12)
        levels = points.columns[:, is_level] - points.columns[:, is_level].min(0)
        # A level that no column stands for, or a missing one, gets the last code.
        no_level = np.full(len(levels), 0.5)
        categories = points.categories[is_level]
        codes = [
            np.c_[levels[:, categories == category], no_level].argmax(1)
            for category in np.unique(categories)
        ]
        kinds: Kinds = ["number"] * numbers.shape[1]
        kinds += [list(range(code.max() + 1)) for code in codes]
        x = torch.from_numpy(np.column_stack([numbers, *codes])).double()[None]
        ones = torch.ones_like(x[:, 0])
        columns = ColumnStatistics.unchecked(
            centre=x.mean(1), variance=ones, rounding=VARIANCE_FLOOR * ones
        )
        return cls(numbers, levels, x, table_prior(columns, "diag", kinds))

    def among(self, is_kept: Array) -> Table:
        x = self.x[:, torch.from_numpy(is_kept)]
        return Table(self.numbers[is_kept], self.levels[is_kept], x, self.prior)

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
        n_categories = self.x.shape[-1] - self.numbers.shape[1]
        counts = members @ self.levels
        chances = (counts + LEVEL_ROWS) / (sizes + LEVEL_ROWS * counts.shape[1] / n_categories)
        means = members @ self.numbers / sizes
        spreads = members @ np.square(self.numbers) / sizes - np.square(means)
        variances = np.maximum(spreads, VARIANCE_FLOOR)

        by_labels = (sizes * np.log(sizes)).sum()
        by_levels = (counts * np.log(chances)).sum()
        by_numbers = -(sizes * (spreads / variances + np.log(variances))).sum() / 2
        parameters = 2 * self.numbers.shape[1] + self.levels.shape[1] - n_categories + 1
        penalty = parameters / 2 * np.log1p(sizes).sum()
        return float(by_labels + by_levels + by_numbers - penalty)
