"""The iterations of ``student_em.py``, kept monotone and away from singular scales.

Each iteration is one pass over the rows. It proposes the M-step and the a-step together. A proposal
that lowers the likelihood is dropped and the a-step shortened, down to plain EM.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import constants, linalg
from torchbayes.core.records import Record, trailing
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.inference import student_em
from torchbayes.inference.student.expectation import Estimate, Expectation, Problem, expect

ITERATIONS = 1000
#: A regression's df stays this many times above the value at which it has no maximum.
#: Nearer to it, clean rows still give false maxima with a tenth of the true scale.
UNBOUNDED_MARGIN = 4


@dataclass(eq=False)
class Ascent(Record):
    """The best ``estimate`` so far and its pass, the scale's ``floor`` (S, 1, D), and progress."""

    estimate: Estimate
    expectation: Expectation
    floor: Tensor
    trust: Tensor
    done: Tensor
    #: (S, 1), how low a learned df may go, if that is not ``student_em.LEAST_DF``.
    least_df: Tensor | None = None

    @property
    def is_at_least_df(self) -> Tensor:
        """(S, K): whether the likelihood would go on rising at a lower df than is allowed."""
        least = 0.0 if self.least_df is None else self.least_df
        return self.estimate.df <= 1.01 * least


def init(estimate: Estimate, floor: Tensor, rows: Rows, problem: Problem) -> Ascent:
    scale, pinned = _floored(estimate.scale, floor)
    estimate = estimate.replace(scale=scale, pinned=pinned)
    trust = torch.ones_like(estimate.df[:, 0])
    expectation = expect(estimate, rows, problem)
    state = Ascent(estimate, expectation, floor, trust, trust == 0)
    if not (problem.regression and problem.tails == "learned"):
        return state
    least = _least_df(estimate.loc.shape[-1], expectation.sums.mass.sum(-1))
    return with_least_df(state, least, rows, problem)


def with_least_df(state: Ascent, least: Tensor, rows: Rows, problem: Problem) -> Ascent:
    """A start whose df (S, 1) is at ``least`` that, and will stay so."""
    estimate = state.estimate.replace(df=state.estimate.df.maximum(least))
    return state.replace(
        estimate=estimate, expectation=expect(estimate, rows, problem), least_df=least
    )


def step(state: Ascent, rows: Rows, problem: Problem) -> Ascent:
    """Advance the members that have not stopped."""
    if not state.done.any():
        return advance(state, rows, problem)
    active = (~state.done).nonzero()[:, 0]
    return state.put(active, advance(state[active], rows.select(active), problem))


def advance(state: Ascent, rows: Rows, problem: Problem, no_wait: bool = False) -> Ascent:
    """One iteration for every member, none of whose likelihoods can fall.

    With ``no_wait`` it never waits for the host. It leaves alone the members that have stopped, and
    those that need a scale raised to its floor, which it only marks as pinned.
    """
    is_plain_em = state.trust == 0
    proposed = _proposal(state, problem, is_plain_em, no_wait)
    expectation = expect(proposed, rows, problem)
    gain = expectation.log_likelihood - state.expectation.log_likelihood
    better = gain >= 0
    steady = ((proposed.df / state.estimate.df).log().abs() <= 0.5).all(-1)
    flat = gain.abs() < problem.tolerance * expectation.sums.mass.sum((1, 2))
    done = (flat & steady) | is_plain_em.masked_fill(better, False)
    trust = torch.where(
        better, (4 * state.trust).clamp(1 / 16, 1), torch.threshold(state.trust / 4, 0.025, 0.0)
    )
    old = state.estimate
    if no_wait:
        idle = state.done | proposed.pinned.any(-1)
        better = better.masked_fill(idle, False)
        done = torch.where(idle, state.done, done)
        trust = torch.where(idle, state.trust, trust)
        old = old.replace(pinned=old.pinned | proposed.pinned)
    if no_wait or not (linalg.can_sync(better) and better.all()):
        proposed = proposed.where(better, old)
        expectation = expectation.where(better, state.expectation)
    return Ascent(proposed, expectation, state.floor, trust, done, state.least_df)


def refitted(estimate: Estimate, floor: Tensor, rows: Rows, problem: Problem) -> Estimate:
    """One step of EM on other ``rows``."""
    state = init(estimate, floor, rows, problem)
    return _proposal(state, problem, state.done, no_wait=False)


def race(state: Ascent, rows: Rows, problem: Problem, iterations: int) -> tuple[Ascent, Tensor]:
    """Run R * B starts side by side. Returns where they got to, and each data set's winner (B,).

    A start is dropped once its present pace could not catch the leader in the time left.
    """
    sets = rows.shape[0]
    problem = dataclasses.replace(problem, tolerance=1000 * problem.tolerance)
    for left in reversed(range(iterations)):
        before = state.expectation.log_likelihood
        state = step(state, rows, problem)
        merit = state.expectation.log_likelihood
        # A collapsed scale has a high likelihood and no meaning.
        collapses = (state.estimate.pinned | state.is_at_least_df).sum(-1).view(-1, sets)
        best, winner = (
            merit.view(-1, sets).masked_fill(collapses > collapses.amin(0), -torch.inf).max(0)
        )
        behind = (merit + left * (merit - before)).view(-1, sets) < best
        is_dropped = behind.flatten() & (merit > before)
        if state.least_df is not None:  # with few rows, the leader may yet collapse
            is_dropped &= state.least_df[:, 0] <= student_em.LEAST_DF
        state = state.replace(done=state.done | is_dropped)
        if state.done.all():
            break
    return state, winner * sets + torch.arange(sets, device=rows.device)


