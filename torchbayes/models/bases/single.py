"""What the fits of one elliptical distribution share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from torchbayes.core import linalg
from torchbayes.core.records import concatenate
from torchbayes.data.columns import column_quartiles
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.families import tails
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import require_room
from torchbayes.inference.student.expectation import Estimate, Problem
from torchbayes.inference.student.maximising import LikelihoodFit
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.likelihood import NORMAL_IQR, LikelihoodModel, robust_variance, single

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A scale's variance stays above this share of the column's.
FLOOR = 1e-12
#: Up to this many rows the likelihood often has several maxima, so several starts are tried.
FEW_ROWS = 200


class SingleDistribution(LikelihoodModel, DensityModel, registered=False):
    """One elliptical distribution for each data set."""

    _fitted: LikelihoodFit

    @property
    def loc(self) -> Tensor:
        """The centre (*batch, D) of the distribution."""
        return self._shaped(self._estimate.loc[:, 0])

    def _problem(self) -> Problem:
        return Problem(1e-11, self._tails())

    def _starts(self, data: Data, generator: Generator) -> tuple[Estimate, Tensor, Rows]:
        require_room(data, 3, False)
        low, median, high = column_quartiles(data.rows).unbind(-1)
        variance = ((high - low) / NORMAL_IQR).square()
        if not (variance > 0).all():
            variance = robust_variance(data.column_statistics(True))
        starts = [single(median, torch.diag_embed(variance), 4.0)]
        if data.rows.size <= FEW_ROWS and self._tails() != "normal":
            columns = data.column_statistics(True)
            starts.append(single(median, torch.diag_embed(variance / 9), 0.7))
            starts.append(single(columns.centre, torch.diag_embed(columns.variance), tails.MOST_DF))
        return concatenate(starts), FLOOR * variance[:, None], data.rows

    def _density(self) -> Mixture:
        estimate = self._estimate
        return Mixture(estimate.components(self._fitted["normal"]), estimate.log_weights)

    def _completed(self, fit: LikelihoodFit, data: Data) -> LikelihoodFit:
        return {**fit, "normal": self._tails() == "normal"}

    def _table(self, member: int) -> str:
        one = self._estimate[member, 0]
        table = self._feature_table(location=one.loc, scale=linalg.diagonal(one.scale).sqrt())
        return f"{self._fit_line(member)}\n{table}"

    def _figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import clusters

        one = self._estimate[0]
        return clusters.figure(x, None, one.loc, one.scale, self._first_density, self.columns)
