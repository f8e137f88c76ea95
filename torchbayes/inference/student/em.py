"""Maximum likelihood for Student-t mixtures, single distributions and regression.

Each iteration is one pass over the rows. It proposes the parameter-expanded EM step for location
and scale (Liu, Rubin and Wu, 1998) together with a Newton step for the degrees of freedom. A
proposal that lowers the likelihood is dropped and the Newton part shortened, down to plain EM.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.core.records import Record, trailing
from torchbayes.core.special import TINY, student_constant
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.families.gaussian.densities import Elliptical, Normals, Students, elliptical
from torchbayes.inference.student import tails
from torchbayes.kernels.launch_assign import fusable, fused

ITERATIONS = 1000
#: Up to this many rows in all, a single distribution does not repay loading the kernel.
FUSED_ROWS = 20_000


@dataclass(frozen=True)
class Problem:
    """What is fitted.

    Attributes:
        tolerance: the gain, in nats a row, below which a member stops.
        tails: "learned", "fixed", or "normal" for a Gaussian.
        regression: whether the last column is explained by the others.
        mixture: whether the starts are random clusterings.
        covariance: "tied" and "spherical" constrain the scales.
    """

    tolerance: float
    tails: str
    regression: bool = False
    mixture: bool = False
    covariance: str = "full"


@dataclass(eq=False)
class Estimate(Record):
    """Parameters (S, K). For regression ``loc`` holds the slopes and then the intercept.

    ``scale`` is (S, K, D, D) or its diagonal. ``pinned`` marks scales that lie on their floor.
    """

    log_weights: Tensor
    loc: Tensor
    scale: Tensor
    df: Tensor
    pinned: Tensor

    def components(self, normal: bool, loc: Tensor | None = None) -> Elliptical:
        diagonal = self.scale.ndim == 3
        whiten = self.scale.rsqrt() if diagonal else linalg.whitener(self.scale)
        fields = elliptical(self.loc if loc is None else loc, whiten)
        return Normals(*fields) if normal else Students(*fields, self.df)


@dataclass(eq=False)
class Expectation(Record):
    """One pass: ``statistics`` weighted by the expected precisions, and sums for the df step."""

    log_likelihood: Tensor
    statistics: Statistics
    sums: tails.Sums


@dataclass(eq=False)
class Ascent(Record):
    """The best ``estimate`` so far and its pass, the scale's ``floor`` (S, 1, D), and progress."""

    estimate: Estimate
    expectation: Expectation
    floor: Tensor
    trust: Tensor
    done: Tensor


def init(estimate: Estimate, floor: Tensor, rows: Rows, problem: Problem) -> Ascent:
    scale, pinned = _floored(estimate.scale, floor)
    estimate = estimate.replace(scale=scale, pinned=pinned)
    trust = torch.ones_like(estimate.df[:, 0])
    return Ascent(estimate, expect(estimate, rows, problem), floor, trust, trust == 0)


def step(state: Ascent, rows: Rows, problem: Problem) -> Ascent:
    """Advance the members that have not stopped."""
    if not state.done.any():
        return advance(state, rows, problem)
    active = (~state.done).nonzero()[:, 0]
    return state.put(active, advance(state[active], rows.select(active), problem))


def advance(state: Ascent, rows: Rows, problem: Problem) -> Ascent:
    """One iteration for every member, none of whose likelihoods can fall."""
    proposed = _proposal(state, problem)
    expectation = expect(proposed, rows, problem)
    gain = expectation.log_likelihood - state.expectation.log_likelihood
    better = gain >= 0
    moving = ((proposed.df / state.estimate.df).log().abs() > 0.5).any(-1)
    flat = gain.abs() < problem.tolerance * expectation.sums.mass.sum((1, 2))
    done = (flat & ~moving) | (~better & (state.trust == 0))
    trust = torch.where(
        better, (4 * state.trust).clamp(1 / 16, 1), state.trust / 4 * (state.trust > 0.1)
    )
    return Ascent(
        proposed.where(better, state.estimate),
        expectation.where(better, state.expectation),
        state.floor,
        trust,
        done,
    )


