"""An earlier fit, as the next one needs it in order to carry its numbers over."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.data.frames import Kinds, level_key


class Predecessor(NamedTuple):
    """The earlier ``clusters``, and the first number that they and their forebears never used.

    ``kinds`` are the earlier columns' and then the present ones', whose levels may differ.
    """

    clusters: Clusters
    first_free: int
    kinds: tuple[Kinds | None, Kinds | None]

    @property
    def numbers(self) -> list[int]:
        return self.clusters.numbers

    def shared_rows(self, sample: Sample, labels: np.ndarray, width: int) -> np.ndarray:
        """(earlier numbers, width): the present rows in each earlier cluster, but for outliers."""
        x = self._recode(sample.x)
        earlier = self.clusters.labels(x).cpu().numpy()
        weights = sample.weights * (self.clusters.outlier_probability(x) <= 0.5)
        shared = np.zeros((len(self.clusters.cut.weights), width))
        np.add.at(shared, (earlier, labels), weights.cpu().numpy())
        return shared

    def _recode(self, x: Tensor) -> Tensor:
        """The rows with the earlier model's codes. A level that it never saw is missing."""
        earlier, present = self.kinds
        if earlier is None or present is None or earlier == present:
            return x
        x = x.clone()
        for column, (old, new) in enumerate(zip(earlier, present, strict=True)):
            if isinstance(old, list) and isinstance(new, list):
                codes = {level_key(level): code for code, level in enumerate(old)}
                table = torch.tensor(
                    [*(codes.get(level_key(level), np.nan) for level in new), np.nan]
                )
                x[:, column] = table.to(x)[x[:, column].nan_to_num(len(new)).long()]
        return x
