"""What the maximum-likelihood models share: restarts, the EM loop and its warnings."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.inference import student, tails
from torchbayes.inference.rows import Rows
from torchbayes.inference.student import Ascent, Estimate, Problem
from torchbayes.inference.survey import Survey
from torchbayes.models.base import Model, Monitored, State
from torchbayes.models.data import Data

#: The interquartile range of a standard normal.
NORMAL_IQR = 1.349


class LikelihoodModel(Model):
    """A model fitted by :mod:`torchbayes.inference.student`."""

    fixed_df: float | None = None
    _random = False
    #: The most iterations that each of several starts gets before the best is chosen.
    _trial_iterations = student.ITERATIONS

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

    def _start(self, data: Data, generator: Generator) -> State:
        (estimate, floor, pool), problem = self._starts(data, generator), self._problem()
        rows, sets = self._fitted_rows(data)[0], len(floor)
        if self.fixed_df is not None:
            estimate = estimate.replace(df=torch.full_like(estimate.df, self.fixed_df))
        if len(estimate.df) > sets:
            pool = pool.repeated(len(estimate.df) // sets)
            tried = student.init(estimate, floor[pool.owners], pool, problem)
            reached, winners = student.race(tried, pool, problem, self._trial_iterations)
            # On all the rows the winner runs again from its start, so that history is its own.
            estimate = (estimate if pool.size == rows.size else reached)[winners]
        return {"ascent": student.init(estimate, floor, rows, problem), "iterations": 0}

    def _step(self, state: State, data: Data, generator: Generator) -> tuple[State, Monitored]:
        ascent = student.step(state["ascent"], self._fitted_rows(data)[0], self._problem())
        monitored = {"log_likelihood": data.shaped(ascent.expectation.log_likelihood)}
        if self._tails() == "learned" and ascent.estimate.df.shape[1] == 1:
            monitored["df"] = data.shaped(ascent.estimate.df[:, 0])
        return {"ascent": ascent, "iterations": state["iterations"] + 1}, monitored

    def _done(self, state: State) -> bool:
        return state["iterations"] >= student.ITERATIONS or bool(state["ascent"].done.all())

    def _finish(self, state: State, data: Data, generator: Generator) -> State:
        ascent: Ascent = state["ascent"]
        estimate, notes = ascent.estimate, list(self._fitted_rows(data)[1])
        if (estimate.pinned & (estimate.log_weights > -20)).any():
            notes.append(
                "The likelihood has no maximum: tied values, a constant or copied column, or too "
                "few rows let a scale shrink without end, so it was held at a small floor. Remove "
                "such columns, add rows, or fix df at a larger value."
            )
        if not ascent.done.all():
            notes.append(f"EM had not converged after {student.ITERATIONS:,} iterations.")
        return {
            "estimate": estimate.take(
                estimate.log_weights.argsort(dim=-1, descending=True, stable=True)
            ),
            "log_likelihood": ascent.expectation.log_likelihood,
            "mass": ascent.expectation.sums.mass.sum((1, 2)),
            "iterations": state["iterations"],
            "notes": notes,
        }

    def _headline(self) -> str:
        return f"{super()._headline()}; {self._fitted['iterations']} iterations"

    def _fit_line(self, member: int) -> str:
        line = f"log-likelihood {float(self._fitted['log_likelihood'][member]):.6g}"
        df = self._estimate.df[member]
        if self._tails() == "normal" or len(df) > 1:
            return line
        capped = self._tails() == "learned" and df[0] >= tails.MOST_DF
        return f"{line}, df {float(df[0]):.5g}{' (the cap: the tails are light)' * bool(capped)}"


def robust_variance(found: Survey) -> Tensor:
    """Each column's squared spread (B, D), from its quartiles wherever they differ."""
    square = ((found.quartiles[..., 2] - found.quartiles[..., 0]) / NORMAL_IQR).square()
    return torch.where(square > 0, square, found.variance)


def single(loc: Tensor, scale: Tensor, df: float) -> Estimate:
    """One component for each data set, from ``loc`` (B, P) and ``scale`` (B, D, D)."""
    zeros = torch.zeros_like(loc[:, :1])
    return Estimate(zeros, loc[:, None], scale[:, None], zeros + df, zeros.bool())
