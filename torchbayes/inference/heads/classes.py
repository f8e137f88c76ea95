"""From the classes' cells to their densities, and from those to calibrated probabilities.

Nothing is trusted beyond the rows behind it. With one row for each class, the shared covariance is
diagonal and the head is the nearest mean. Correlations, a class's own directions and further
components come in as rows do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants, linalg, ragged
from torchbayes.core.records import Record
from torchbayes.core.special import TINY
from torchbayes.families import NormalLowRank, defaults
from torchbayes.families.gaussian.shrinkage import oracle_weight
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.shared import CAUTION
from torchbayes.families.low_rank.sketch import Sketch, leading_by_label
from torchbayes.inference.heads import class_cells
from torchbayes.inference.heads.class_cells import ClassCells
from torchbayes.inference.predictive import Mixture

#: The forms that held-out rows choose among, by the rows in a component: from one for each class.
#: In the first form all classes have the shared covariance, which is that within the third's.
ROWS_EACH = (math.inf, math.inf, 48.0, 10.0)
TIED, MIDDLE = 0, 2
#: Until they have spoken, each form costs so many nats, among narrow rows and among wide ones.
#: Narrow classes soon have the rows for their own shapes.
FORM_COSTS = ((math.inf, 4.0, 2.0, 0.0), (2.0, 1.0, 0.0, 4.0))
#: The shared covariance is worth so many rows a feature to a component, narrow and wide.
POOLING = (0.5, 1.0)
#: So many make it all but the only one.
TIED_POOLING = 100.0
#: A wide component's mean is drawn this far towards its class's, which has more rows behind it.
CLASS_PULL = 0.2
#: The temperatures that are compared, from 1/2 to 128.
TEMPERATURES = tuple(2 ** (step / 6 - 1) for step in range(49))
#: Until held-out rows say otherwise, the temperature is the root of the number of features times
#: this, which suited embeddings of 128 to 512. Halving or doubling it costs so many nats.
#: The tied form starts from 1.
FIRST_TEMPERATURE = 0.45
DOUBLING_COST = 12.0
#: The bins for the gaps between a held-out row's scores, evenly spaced in log(1 + gap).
GAP_STEP, GAP_BINS = 0.02, 400
#: The log probability of a class that has had no rows. It is finite, so that losses are.
UNSEEN = -1e4


@dataclass(eq=False)
class ClassStatistics(Record):
    """The ``cells`` (C, M), and the ``scatter`` (D, D) within all of them."""

    cells: ClassCells
    scatter: Tensor

    def scales(self, more: ClassCells | None = None) -> Tensor:
        """One over each column's spread (D,) among these rows and any ``more`` (n,)."""
        count, mean = self.cells.count.flatten(), self.cells.mean.flatten(0, 1)
        places = count.nonzero()[:: max(len(count) // 1024, 1), 0]
        share = count[places].sum() / count.sum().clamp(min=TINY)
        count, mean = count[places], mean[places]
        if more is not None:
            count, mean = torch.cat([count, more.count]), torch.cat([mean, more.mean])
        squares = (
            share * linalg.diagonal(self.scatter)
            + count @ (mean - count @ mean / count.sum()).square()
        )
        variances = squares / count.sum()
        is_varying = variances > 1e-24 * mean[0].square() + TINY
        return torch.where(is_varying, variances.rsqrt(), 0.0)

    def without_rows(self) -> ClassStatistics:
        """With every cell that would give its rows away joined to others of its class."""
        cells, width = self.cells, self.cells.count.shape[1]
        is_small = cells.count.square() < class_cells.FEWEST_ROWS * cells.squares
        if not (is_small.any(1) & (cells.count.count_nonzero(1) > 1)).any():
            return self
        most = torch.full_like(cells.count[:, 0], width)
        labels = class_cells.ward_labels(cells, self.scales(), most, class_cells.FEWEST_ROWS)
        joined, deviations = cells.joined(labels, width)
        return ClassStatistics(joined, self.scatter.addmm(deviations.mT, deviations))


class Form(NamedTuple):
    """J components of the classes.

    Attributes:
        density: (1, J), weighted by their rows.
        components: (1, J), the same without the cost of the doubt about their means. That is alike
            for any row, and would put a class of few rows far behind.
        places: (C, most), each class's components; J fills up.
        log_shares: (C, most), of the class's rows.
    """

    density: Mixture
    components: LowRankStudents
    places: Tensor
    log_shares: Tensor

    def scores(self, rows: Tensor) -> Tensor:
        """(N, J) in float64, a chunk of the rows (N, D) at a time."""
        mixture = Mixture(self.components, torch.zeros_like(self.components.df))
        return mixture.by_row(rows[None].double(), False, lambda scores: scores.mT)[0]


class Densities:
    """What the statistics give. Only the share ``evidence`` of their rows counts as such."""

    def __init__(self, statistics: ClassStatistics, evidence: Tensor, most: int, rank: int) -> None:
        saved = statistics.without_rows()  # so that a loaded head gives the same answers
        self.cells, self.scales = saved.cells.faded(evidence), saved.scales()
        self.count, self.means = self.cells.pooled()
        self.most, self.rank = most, rank
        self.is_wide = self.cells.scatter is None
        self._forms: dict[int, Form] = {}
        #: A high quantile of held-out rows' novelty scores, once there are any.
        self.usual_score: Tensor | None = None

        labels = self._middle = self._labels(ROWS_EACH[MIDDLE])
        components, deviations = self.cells.joined(labels, int(labels.max()) + 1)
        scatter = (saved.scatter * evidence).addmm_(deviations.mT, deviations)
        # Rows of small weights are still whole rows.
        n_rows = self.count.sum().maximum(
            evidence * self.count.sum().square() / self.cells.squares.sum()
        )
        scatter = scatter * (n_rows / self.count.sum())
        freedom = (n_rows - components.count.count_nonzero()).relu()
        variances = class_cells.variances(
            components, linalg.diagonal(scatter) * (self.count.sum() / n_rows), freedom, n_rows
        )
        weight = (CAUTION * oracle_weight(scatter[None], freedom[None])).clamp(max=1)
        covariance = scatter * ((1 - weight) / freedom.clamp(min=1))
        diagonal = linalg.diagonal(covariance)
        diagonal.copy_(variances.maximum(diagonal + weight * variances))

        origin, dim = self.count @ self.means / self.count.sum(), len(variances)
        prior = defaults.wide_prior(1, dim, rank, origin.device)
        self.prior = prior.replace(
            origin=origin[None, None], whiten=linalg.whitener(covariance)[None, None]
        )
        self.is_live = self.cells.count > 0
        self.owners = self.is_live.nonzero()[:, 0]
        self.z = self.prior.whitened(self.cells.mean[self.is_live][None])

    def form(self, index: int) -> Form:
        if index not in self._forms:
            self._forms[index] = self._form(index)
        return self._forms[index]

    def pooled(self, rows_each_feature: float) -> NormalLowRank:
        """The prior, with the shared covariance worth so many rows for each feature."""
        dim = self.z.shape[2]
        rows = torch.full_like(self.prior.kappa, rows_each_feature * dim + 2)
        return self.prior.replace(ridge=rows, df=rows + (dim - 1))

    def carried(self) -> NormalLowRank:
        """That prior for new classes, which lie as far apart as these."""
        spread = (
            self.count
            @ self.prior.whitened(self.means[None])[0].square().mean(1)
            / self.count.sum()
        )
        return self.pooled(TIED_POOLING).replace(kappa=1 / spread.clamp(min=1)[None, None])

    def _labels(self, rows_each: float) -> Tensor:
        most = (self.count / rows_each).floor().clamp(1, self.most)
        if not (most > 1).any():
            return torch.zeros_like(self.cells.count, dtype=torch.int64)
        return class_cells.ward_labels(self.cells, self.scales, most)

    def _form(self, index: int) -> Form:
        labels = self._middle if index == MIDDLE else self._labels(ROWS_EACH[index])
        dim, is_tied = self.z.shape[2], index == TIED
        sizes = ragged.sums(self.cells.count, labels, int(labels.max()) + 1)
        is_used = sizes > 0
        count, masses = sizes[is_used][None], self.cells.count[self.is_live][None]
        places = (
            (is_used.flatten().cumsum(0) - 1).view_as(sizes).masked_fill(~is_used, count.shape[1])
        )
        slots, width = places.gather(1, labels)[self.is_live][None], count.shape[1]
        mean = ragged.means(self.z, masses, slots, width)
        deviations = (self.z - ragged.taken(mean, slots)) * masses.sqrt()[..., None]
        if self.cells.scatter is None:
            rank = 1 if is_tied else min(self.rank, int(slots[0].bincount().max()))
            factor = leading_by_label(deviations[0], slots[0], width, rank)[None]
            rest = ((count - 1) * dim - factor.square().sum((2, 3))).relu()
            of_class = ragged.means(self.z, masses, self.owners[None], len(sizes))
            mean = mean.lerp(of_class[:, is_used.nonzero()[:, 0]], CLASS_PULL)
        else:
            whiten = self.prior.whiten[0, 0]
            each = whiten @ self.cells.scatter[self.is_live] @ whiten.mT + linalg.outer(
                deviations[0]
            )
            values, vectors = linalg.eigh(ragged.sums(each[None], slots, width))
            factor = (vectors * values.relu().sqrt()[:, :, None]).mT[:, :, -self.rank :]
            rest = values[..., : -self.rank].relu().sum(2)
        prior = self.pooled(TIED_POOLING if is_tied else POOLING[self.is_wide]).replace(
            kappa=torch.full_like(self.prior.kappa, 1e-9)
        )
        rows = count.clamp(min=1)
        parts = prior.posterior(Sketch(rows, mean, factor, rest)).predictive()
        components = parts.replace(offset=parts.offset + dim / 2 * (1 / rows).log1p())
        log_shares = (sizes / self.count.clamp(min=TINY)[:, None]).log().clamp(min=-1e30)
        return Form(Mixture(parts, (count / count.sum()).log()), components, places, log_shares)


def logits(scores: Tensor, places: Tensor, log_weights: Tensor, is_seen: Tensor) -> Tensor:
    """Log probabilities (..., C), from tempered ``scores`` (..., J) and a form's weights."""
    padded = torch.cat([scores, scores[..., :1]], -1)
    each = padded.index_select(-1, places.flatten()).unflatten(-1, places.shape) + log_weights
    top = each.amax(-1, keepdim=True).detach()
    pooled = top.squeeze(-1) + (each - top).exp().sum(-1).log()
    return torch.where(is_seen, pooled.log_softmax(-1), UNSEEN)


def log_weights(form: Form, count: Tensor, balanced: bool) -> Tensor:
    """The log prior (C, most) of each class's components, up to a constant."""
    return form.log_shares if balanced else form.log_shares + count.clamp(min=TINY).log()[:, None]


def held_out_losses(form: Form, log_weights: Tensor, rows: Tensor, labels: Tensor) -> Tensor:
    """The log loss (N, temperatures) of rows (N, D) with these ``labels``."""
    scores = torch.nn.functional.pad(form.scores(rows), (0, 1))
    weights = scores.new_zeros(scores.shape[1:]).index_put((form.places,), log_weights.exp())
    own = form.places[labels]
    right = _tempered(scores.gather(1, own), weights[own])
    wrong = _tempered(scores, weights.expand_as(scores).scatter(1, own, 0.0))
    return torch.nn.functional.softplus(wrong - right)


def _tempered(scores: Tensor, weights: Tensor) -> Tensor:
    """log sum_j weights exp(scores / T) for each temperature, (N, temperatures), from two (N, J).

    The scores' gaps below the best are binned, so one product serves all the temperatures.
    """
    best = scores.masked_fill(weights == 0, -1e30).amax(1, keepdim=True)
    bins = ((best - scores).relu().log1p() / GAP_STEP).round().clamp(max=GAP_BINS - 1).long()
    histogram = ragged.sums(weights, bins, GAP_BINS)
    gaps = constants.steps(0, GAP_STEP, GAP_BINS, scores).expm1()
    temperatures = constants.listed(TEMPERATURES, scores)
    sums = histogram @ (-gaps[:, None] / temperatures).clamp(min=-100).exp()
    return best / temperatures + sums.clamp(min=TINY).log()


def best_choice(losses: Tensor, dim: int, is_wide: bool) -> tuple[Tensor, Tensor]:
    """The form and the temperature, from the held-out ``losses`` (forms, temperatures)."""
    temperatures = losses.new_tensor(TEMPERATURES)
    first = max(FIRST_TEMPERATURE * dim**0.5, 1.0)
    firsts = losses.new_tensor([1.0 if form == TIED else first for form in range(len(losses))])
    costs = DOUBLING_COST * (temperatures / firsts[:, None]).log2().square()
    best = (losses + costs + losses.new_tensor(FORM_COSTS[is_wide])[:, None]).argmin()
    return best // len(TEMPERATURES), temperatures.take(best % len(TEMPERATURES))
