"""From a score to a p-value, by the quantiles of the scores of rows that a fit did not see.

Of n such scores, the k-th highest has the p-value k / (n + 1), as in conformal prediction. Minus
its logarithm is the novelty, which is interpolated between quantiles. Beyond the highest score it
follows a generalised Pareto tail, which is heavier than most real ones, and so errs towards calm.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchbayes.core import constants
from torchbayes.core.records import Record
from torchbayes.core.selection import ascending
from torchbayes.core.special import TINY, running_sum

#: The novelty at each quantile, as a share of that of the highest score.
LEVELS = tuple((step / 32) ** 1.5 for step in range(33))
#: The tail's scale is the slope between these two quantiles. A few outliers do not move it.
SLOPE_BETWEEN = (12, 28)
#: That scale is at least a nat, which is what a normal in one dimension has.
LEAST_SCALE = 1.0
TAIL_SHAPE = 0.5
#: Higher scores count as this, so that nothing overflows in float32.
HIGHEST_SCORE = 1e37
#: A stream's quantiles follow about so many of its latest rows.
MEMORY = 4096
#: A score counts by this power of the share of today's rows that the model had when it gave it.
AGEING = 4
Count = TypeVar("Count", Tensor, float)


@dataclass(eq=False)
class Calibration(Record):
    """The ``quantiles`` (S, Q) of the scores of ``n_rows`` (S,) held-out rows."""

    quantiles: Tensor
    n_rows: Tensor

    @classmethod
    def empty(cls, sets: int, like: Tensor) -> Calibration:
        quantiles = like.new_zeros(sets, len(LEVELS), dtype=torch.float64)
        return cls(quantiles, quantiles.new_zeros(sets))

    @classmethod
    def of(cls, scores: Tensor, weights: Tensor) -> Calibration:
        """From ``scores`` (S, N), each of which counts by its weight."""
        ordered, order = ascending(_harmless(scores, weights))
        masses = _whole(weights).gather(1, order)
        return cls._at(ordered, _above(masses), masses.sum(1))

    def updated(self, scores: Tensor, weights: Tensor, kept: Tensor | float) -> Calibration:
        """With further scores (S, N), and the share ``kept`` (S,) of the earlier ones' weight."""
        scores, weights = _harmless(scores, weights), _whole(weights)
        n_earlier = (kept * self.n_rows).clamp(max=MEMORY)
        quantiles = self.quantiles.where(self.n_rows[:, None] > 0, scores.amin(1, keepdim=True))
        ordered, order = ascending(torch.cat([quantiles, scores], 1))
        masses = torch.nn.functional.pad(weights, (len(LEVELS), 0)).gather(1, order)
        earlier = ((self.n_rows[:, None] + 1) / self.curve()(ordered).exp() - 0.5).clamp(min=0)
        share = (n_earlier / self.n_rows.clamp(min=TINY))[:, None]
        return self._at(ordered, _above(masses) + share * earlier, n_earlier + masses.sum(1))

    def curve(self) -> Curve:
        quantiles, levels = self.quantiles, _levels(self.n_rows)
        low, high = SLOPE_BETWEEN
        gaps = quantiles[:, high, None] - quantiles[:, low, None]
        scale = gaps / (levels[:, high, None] - levels[:, low, None] + TINY)
        between = levels.diff() / quantiles.diff().clamp(min=1e-30)
        slopes = torch.cat([between, 1 / scale.clamp(min=LEAST_SCALE)], 1)
        return Curve(quantiles, levels, slopes)

    @classmethod
    def _at(cls, ordered: Tensor, above: Tensor, n_rows: Tensor) -> Calibration:
        """From rising scores (S, M), and the weight ``above`` each, with half of its own."""
        wanted, total = _levels(n_rows), n_rows[:, None] + 1
        upper = torch.searchsorted(-above, 0.5 - total / wanted.exp())
        upper = upper.clamp(max=ordered.shape[1] - 1)
        lower = (upper - 1).clamp(min=0)
        start, end = ((total / (above.gather(1, side) + 0.5)).log() for side in (lower, upper))
        part = ((wanted - start) / (end - start + TINY)).clamp(0, 1)
        return cls(torch.lerp(ordered.gather(1, lower), ordered.gather(1, upper), part), n_rows)


@dataclass(eq=False)
class Curve(Record):
    """The novelty is ``levels`` at the scores ``starts``, and rises by ``slopes``; all (..., Q)."""

    starts: Tensor
    levels: Tensor
    slopes: Tensor

    def __call__(self, scores: Tensor) -> Tensor:
        return novelty(scores, self.starts, self.levels, self.slopes)


def novelty(scores: Tensor, starts: Tensor, levels: Tensor, slopes: Tensor) -> Tensor:
    """A :class:`Curve` at ``scores`` (..., N), in operations that every runtime has."""
    scores = scores.clamp(-HIGHEST_SCORE, HIGHEST_SCORE)
    piece = (scores.unsqueeze(-1) > starts[..., None, 1:]).sum(-1)
    start, level, slope = (values.gather(-1, piece) for values in (starts, levels, slopes))
    rise = (scores - start).relu() * slope
    is_tail = piece == starts.shape[-1] - 1
    return level + torch.where(is_tail, torch.log1p(TAIL_SHAPE * rise) / TAIL_SHAPE, rise)


def kept_share(before: Count, after: Count, decay: float = 1.0) -> Count:
    """What is left of earlier scores' weight once a model has gone from so many rows to so many."""
    if decay == 1:
        return (before / (after + TINY)) ** AGEING
    return ((1 - decay**before) / (1 - decay**after + TINY)) ** AGEING * decay ** (after - before)


def _levels(n_rows: Tensor) -> Tensor:
    return n_rows.log1p()[:, None] * constants.listed(LEVELS, n_rows)


def _harmless(scores: Tensor, weights: Tensor) -> Tensor:
    """Finite scores, of which those without weight are the lowest."""
    scores = scores.double().nan_to_num(HIGHEST_SCORE).clamp(-HIGHEST_SCORE, HIGHEST_SCORE)
    is_padding = weights == 0
    lowest = scores.masked_fill(is_padding, HIGHEST_SCORE).amin(1, keepdim=True)
    return torch.where(is_padding, lowest.minimum(scores.amax(1, keepdim=True)), scores)


def _whole(weights: Tensor) -> Tensor:
    """A row is a whole observation of a score, however small all the weights are."""
    return weights / weights.amax(1, keepdim=True).clamp(TINY, 1)


def _above(masses: Tensor) -> Tensor:
    return masses.sum(1, keepdim=True) - running_sum(masses) + masses / 2
