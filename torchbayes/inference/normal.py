"""One normal distribution: a closed form for complete rows, and EM where cells are missing.

With the scatter C of n rows, its covariance is (1 - shrinkage) C / n + diag(ridge).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Generator, Tensor

from torchbayes.core import linalg, ranks
from torchbayes.core.records import Record
from torchbayes.core.special import LOG_2PI, TINY
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows, spans
from torchbayes.families import Statistics
from torchbayes.families.gaussian import shrinkage as shrinking
from torchbayes.families.gaussian.densities import Normals, elliptical
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.novelty.scores import Score
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import require_room
from torchbayes.inference.student import em
from torchbayes.inference.student.expectation import precisions
from torchbayes.inference.student.first_estimates import FLOOR

#: EM stops once the log-likelihood changes by fewer nats a row.
TOLERANCE = 1e-11
#: A normal column's squared range is about so many times its variance. One that is seldom active
#: has far more, and its rows understate how it may vary.
RANGE_RATIO = 30.0
#: That excess counts as if so many rows had shown it.
RANGE_ROWS = 40.0
#: Rows whose products are summed in their own precision.
SUMMED_ROWS = 2048


@dataclass(eq=False)
class Normal(Record):
    """The ``statistics`` (B,) of all rows, and what is added to their covariance.

    Attributes:
        low: (B, D), each column's least value, and ``high`` its greatest.
        shrinkage: (B,).
        ridge: (B, D).
    """

    statistics: Statistics
    low: Tensor
    high: Tensor
    shrinkage: Tensor
    ridge: Tensor

    def covariance(self) -> Tensor:
        share = (1 - self.shrinkage) / self.statistics.count.clamp(min=TINY)
        covariance = self.statistics.scatter * share[:, None, None]
        linalg.diagonal(covariance).add_(self.ridge)
        return covariance

    def mixture(self) -> Mixture:
        whiten = linalg.whitener(self.covariance())[:, None]
        components = Normals(*elliptical(self.statistics.mean[:, None], whiten))
        return Mixture(components, torch.zeros_like(components.offset))

    def log_likelihood(self, density: Mixture) -> Tensor:
        """Of the rows (B,) behind the statistics, if they were complete."""
        components = density.components
        assert isinstance(components, Normals)
        whiten, count = components.whiten[:, 0], self.statistics.count
        dim = whiten.shape[-1]
        # The trace of W C W' follows from the ridge, since W whitens the whole covariance.
        precisions = torch.linalg.vector_norm(whiten, dim=1).square()
        kept = (dim - (self.ridge * precisions).sum(1)) / (1 - self.shrinkage)
        alone = (linalg.diagonal(self.statistics.scatter) * precisions).sum(1) / count
        squares = torch.where(self.shrinkage < 1 - 1e-6, kept, alone)
        return count * (components.offset[:, 0] - (squares + dim * LOG_2PI) / 2)

    def left_out(self, distances: Tensor, weights: Tensor) -> Tensor:
        """The squared distances (B, N) that fitted rows would have, had each been left out.

        That is Sherman and Morrison's formula, with the ridge taken as fixed.
        """
        others = (self.statistics.count[:, None] / weights.clamp(TINY, 1) - 1).clamp(min=1e-6)
        leverage = (1 - self.shrinkage[:, None]) * distances / others
        return (1 + 1 / others) * distances / (1 - leverage).clamp(min=1e-12)


class NormalFit(Fit, total=False):
    normal: Normal
    log_likelihood: Tensor
    iterations: int


class NormalState(TypedDict):
    normal: Normal
    log_likelihood: Tensor
    converged: Tensor
    iterations: int


class FitNormal(Algorithm[NormalState]):
    """The normal of the data's rows, and of those behind an ``earlier`` one."""

    random = False

    def __init__(self, data: Data, shrinkage: float | str, earlier: Normal | None = None) -> None:
        super().__init__(data)
        self.shrinkage = shrinkage
        self.earlier = earlier
        # Without shrinkage the smallest variances count in full, and need every digit.
        self.rows = data.rows if shrinkage else data.rows.replace(dtype=torch.float64)

    def can_continue(self, state: object) -> bool:
        return isinstance(state, dict) and "normal" in state

    def start(self, generator: Generator | None) -> NormalState:
        require_room(self.data, 1, False)
        low, high = _extremes(self.rows)
        if self.earlier is not None:
            low, high = low.minimum(self.earlier.low), high.maximum(self.earlier.high)
        if not self.rows.missing:
            normal = self._estimate(_summarise(self.rows), low, high)
        elif self.earlier is not None:
            normal = self.earlier.replace(low=low, high=high)
        else:
            columns, count = self.data.column_statistics(True), self.data.total_weights
            scatter = torch.diag_embed(columns.variance * count[:, None])
            normal = self._estimate(Statistics(count, columns.centre, scatter), low, high)
        unknown = torch.full_like(normal.shrinkage, -torch.inf)
        return {
            "normal": normal,
            "log_likelihood": unknown,
            "converged": unknown > 0,
            "iterations": 0,
        }

    def step(
        self, state: NormalState, generator: Generator | None
    ) -> tuple[NormalState, Monitored]:
        normal, density = state["normal"], state["normal"].mixture()
        if self.rows.missing:
            assert isinstance(density.components, Normals)
            found = precisions(self.rows, density.components, density.log_weights, None)
            statistics, log_likelihood = found.statistics[:, 0], found.log_likelihood
            change = (log_likelihood - state["log_likelihood"]).abs()
            converged = state["converged"] | (change <= TOLERANCE * statistics.count)
            better = self._estimate(statistics, normal.low, normal.high)
            is_ended = converged & (state["iterations"] > 0)
            normal = normal.where(is_ended, better)
        else:
            log_likelihood = normal.log_likelihood(density)
            converged = torch.ones_like(state["converged"])
            self.data.cache["density"] = density
        state = NormalState(
            normal=normal,
            log_likelihood=log_likelihood,
            converged=converged,
            iterations=state["iterations"] + 1,
        )
        return state, {"log_likelihood": self.data.shaped(log_likelihood)}

    def done(self, state: NormalState) -> bool:
        if not (self.rows.missing and state["iterations"]):
            return state["iterations"] > 0
        return state["iterations"] >= em.ITERATIONS or bool(state["converged"].all())

    def converged(self, state: NormalState) -> Tensor:
        return state["converged"]

    def finish(self, state: NormalState, generator: Generator | None) -> NormalFit:
        normal, notes = state["normal"], []
        if not self.shrinkage and (is_singular := normal.ridge.any(1)).any():
            notes.append(
                f"The likelihood has no maximum{self.data.naming(is_singular)}: a constant or "
                "copied column, or too few rows let a scale shrink without end, so it was held at "
                'a small floor. Use shrinkage="auto", remove such columns, or add rows.'
            )
        if not state["converged"].all():
            where = self.data.naming(~state["converged"])
            notes.append(f"EM had not converged after {em.ITERATIONS:,} iterations{where}.")
        return {**state, "notes": notes}  # type: ignore[typeddict-item]

    def _estimate(self, statistics: Statistics, low: Tensor, high: Tensor) -> Normal:
        if self.earlier is not None:
            statistics = self.earlier.statistics.merge(statistics)
        count, scatter = statistics.count, statistics.scatter
        squares = linalg.diagonal(scatter) * (high > low)
        variances = shrinking.moderated_variances(squares, count - 1, statistics.mean)
        if not self.shrinkage:
            floor = FLOOR * variances
            above = scatter / count[:, None, None] - torch.diag_embed(floor)
            is_singular = torch.linalg.cholesky_ex(above).info > 0
            return Normal(
                statistics, low, high, torch.zeros_like(count), floor * is_singular[:, None]
            )
        if isinstance(self.shrinkage, str):
            weight = shrinking.oracle_weight(scatter, (count - 1).clamp(min=0))
        else:
            weight = torch.full_like(count, self.shrinkage)
        excess = ((high - low).square() / RANGE_RATIO - variances).clamp(min=0)
        ridge = (
            weight[:, None] * variances + (RANGE_ROWS / count).minimum(2 * weight)[:, None] * excess
        )
        return Normal(statistics, low, high, weight, ridge)


