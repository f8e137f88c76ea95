"""The exact evidence for a partition of wide rows, from the spectra of the components' scatters."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.core.special import TINY
from torchbayes.families import NormalLowRank
from torchbayes.families.defaults import FIRST_TAIL
from torchbayes.families.low_rank.family import NO_TAIL
from torchbayes.partitions import PartitionPrior

#: The rows that the shared covariance may be worth to a component: from nearly "full" to "tied".
POOLINGS = (*(7 * 2 ** (step / 2) for step in range(19)), 1e4, 1e5, 1e7)
#: The rows that the prior mean may be worth: from clusters far apart to ones that overlap.
KAPPAS = tuple(3.0 ** (8 - step) for step in range(21))
#: The highest kappas let one component be judged fairly, whose mean the origin already is. No prior
#: keeps more than this, or a cluster that comes later could not lie apart.
LARGEST_KEPT_KAPPA = 3.0
#: Steps that bring the rows' latent precisions near their fixed point.
EVENING_STEPS = 4


class Component(NamedTuple):
    """The whitened ``rows`` (n, D) of one component, and their ``weights`` (n,)."""

    rows: Tensor
    weights: Tensor

    def joined(self, other: Component) -> Component:
        return Component(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    @property
    def mean(self) -> Tensor:
        return (self.weights / self.weights.sum()).to(self.rows.dtype) @ self.rows

    def with_normal_tails(self, df: float) -> tuple[Component, float]:
        """The rows as they would be with normal tails, and what that adds to the log evidence.

        Each deviation is scaled by the root of its latent precision under a Student-t. Without
        this, a cluster whose rows differ widely in length would be cut into shells.
        """
        mean = self.mean
        deviations = self.rows - mean
        dim = len(mean)
        squares = torch.linalg.vector_norm(deviations, dim=1).double().square() + TINY
        precisions = torch.ones_like(squares)
        for _ in range(EVENING_STEPS):
            masses = self.weights * precisions
            variance = masses @ squares / (dim * masses.sum())
            precisions = (df + dim) / (df + squares / variance)
        each = (df + dim) / 2 * precisions.log() + df / 2 * (1 - precisions)
        rows = torch.addcmul(mean, deviations, precisions.sqrt().to(mean.dtype)[:, None])
        return Component(rows, self.weights), float(each @ self.weights)

    def gram(self, centre: Tensor) -> Tensor:
        """The scatter about ``centre``, or its twin among the rows if that is smaller."""
        deviations = (self.rows - centre).mul_(self.weights.sqrt().to(self.rows.dtype)[:, None])
        is_short = len(deviations) < deviations.shape[1]
        return deviations @ deviations.mT if is_short else deviations.mT @ deviations


def components_of(z: Tensor, weights: Tensor, labels: Tensor) -> list[Component]:
    order = labels.argsort(stable=True)
    sizes = labels.bincount().tolist()
    pairs = zip(z.index_select(0, order).split(sizes), weights[order].split(sizes), strict=True)
    return [Component(*pair) for pair in pairs]


def log_marginal(prior: NormalLowRank, component: Component) -> float:
    """The evidence for one component under a prior (1, 1), with no direction left out."""
    component, for_tails = _with_normal_tails(prior, component)
    count = component.weights.sum()
    kappa, ridge = prior.kappa[0, 0], prior.ridge[0, 0]
    # About this point, the scatter also holds the term for the shift of the mean.
    centre = component.mean * float(1 - (kappa / (kappa + count)).sqrt())
    scale = component.gram(centre).double() / ridge
    linalg.diagonal(scale).add_(1 + 1e-6 * linalg.diagonal(scale))  # above float32's errors
    log_det = 2 * linalg.half_log_det(linalg.cholesky(scale)) + len(centre) * ridge.log()
    return float(prior.log_evidence(count, log_det)) + for_tails


def with_best_weights(
    prior: NormalLowRank, components: list[Component], partition: PartitionPrior
) -> tuple[NormalLowRank, float]:
    """The prior (1, 1) with the pooling and kappa of the highest evidence, and that evidence.

    The shift of each mean is taken to lie across the component's own directions, as it nearly does
    among many features. One spectrum for each component then serves the whole grid.
    """
    with_normal_tails = [_with_normal_tails(prior, component) for component in components]
    components = [component for component, _ in with_normal_tails]
    means = torch.stack([component.mean for component in components])
    dim = means.shape[1]
    spectra = [
        torch.linalg.eigvalsh(component.gram(mean))
        for component, mean in zip(components, means, strict=True)
    ]
    spectrum = torch.nn.utils.rnn.pad_sequence(spectra, batch_first=True).double().clamp(min=0)
    count = torch.stack([component.weights.sum() for component in components])
    pooling = count.new_tensor(POOLINGS)[:, None, None]
    kappa = count.new_tensor(KAPPAS)[:, None]
    shifts = kappa * count / (kappa + count) * means.double().square().sum(-1)
    log_det = torch.log1p(spectrum / pooling[..., None]).sum(-1) + torch.log1p(shifts / pooling)

    grid = prior[0, 0].replace(kappa=kappa, ridge=pooling, df=pooling + (dim - 1))
    evidence = grid.log_evidence(count, log_det + dim * pooling.log()).sum(-1)
    row, column = divmod(int(evidence.nan_to_num(-math.inf).argmax()), len(KAPPAS))
    kept = kappa[column, None].clamp(max=LARGEST_KEPT_KAPPA)
    best = prior.replace(kappa=kept, ridge=pooling[row], df=grid.df[row])
    for_tails = sum(term for _, term in with_normal_tails)
    return best, float(evidence[row, column] + partition.log_prob(count[None])[0]) + for_tails


def _with_normal_tails(prior: NormalLowRank, component: Component) -> tuple[Component, float]:
    df = float(prior.tail)
    return (component, 0.0) if df >= NO_TAIL else component.with_normal_tails(min(df, FIRST_TAIL))