def race(state: Ascent, rows: Rows, problem: Problem, iterations: int) -> tuple[Estimate, Tensor]:
    """Run R * B starts side by side. Returns where they got to, and each data set's winner (B,).

    A start is dropped once its present pace could not catch the leader in the time left.
    """
    sets, problem = rows.shape[0], dataclasses.replace(problem, tolerance=1000 * problem.tolerance)
    for left in reversed(range(iterations)):
        before, state = state.expectation.log_likelihood, step(state, rows, problem)
        merit = state.expectation.log_likelihood
        # A collapsed scale has a high likelihood and no meaning.
        collapses = state.estimate.pinned.sum(-1).view(-1, sets)
        best, winner = (
            merit.view(-1, sets).masked_fill(collapses > collapses.amin(0), -torch.inf).max(0)
        )
        behind = (merit + left * (merit - before)).view(-1, sets) < best
        state = state.replace(done=state.done | (behind.flatten() & (merit > before)))
        if state.done.all():
            break
    return state.estimate, winner * sets + torch.arange(sets, device=rows.device)


def expect(estimate: Estimate, rows: Rows, problem: Problem) -> Expectation:
    """The E-step: a row's precision is Gamma((df + D) / 2, (df + distance) / 2)."""
    normal = problem.tails == "normal"
    components = estimate.components(
        normal, torch.zeros_like(estimate.loc[..., :1]) if problem.regression else None
    )
    return expect_under(components, estimate, rows, problem)


def expect_under(
    components: Elliptical, estimate: Estimate, rows: Rows, problem: Problem
) -> Expectation:
    """That pass for given ``components``; ``estimate`` gives the log weights and the df."""
    normal, shape = problem.tails == "normal", estimate.df.shape
    dim, df, rows = (
        components.loc.shape[-1],
        estimate.df[..., None],
        rows.replace(dtype=torch.float64),
    )
    large = rows.size * shape[0] > FUSED_ROWS and not (normal or problem.regression)
    if (shape[1] > 1 or large) and fusable(rows, components):
        log_weights = estimate.log_weights + student_constant(estimate.df, dim)
        found = fused(rows, components, log_weights, df=estimate.df)
        assert found.tail_sums is not None and isinstance(found.statistics, Statistics)
        sums = tails.Sums.of_complete(rows.total(found.tail_sums), dim)
        return Expectation(rows.total(found.entropy), rows.reduce(found.statistics), sums)
    log_likelihood = df.new_zeros(shape[0])
    statistics = Statistics.zeros((shape[0], shape[1]), rows.shape[-1], components.diagonal, df)
    sums = tails.Sums.zeros(estimate.df, dim)
    for _, x, weights in rows.chunks(
        2 * components.work_cells(shape, rows.shape[-1], rows.missing)
    ):
        given = components.condition(x) if rows.missing else None
        if problem.regression:
            x = torch.cat(
                [x[..., :-1].expand(shape[0], -1, -1), residuals(estimate.loc[:, 0], x)[..., None]],
                -1,
            )
        if given is None:
            distances, observed = components.distances(x[..., -dim:]), dim
            scores = components.profile(distances, dim)
        else:
            distances, observed = given.distances, given.observed  # type: ignore[assignment]
            scores = components.profile(distances, observed) + given.log_det
        scores += (components.offset + estimate.log_weights)[..., None]
        each, responsibilities = _shared(scores)
        if weights is not None:
            each, responsibilities = each * weights, responsibilities * weights[:, None]
        precisions = torch.ones_like(distances) if normal else (df + observed) / (df + distances)
        if given is None:
            addition = Statistics.of(x, responsibilities * precisions, components.diagonal)
        else:
            addition = given.statistics(responsibilities, precisions)
        statistics, log_likelihood = statistics.merge(addition), log_likelihood + each.sum(-1)
        sums = sums.added(
            responsibilities, observed, distances / df if problem.tails == "learned" else None
        )
    return Expectation(rows.total(log_likelihood), rows.reduce(statistics), sums.map(rows.total))