def left_out_scores(normal: Normal, score: Score, rows: Rows) -> tuple[Tensor, Tensor]:
    """The scores (B, n) that a sample of the fitted ``rows`` would get as new ones, and weights."""
    x, weights = rows.sample(SUMMED_ROWS).whole()
    distances = score.of_held_out(x, rows.missing)
    weights = torch.ones_like(distances) if weights is None else weights
    return normal.left_out(distances, weights), weights


def _summarise(rows: Rows) -> Statistics:
    sets, _, dim = rows.shape
    total = None
    for _, block, block_weights in rows.blocks():
        for part in spans(block.shape[1], SUMMED_ROWS):
            x = block[:, part]
            weights = x.new_ones(x.shape[:2]) if block_weights is None else block_weights[:, part]
            count = weights.sum(1, dtype=torch.float64)
            shares = (weights / count.clamp(min=TINY)[:, None]).to(x.dtype)[:, None]
            # About the first row, a constant column has no deviations at all.
            deviations = x - x[:, :1]
            shift = shares @ deviations
            deviations.sub_(shift)
            if block_weights is not None:
                deviations.mul_(weights.sqrt().to(x.dtype)[..., None])
            mean = x[:, 0].double() + shift[:, 0]
            added = Statistics(count, mean, (deviations.mT @ deviations).double())
            total = added if total is None else total.merge(added)
    if total is None:
        total = Statistics.zeros((sets,), dim, False, torch.empty(0, device=rows.device))
    return rows.reduce(total)


def _extremes(rows: Rows) -> tuple[Tensor, Tensor]:
    """Each column's least and greatest value (B, D). Padding holds copies of rows that count."""
    sets, _, dim = rows.shape
    low = torch.full((sets, dim), torch.inf, dtype=torch.float64, device=rows.device)
    high = -low
    for _, x, weights in rows.blocks():
        has_rows = True if weights is None else weights.any(1, keepdim=True)
        least = (x.nan_to_num(torch.inf) if rows.missing else x).amin(1)
        most = (x.nan_to_num(-torch.inf) if rows.missing else x).amax(1)
        low = torch.where((least < low) & has_rows, least, low)
        high = torch.where((most > high) & has_rows, most, high)
    if rows.sharded:
        return ranks.gather(low).amin(0), ranks.gather(high).amax(0)
    return low, high
