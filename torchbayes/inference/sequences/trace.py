"""One data set's sequences, as the search sees them."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.ops import assign, scoring
from torchbayes.backend.ops.chains import Sequences
from torchbayes.core.special import running_sum
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Summary
from torchbayes.families.gaussian.densities import Normals

#: Above so many numbers in all the states' deviations, a state sums only the rows that it has more
#: than this share of.
DENSE_CELLS, LEAST_SHARE = 2**17, 1e-6
#: The rows whose mean stands for each when states are proposed, if neighbours are alike at all.
WINDOW = 10
#: They are more where that leaves them less weight than this, so a mean spans a movement's phases.
WINDOW_WEIGHT = 5.0
#: They count as alike where some feature's lag-one correlation has so many standard errors.
ALIKE = 4.0
#: The rows on which k-means and the overlap of two states are worked out.
SAMPLE_ROWS = 1500
#: The share of the steps that show how alike neighbours are.
KEPT_STEPS = 0.75
#: However smooth the rows, each counts for this much.
LEAST_WEIGHT = 0.08


@dataclass(frozen=True)
class Trace:
    """Rows ``x`` (T, D) in their ``sequences``.

    Attributes:
        weights: (T,), which are 0 for a row that says nothing.
        points: (T, F), whose distances mean something.
        follows: (T - 1,), whether each row and the next both count, in one sequence.
    """

    x: Tensor
    weights: Tensor
    sequences: Sequences
    missing: bool
    points: Tensor
    follows: Tensor

    @classmethod
    def of(cls, x: Tensor, weights: Tensor, edges: Tensor, prior: Family) -> Trace:
        is_missing, rows = x.isnan(), x.double()
        seen = weights[:, None] * ~is_missing
        mean = (seen * rows.nan_to_num()).sum(0) / seen.sum(0)
        variance = (seen * (rows - mean).nan_to_num().square()).sum(0) / seen.sum(0)
        points = prior.features(rows[None], variance[None, None])[0][0]
        points = (points - points.nanmean(0)).nan_to_num()
        follows = torch.cat([weights[1:] * weights[:-1] > 0, is_missing.new_zeros(1)])
        follows = follows.index_fill(0, edges[1:] - 1, False)[:-1]
        sequences = Sequences(edges, torch.ones_like(weights, dtype=torch.bool))
        return cls(x, weights, sequences, bool(is_missing.any()), points, follows)

    def scores(self, components: Components, weight: Tensor) -> Tensor:
        """The rows' log densities (T, K) times their weights, up to a constant for each row."""
        flat = self.weights.new_zeros(1, components.locations().shape[1])
        if isinstance(components, Normals) and not self.missing:
            tempered = Normals(
                components.loc, components.whiten * weight.sqrt(), components.offset * weight
            )
            shares = assign.responsibilities(self.x[None], tempered, flat, False)[0]
            scores = shares.clamp_(min=torch.finfo(shares.dtype).tiny).log_().mT
        else:
            scores = weight * scoring.all_scores(self.x[None], components, flat, self.missing)[0].mT
        return torch.mul(scores, self.weights[:, None], out=flat.new_empty(scores.shape))

    def statistics(self, prior: Family, shares: Tensor, components: Components) -> Summary:
        """(1, K), under ``shares`` (T, K). The states' ``components`` fill any missing cells."""
        x, width = self.x[None], shares.shape[1]
        if self.missing:
            return components.observe(x.double()).summarise((shares.mT * self.weights)[None])
        if x.numel() * width <= DENSE_CELLS:
            return prior.summarise(x.double(), (shares.mT * self.weights)[None])
        rows, states = (shares > LEAST_SHARE).nonzero().unbind(1)
        pairs = Rows.of(x.index_select(1, rows), (shares[rows, states] * self.weights[rows])[None])
        return assign.label_statistics(pairs, states[None], width, prior, components.locations())

    def correlations(self, values: Tensor) -> Tensor:
        """The lag-one correlation (F,) of each column of centred ``values`` (T, F)."""
        pairs = self.follows.double()
        squares = pairs @ (values[1:].square() + values[:-1].square()) / 2
        return pairs @ (values[1:] * values[:-1]) / squares.clamp(min=1e-300)

    @functools.cached_property
    def row_weight(self) -> Tensor:
        """A row's share of an independent one, (1 - r) / (1 + r), for the lag-one correlation r.

        Squared steps over two rows are 1 + r times those over one. The largest are left out, since
        those are the changes of state.
        """
        points = self.points[: 64 * SAMPLE_ROWS]
        is_run = (self.follows[1:] & self.follows[:-1])[: len(points) - 2]
        if is_run.sum() < 2 * WINDOW:
            return points.new_ones(())
        firsts = is_run.nonzero()[:: max(int(is_run.sum()) // (4 * SAMPLE_ROWS), 1), 0]
        steps = torch.stack([points[firsts + lag] - points[firsts] for lag in (1, 2)]).square()
        steps = steps / steps[0].mean(0).clamp(min=1e-300)
        lengths = steps.sum(2).sort(1).values
        is_discrete = lengths[0, len(firsts) // 4] == 0  # then any step is among the largest
        one, two = lengths[:, : None if is_discrete else int(KEPT_STEPS * len(firsts))].sum(1)
        correlation = (two / one.clamp(min=1e-300) - 1).clamp(0, 1)
        return ((1 - correlation) / (1 + correlation)).clamp(min=LEAST_WEIGHT)

    def smoothed_points(self) -> Tensor:
        """(T, F): each point's mean with its neighbours, or itself if the order says nothing."""
        if self.correlations(self.points).max() * self.follows.sum().sqrt() < ALIKE:
            return self.points
        return moving_means(
            self.points, self.weights, max(WINDOW, int(WINDOW_WEIGHT / self.row_weight))
        )


def moving_means(values: Tensor, weights: Tensor, window: int) -> Tensor:
    """Of ``values`` (T, F), about each row."""
    weighted = torch.cat([values * weights[:, None], weights[:, None]], 1)
    sums = running_sum(torch.nn.functional.pad(weighted.mT, (window // 2 + 1, (window - 1) // 2)))
    sums = (sums[:, window:] - sums[:, :-window]).mT
    return sums[:, :-1] / sums[:, -1:].clamp(min=1e-9)