def residuals(coefficients: Tensor, rows: Tensor) -> Tensor:
    """(S, N) for slopes and an intercept (S, P + 1), and rows (S, N, P + 1) that end in y."""
    return rows[..., -1] - linalg.apply(rows[..., :-1], coefficients[:, :-1]) - coefficients[:, -1:]


def slope_inverse(statistics: Statistics) -> Tensor:
    """A generalised inverse of the predictors' scatter, which passes over redundant columns."""
    scatter, mean = statistics.scatter[..., :-1, :-1], statistics.mean[..., :-1]
    square = linalg.diagonal(scatter)
    varies = square > 1e-26 * statistics.count[..., None] * mean.square()
    units = linalg.outer(torch.where(varies, square.rsqrt(), 0.0))
    return torch.linalg.pinv(scatter * units, rtol=1e-12, hermitian=True) * units


def _shared(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density (S, N) and responsibilities (S, K, N)."""
    if scores.shape[1] == 1:
        return scores[:, 0], scores.new_ones(()).expand_as(scores)
    top = scores.amax(1, keepdim=True)
    responsibilities = scores.sub_(top).clamp_(min=-200).exp_()
    mass = responsibilities.sum(1, keepdim=True)
    return (top + mass.log())[:, 0], responsibilities.div_(mass)


def _proposal(state: Ascent, problem: Problem) -> Estimate:
    old, statistics, sums = state.estimate, state.expectation.statistics, state.expectation.sums
    mass, loc, scatter = sums.mass.sum(-1), statistics.mean, statistics.scatter
    if problem.regression:
        slopes = linalg.apply(slope_inverse(statistics), scatter[..., :-1, -1])
        intercept = loc[..., -1:] - (slopes * loc[..., :-1]).sum(-1, keepdim=True)
        loc = old.loc + torch.cat([slopes, intercept], -1)
        scatter = scatter[..., -1:, -1:] - (slopes * scatter[..., :-1, -1]).sum(-1)[..., None, None]
    # Parameter expansion divides by the sum of precisions, but is not monotone at the floor.
    plain = old.pinned | (state.trust[:, None] == 0)
    size, df = 1 / torch.where(plain, mass, statistics.count).clamp(min=TINY), old.df
    if problem.tails == "learned":
        df, growth = tails.newton(
            df, sums, old.pinned | (problem.covariance == "tied"), state.trust[:, None]
        )
        size = size * growth
    scale = scatter * trailing(size, scatter.ndim)
    if problem.covariance == "tied":
        scale = (scatter.sum(1, True) / trailing(mass.sum(1, True), 4)).expand_as(scatter)
    elif problem.covariance == "spherical":
        scale = scale.mean(-1, keepdim=True).expand_as(scale)
    scale, pinned = _floored(scale, state.floor)
    log_weights = mass.log().log_softmax(-1)
    fresh = Estimate(log_weights, loc, scale, df, pinned)
    return fresh.where(
        mass > 1e-9 * mass.sum(-1, keepdim=True), old.replace(log_weights=log_weights)
    )


def _floored(scale: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The most likely scale that is at least diag(floor), and whether that bound is met."""
    if scale.ndim == 3 or scale.shape[-1] == 1:
        floor = trailing(floor, scale.ndim)
        return scale.maximum(floor), (scale <= floor).flatten(2).any(-1)
    pinned = torch.linalg.cholesky_ex(scale - torch.diag_embed(floor)).info > 0
    if linalg.may_look(scale) and not pinned.any():
        return scale, pinned
    units = linalg.outer(floor.sqrt())
    values, vectors = torch.linalg.eigh(scale / units)
    least = (1e-14 * values[..., -1:]).clamp(min=1)
    raised = (vectors * (least - values).clamp(min=0).unsqueeze(-2)) @ vectors.mT * units
    return torch.where(pinned[..., None, None], scale + raised, scale), pinned
