"""Low-rank components with a class for each: their statistics, densities and temperature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.ops.nearest import sketch_by_label
from torchbayes.core import linalg
from torchbayes.core.records import Record
from torchbayes.core.special import TINY
from torchbayes.families import NormalLowRank, defaults
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch

#: The shared covariance is worth so many rows for each feature to a class. On embeddings, a tenth
#: of that lost a hundredth of the accuracy, and five times as much changed nothing.
POOLING = 1.5
#: Novelty gains from each class's own shape, so there it is worth this much.
NOVELTY_POOLING = 0.5
#: The least variance of a column, as a share of the median column's, times the rows seen.
QUIET_ROWS = 1.0
#: The temperatures that are compared, from 1/2 to 128.
TEMPERATURES = tuple(2 ** (step / 8 - 1) for step in range(65))
#: Until held-out rows say otherwise, the temperature is the root of the number of features times
#: this, which suited embeddings of 128 to 512. Halving or doubling it costs so many nats.
FIRST_TEMPERATURE = 0.45
DOUBLING_COST = 4.0
#: The log probability of a class that has had no rows. It is finite, so that losses are.
UNSEEN = -1e4


@dataclass(eq=False)
class ClassStatistics(Record):
    """Each class's ``sketch`` (C,) and the ``scatter`` (D, D) within all of them.

    Both are of the rows as they come. So they merge in any order, and are whitened only when the
    densities are built.
    """

    sketch: Sketch
    scatter: Tensor

    def add_(self, x: Tensor, labels: Tensor) -> None:
        """Take in rows (N, D) of these classes (N,), in place."""
        classes, places = labels.unique(return_inverse=True)
        earlier = self.sketch[classes]
        ones = torch.ones_like(x[:, 0])
        added = sketch_by_label(x, places, ones, len(classes), earlier.factor.shape[-2])
        weights = earlier.count * added.count / (earlier.count + added.count)
        shifts = weights.sqrt()[:, None] * (added.mean - earlier.mean)
        deviations = torch.cat([x - added.mean[places], shifts])
        merged = earlier.plus(added)
        self.scatter.addmm_(deviations.mT, deviations)
        self.sketch.map(lambda whole, part: whole.index_copy_(0, classes, part), merged)

    def fade_(self, factor: float) -> None:
        self.scatter.mul_(factor)
        self.sketch.count.mul_(factor)
        self.sketch.rest.mul_(factor)
        self.sketch.factor.mul_(factor**0.5)


class Whitened(NamedTuple):
    """The ``prior`` (1, 1) that some classes teach, and their ``statistics`` (1, C) under it."""

    prior: NormalLowRank
    statistics: Sketch

    def densities(self, pooling: float) -> LowRankStudents:
        """Each class's predictive, with the shared covariance worth ``pooling`` rows a feature."""
        return self.pooled(pooling).posterior(self.statistics).predictive()

    def pooled(self, pooling: float) -> NormalLowRank:
        dim = self.prior.origin.shape[-1]
        rows = torch.full_like(self.prior.kappa, pooling * dim + 2)
        return self.prior.replace(ridge=rows, df=rows + (dim - 1))


def whitened(statistics: ClassStatistics) -> Whitened:
    sketch, scatter = statistics.sketch, statistics.scatter
    count = sketch.count
    n_rows = count.sum()
    origin = count @ sketch.mean / n_rows
    between = count @ (sketch.mean - origin).square() / n_rows
    freedom = (n_rows - count.clamp(max=1).sum()).clamp(min=1)
    variances = linalg.diagonal(scatter) / freedom
    # Until some class has two rows, only the gaps between classes show a scale.
    typical = torch.stack(
        [variances.median(), variances.mean(), between.mean(), origin.new_ones(())]
    )
    typical = typical[(typical > 1e-12 * between.mean()).int().argmax()]
    is_quiet = variances < 1e-12 * (between + typical)
    floor = torch.where(is_quiet, QUIET_ROWS * typical / freedom.sqrt(), 1e-6 * variances)

    prior = defaults.wide_prior(1, len(origin), sketch.factor.shape[-2], origin.device)
    prior = prior.replace(origin=origin[None, None], floor=floor[None, None])
    prior = shared.with_scatter(prior, scatter[None], freedom[None])
    whiten = prior.whiten[0, 0]
    mean = prior.whitened(sketch.mean[None])[0]
    factor = (sketch.factor.flatten(0, 1) @ whiten.mT).view_as(sketch.factor)
    # What the factors leave out is known in total, and is shared out as it was before whitening.
    left_out = (((whiten @ scatter) * whiten).sum() - factor.square().sum()).clamp(min=0)
    rest = left_out * sketch.rest / sketch.rest.sum().clamp(min=TINY)
    spread = count @ mean.square().mean(-1) / n_rows
    prior = prior.replace(kappa=1 / spread.clamp(min=1)[None, None])
    return Whitened(prior, Sketch(count.clone(), mean, factor, rest)[None])


def background(statistics: ClassStatistics) -> LowRankStudents:
    """One density (1, 1) over the rows of all the classes."""
    sketch = statistics.sketch
    count = sketch.count.sum()[None]
    mean = (sketch.count @ sketch.mean / count)[None]
    shifts = sketch.count.sqrt()[:, None] * (sketch.mean - mean)
    whole = Sketch(count, mean, torch.zeros_like(mean)[None], count)
    return whitened(ClassStatistics(whole, statistics.scatter + shifts.mT @ shifts)).densities(
        POOLING
    )


def logits(scores: Tensor, count: Tensor, temperature: Tensor) -> Tensor:
    """Log probabilities (..., C), from the classes' log densities and their numbers of rows."""
    is_seen = count > 0
    tempered = scores / temperature + count.clamp(min=TINY).log()
    return tempered.masked_fill(~is_seen, -torch.inf).log_softmax(-1).masked_fill(~is_seen, UNSEEN)


def held_out_losses(scores: Tensor, count: Tensor, labels: Tensor) -> Tensor:
    """The summed log loss of rows with ``scores`` (N, C), at each of the ``TEMPERATURES``."""
    each = logits(scores, count, scores.new_tensor(TEMPERATURES)[:, None, None])
    return -each[:, torch.arange(len(labels), device=labels.device), labels].sum(1)


def best_temperature(losses: Tensor, dim: int) -> Tensor:
    temperatures = losses.new_tensor(TEMPERATURES)
    first = max(FIRST_TEMPERATURE * dim**0.5, 1.0)
    return temperatures[(losses + DOUBLING_COST * (temperatures / first).log2().square()).argmin()]
