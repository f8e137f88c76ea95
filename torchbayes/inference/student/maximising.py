"""Maximum likelihood by EM: the race of the starts, the iterations, and their warnings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypedDict

import torch
from torch import Generator, Tensor

from torchbayes.core import linalg
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.inference import student_em
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.student import em
from torchbayes.inference.student.em import Ascent
from torchbayes.inference.student.expectation import Estimate, Problem
from torchbayes.inference.student.first_estimates import Starts

#: The most iterations that each start of a mixture gets before the best is chosen.
MIXTURE_TRIAL = 12
#: Where a regression's likelihood rises all the way to its least df, it says nothing about the df.
#: That is then held so many times higher, where the line no longer clings to a few rows.
RETREAT = 2
#: Where looking at a value waits for a device, convergence is checked once in so many iterations.
UNSEEN = 10


class AscentState(TypedDict):
    ascent: Ascent
    iterations: int
    #: How many more iterations are to run before the host looks at the result.
    unseen: int


class LikelihoodFit(Fit, total=False):
    estimate: Estimate
    log_likelihood: Tensor
    mass: Tensor
    #: (B, 1, D), the least variances.
    floor: Tensor
    iterations: int
    #: For regression: the predictors' mean, the line's variance there, and the slopes' covariance.
    centre: Tensor
    centre_variance: Tensor
    slope_covariance: Tensor


class Maximising(Algorithm[AscentState]):
    """EM from the best of the ``starts``, with the df held if it is ``fixed_df``.

    ``rows`` stand in for the data's own if some were set aside, as the ``notes`` then say.
    """

    def __init__(
        self,
        data: Data,
        problem: Problem,
        starts: Callable[[Generator], Starts],
        fixed_df: float | None = None,
        rows: Rows | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(data)
        self.problem = problem
        self.starts = starts
        self.fixed_df = fixed_df
        self.rows = data.rows if rows is None else rows
        self.notes = notes
        self.random = problem.mixture

    def start(self, generator: Generator) -> AscentState:
        estimate, floor, subsample = self.starts(generator)
        if self.fixed_df is not None:
            estimate = estimate.replace(df=torch.full_like(estimate.df, self.fixed_df))
        has_no_maximum = torch.zeros_like(floor[:, :1, 0]).bool()
        if len(estimate.df) > len(floor):
            subsample = subsample.repeated(len(estimate.df) // len(floor))
            tried = em.init(estimate, floor[subsample.owners], subsample, self.problem)
            most = MIXTURE_TRIAL if self.problem.mixture else em.ITERATIONS
            reached, winners = em.race(tried, subsample, self.problem, most)
            # On all the rows the winner runs again from its start, so that history is its own.
            estimate = (estimate if subsample.size == self.rows.size else reached.estimate)[winners]
            has_no_maximum = reached.is_at_least_df[winners]
        ascent = em.init(estimate, floor, self.rows, self.problem)
        if ascent.least_df is not None:
            least = torch.where(has_no_maximum, RETREAT * ascent.least_df, ascent.least_df)
            ascent = em.with_least_df(ascent, least, self.rows, self.problem)
        return {"ascent": ascent, "iterations": 0, "unseen": _unseen(ascent)}

    def step(self, state: AscentState, generator: Generator) -> tuple[AscentState, Monitored]:
        if unseen := state["unseen"]:
            ascent = em.advance(state["ascent"], self.rows, self.problem, no_wait=True)
        else:
            ascent = em.step(state["ascent"], self.rows, self.problem)
        monitored = {"log_likelihood": self.data.shaped(ascent.expectation.log_likelihood)}
        if self.problem.tails == "learned" and ascent.estimate.df.shape[1] == 1:
            monitored["df"] = self.data.shaped(ascent.estimate.df[:, 0])
        unseen = unseen - 1 if unseen > 1 else _unseen(ascent)
        return {
            "ascent": ascent,
            "iterations": state["iterations"] + 1,
            "unseen": unseen,
        }, monitored

    def done(self, state: AscentState) -> bool:
        if state["iterations"] >= em.ITERATIONS:
            return True
        return not state["unseen"] and bool(state["ascent"].done.all())

    def converged(self, state: AscentState) -> torch.Tensor:
        return state["ascent"].done

    def finish(self, state: AscentState, generator: Generator) -> LikelihoodFit:
        ascent = state["ascent"]
        estimate = ascent.estimate
        notes = list(self.notes)
        is_collapsed = (estimate.pinned & (estimate.log_weights > -20)).any(-1)
        if is_collapsed.any():
            notes.append(
                f"The likelihood has no maximum{self.data.naming(is_collapsed)}: tied values, a "
                "constant or copied column, or too few rows let a scale shrink without end, so it "
                "was held at a small floor. Remove such columns, add rows, or fix df at a larger "
                "value."
            )
        is_held = ascent.is_at_least_df.any(-1) & ~is_collapsed
        if is_held.any():
            notes.append(
                f"The rows are too few to learn df{self.data.naming(is_held)}: the likelihood only "
                "rises as it falls, so it was held at a safe value. Add rows, or give df=4."
            )
        if not ascent.done.all():
            where = self.data.naming(~ascent.done)
            notes.append(f"EM had not converged after {em.ITERATIONS:,} iterations{where}.")
        return {
            "estimate": estimate.take(
                estimate.log_weights.argsort(dim=-1, descending=True, stable=True)
            ),
            "log_likelihood": ascent.expectation.log_likelihood,
            "mass": ascent.expectation.sums.mass.sum((1, 2)),
            "floor": ascent.floor,
            "iterations": state["iterations"],
            "notes": notes,
            "converged": ascent.done,
        }


def tails_for(fixed_df: float | None) -> str:
    return "learned" if fixed_df is None else "fixed"


def fit_line(fit: LikelihoodFit, member: int, with_df: bool) -> str:
    """One data set's likelihood for a summary, and perhaps its single df."""
    likelihood, df = float(fit["log_likelihood"][member]), float(fit["estimate"].df[member, 0])
    line = f"log-likelihood {likelihood:.6g} after {fit['iterations']} iterations"
    remark = " (the cap: the tails are light)" if df == student_em.MOST_DF else ""
    return f"{line}, df {df:.5g}{remark}" if with_df else line


def _unseen(ascent: Ascent) -> int:
    """Iterations before the next wait: none once a scale is at its floor, or half have stopped."""
    if linalg.can_sync(ascent.done):
        return 0
    return 0 if ascent.estimate.pinned.any() | (ascent.done.double().mean() >= 0.5) else UNSEEN
