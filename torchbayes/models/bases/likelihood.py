"""What the maximum-likelihood models share."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.families import tails
from torchbayes.inference.student.expectation import Estimate, Problem
from torchbayes.inference.student.maximising import LikelihoodFit, Maximising
from torchbayes.models.bases.model import Model

#: The interquartile range of a standard normal.
NORMAL_IQR = 1.349


class LikelihoodModel(Model, registered=False):
    """A model fitted by EM."""

    fixed_df: float | None = None
    _fitted: LikelihoodFit

    def _set_df(self, df: float | None) -> None:
        self.fixed_df = None if df is None else checks.positive("df", df)

    @property
    def log_likelihood(self) -> Tensor:
        """The weighted log-likelihood (*batch,) of the fitted rows."""
        return self._shaped(self._fitted["log_likelihood"])

    @property
    def _estimate(self) -> Estimate:
        return self._fitted["estimate"]

    def _tails(self) -> str:
        return "learned" if self.fixed_df is None else "fixed"

    def _problem(self) -> Problem:
        raise NotImplementedError

    def _starts(self, data: Data, generator: Generator) -> tuple[Estimate, Tensor, Rows]:
        """R * B starts, the scale's floor (B, 1, D), and the rows to compare the starts on."""
        raise NotImplementedError

    def _fitted_rows(self, data: Data) -> tuple[Rows, list[str]]:
        return data.rows, []

    def _algorithm(self, data: Data) -> Maximising:
        return Maximising(
            data,
            self._problem(),
            self.fixed_df,
            self._starts,
            *self._fitted_rows(data),
            self._completed,
        )

    def _completed(self, fit: LikelihoodFit, data: Data) -> LikelihoodFit:
        """``fit`` with any results of this model's own."""
        return fit

    def _headline(self) -> str:
        return f"{super()._headline()}; {self._fitted['iterations']} iterations"

    def _fit_line(self, member: int) -> str:
        line = f"log-likelihood {float(self._fitted['log_likelihood'][member]):.6g}"
        df = self._estimate.df[member]
        if self._tails() == "normal" or len(df) > 1:
            return line
        is_capped = self._tails() == "learned" and df[0] >= tails.MOST_DF
        remark = " (the cap: the tails are light)" if is_capped else ""
        return f"{line}, df {float(df[0]):.5g}{remark}"


def robust_variance(columns: ColumnStatistics) -> Tensor:
    """Each column's squared spread (B, D), from its quartiles wherever they differ."""
    square = ((columns.quartiles[..., 2] - columns.quartiles[..., 0]) / NORMAL_IQR).square()
    return torch.where(square > 0, square, columns.variance)


def single(loc: Tensor, scale: Tensor, df: float) -> Estimate:
    """One component for each data set, from ``loc`` (B, P) and ``scale`` (B, D, D)."""
    zeros = torch.zeros_like(loc[:, :1])
    return Estimate(zeros, loc[:, None], scale[:, None], zeros + df, zeros.bool())