def slope_inverse(statistics: Statistics) -> Tensor:
    """A generalised inverse of the predictors' scatter, which passes over redundant columns."""
    scatter = statistics.scatter[..., :-1, :-1]
    mean = statistics.mean[..., :-1]
    square = linalg.diagonal(scatter)
    varies = square > 1e-26 * statistics.count[..., None] * mean.square()
    units = linalg.outer(torch.where(varies, square.rsqrt(), 0.0))
    return torch.linalg.pinv(scatter * units, rtol=1e-12, hermitian=True) * units


def _least_df(n_coefficients: int, n_rows: Tensor) -> Tensor:
    """How low a regression's learned df may go.

    A line with p coefficients can pass through p of n rows. Its likelihood then grows without end
    as the scale shrinks, once df is below p / (n - p) (Fernandez and Steel, 1999).
    """
    spare_rows = n_rows - n_coefficients
    least = (UNBOUNDED_MARGIN * n_coefficients / spare_rows).clamp(
        student_em.LEAST_DF, student_em.MOST_DF
    )
    return torch.where(spare_rows > 0, least, student_em.LEAST_DF)


def _proposal(state: Ascent, problem: Problem, is_plain_em: Tensor, no_wait: bool) -> Estimate:
    old = state.estimate
    statistics = state.expectation.statistics
    sums = state.expectation.sums
    mass = sums.mass.sum(-1)
    if problem.regression:
        statistics = _regressed(statistics, old.loc)
    # Parameter expansion is not monotone at the floor.
    is_plain = old.pinned | is_plain_em[:, None]
    weights, loc, scale = student_em.m_step(statistics, mass, is_plain)
    df = old.df
    if problem.tails == "learned":
        is_held = torch.ones_like(old.pinned) if problem.covariance == "tied" else old.pinned
        least = student_em.LEAST_DF if state.least_df is None else state.least_df
        df, growth = student_em.a_step(df, sums, is_held, state.trust[:, None], least)
        scale = scale * trailing(growth, scale.ndim)
    if problem.covariance == "tied":
        scale = (statistics.scatter.sum(1, True) / trailing(mass.sum(1, True), 4)).expand_as(scale)
    elif problem.covariance == "spherical":
        scale = scale.mean(-1, keepdim=True).expand_as(scale)
    scale, pinned = _floored(scale, state.floor, no_wait)
    fresh = Estimate.unchecked(loc=loc, scale=scale, df=df, pinned=pinned)
    if weights.shape[1] > 1:  # a component that has lost its rows stays as it was
        fresh = fresh.where(weights > 1e-9, old)
    return Estimate(weights.log(), **vars(fresh))


def _regressed(statistics: Statistics, line: Tensor) -> Statistics:
    """Weighted least squares on rows that end in their residuals about the present ``line``.

    The result has the new slopes and intercept for its mean, and the new residuals' scatter.
    """
    mean, scatter = statistics.mean, statistics.scatter
    slopes = linalg.apply(slope_inverse(statistics), scatter[..., :-1, -1])
    intercept = mean[..., -1:] - (slopes * mean[..., :-1]).sum(-1, keepdim=True)
    explained = (slopes * scatter[..., :-1, -1]).sum(-1)[..., None, None]
    moved = line + torch.cat([slopes, intercept], -1)
    return statistics.replace(mean=moved, scatter=scatter[..., -1:, -1:] - explained)


def _floored(scale: Tensor, floor: Tensor, no_wait: bool = False) -> tuple[Tensor, Tensor]:
    """The most likely scale that is at least diag(floor), and whether that bound is met.

    Eigenvalues wait for the host, so a matrix is not raised under ``no_wait``.
    """
    if scale.ndim == 3 or scale.shape[-1] == 1:
        floor = trailing(floor, scale.ndim)
        return scale.maximum(floor), (scale <= floor).flatten(2).any(-1)
    above = torch.addcmul(scale, floor[..., None], constants.eye(scale.shape[-1], scale), value=-1)
    pinned = torch.linalg.cholesky_ex(above).info > 0
    if no_wait or (linalg.can_sync(scale) and not pinned.any()):
        return scale, pinned
    units = linalg.outer(floor.sqrt())
    values, vectors = linalg.eigh(scale / units)
    least = (1e-14 * values[..., -1:]).clamp(min=1)
    raised = (vectors * (least - values).clamp(min=0).unsqueeze(-2)) @ vectors.mT * units
    return torch.where(pinned[..., None, None], scale + raised, scale), pinned
