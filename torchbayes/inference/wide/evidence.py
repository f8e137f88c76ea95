"""The exact evidence for partitions of wide rows, with no direction of a scatter left out.

Rows are whitened by the shared covariance, which is worth ``pooling`` rows to each component. A
component of n rows in D used columns, with the mean m and the scatter C, then has the evidence

    log Gamma_D((df + n) / 2) / Gamma_D(df / 2) - (df + n) / 2 log |I + (C + s m m') / pooling|
    + D / 2 log kappa / (kappa + n) - n D / 2 log(pi pooling),

where df = pooling + D - 1 and s = kappa n / (kappa + n).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants, linalg, ragged, special
from torchbayes.core.records import trailing
from torchbayes.core.special import TINY
from torchbayes.families import NormalLowRank
from torchbayes.families.defaults import FIRST_TAIL
from torchbayes.families.low_rank.family import NO_TAIL
from torchbayes.inference.wide import pool
from torchbayes.inference.wide.pool import Pool

#: The rows that the shared covariance may be worth to a component: from nearly "full" to "tied".
POOLINGS = (*(7 * 2 ** (step / 2) for step in range(19)), 1e4, 1e5, 1e7)
#: The rows that the prior mean may be worth: from clusters far apart to ones that overlap.
KAPPAS = tuple(3.0 ** (8 - step) for step in range(21))
#: The highest kappas let one component be judged fairly, whose mean the origin already is. No prior
#: keeps more than this: a cluster that comes later could not lie apart, and the density that is
#: kept for it would fill the space between the others.
LARGEST_KEPT_KAPPA = 1.0
#: Steps that bring the rows' latent precisions near their fixed point.
TAIL_STEPS = 4


class _Block(NamedTuple):
    """Some ``components`` (C,), padded to L rows each.

    Attributes:
        members: (C,), the data set of each.
        deviations: (C, L, D), from the ``mean`` (C, D), as they would be under normal tails.
        roots: (C, L, 1), of the weights.
        for_tails: (C,), what those tails add to the log evidence.
    """

    components: Tensor
    members: Tensor
    deviations: Tensor
    mean: Tensor
    roots: Tensor
    n_rows: Tensor
    for_tails: Tensor

    def gram(self) -> Tensor:
        """The scatter (C, M, M), or its twin among the rows if that is smaller."""
        rows = self.deviations.mul_(self.roots)
        return (rows @ rows.mT if rows.shape[1] < rows.shape[2] else rows.mT @ rows).double()


class Evidence:
    """For the rows of a pool, under a ``prior`` (S, 1)."""

    def __init__(self, rows: Pool, prior: NormalLowRank) -> None:
        self.prior, self.weights = prior, rows.weights
        self.z = pool.clipped_rows(rows, prior)
        self.dim = rows.is_used.sum(1).clamp(min=1).double()
        volume = (linalg.diagonal(prior.whiten[:, 0]).log() * rows.is_used).sum(1)
        #: (S,), the term that is the same for all partitions.
        self.for_whitening = self.weights.sum(1) * volume

    def of_unions(self, labels: Tensor, partners: Tensor, is_wanted: Tensor) -> Tensor:
        """The evidence (S, K) for each component together with its partner, which may be itself."""
        result = self.weights.new_zeros(partners.numel())
        kappa, pooling = self.prior.kappa[:, 0], self.prior.ridge[:, 0]
        for block in self._blocks(labels, partners, is_wanted):
            own_kappa, own_pooling = kappa[block.members], pooling[block.members]
            # About this point, the scatter also holds the term for the mean.
            pull = (own_kappa / (own_kappa + block.n_rows)).sqrt().to(block.mean.dtype)
            block.deviations.add_((pull[:, None] * block.mean)[:, None])
            scale = block.gram() / own_pooling[:, None, None]
            linalg.diagonal(scale).add_(1 + 1e-6 * linalg.diagonal(scale))  # above float32's errors
            log_det = 2 * linalg.half_log_det(torch.linalg.cholesky_ex(scale).L)
            given = own_pooling, self.dim[block.members], block.n_rows
            found = _for_shape(*given) + _for_spread(*given, own_kappa, log_det)
            result[block.components] = found + block.for_tails
        return result.view_as(partners)

    def at_best_weights(self, labels: Tensor, width: int) -> tuple[NormalLowRank, Tensor]:
        """The prior with the pooling and kappa of the highest evidence, and that evidence (S,).

        Each mean is taken to lie across the component's own directions, as it nearly does among
        many features. One spectrum for each component then serves the whole grid.
        """
        sets = len(labels)
        pooling = constants.listed(POOLINGS, self.weights)
        kappa = constants.listed(KAPPAS, self.weights)
        log_det = self.weights.new_zeros(sets * width, len(POOLINGS))
        scalars = self.weights.new_zeros(sets * width, 3)
        alone = constants.slots(width, labels).expand(sets, -1)
        for block in self._blocks(labels, alone, alone >= 0):
            spectrum = torch.linalg.eigvalsh(block.gram()).clamp(min=0)
            log_det[block.components] = (spectrum[..., None] / pooling).log1p().sum(1)
            squares = block.mean.double().square().sum(1)
            scalars[block.components] = torch.stack([block.n_rows, squares, block.for_tails], 1)

        # The grid is (S, K, poolings, kappas).
        count, squares, for_tails = scalars.view(sets, width, 3, 1, 1).unbind(2)
        given = pooling[:, None], trailing(self.dim, 4), count
        shifts = kappa * count / (kappa + count) * squares
        log_det = log_det.view(sets, width, -1, 1) + (shifts / pooling[:, None]).log1p()
        grid = (_for_shape(*given) + _for_spread(*given, kappa, log_det) + for_tails).sum(1)
        evidence, place = grid.flatten(1).nan_to_num(-math.inf).max(1, keepdim=True)
        best_pooling = pooling[place // len(KAPPAS)]
        prior = self.prior.replace(
            kappa=kappa[place % len(KAPPAS)].clamp(max=LARGEST_KEPT_KAPPA),
            ridge=best_pooling,
            df=best_pooling + (self.z.shape[2] - 1),
        )
        return prior, evidence[:, 0]

    def _blocks(self, labels: Tensor, partners: Tensor, is_wanted: Tensor) -> Iterator[_Block]:
        width, slots = partners.shape[1], partners.numel()
        numbers = ragged.numbered(labels, width).masked_fill(self.weights == 0, slots)
        runs = ragged.Runs.of(numbers.flatten(), slots)
        partners = ragged.numbered(partners, width).flatten()
        is_joined = partners != constants.slots(slots, partners)
        sizes = (runs.sizes + runs.sizes[partners] * is_joined) * is_wanted.flatten()
        for components, places, is_row in ragged.blocks(sizes):
            beyond = places - runs.sizes[components, None]
            own, others = runs.rows(components, places), runs.rows(partners[components], beyond)
            rows = torch.where(beyond < 0, own, others)
            z = self.z.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)
            weights = self.weights.flatten()[rows] * is_row
            yield self._with_normal_tails(components, components // width, z, weights)

    def _with_normal_tails(
        self, components: Tensor, members: Tensor, z: Tensor, weights: Tensor
    ) -> _Block:
        """Each deviation is scaled by the root of its latent precision under a Student-t.

        Without this, a cluster whose rows differ widely in length would be cut into shells.
        """
        count = weights.sum(1)
        shares = (weights / count[:, None]).to(z.dtype)[:, None]
        mean = shares @ z
        deviations = z.sub_(mean)
        tail, dim = self.prior.tail[members], self.dim[members, None]
        df = tail.clamp(max=FIRST_TAIL)
        squares = torch.linalg.vector_norm(deviations, dim=2).double().square() + TINY
        precisions, sum_of_df = torch.ones_like(squares), df + dim
        for _ in range(TAIL_STEPS):
            masses = weights * precisions
            inverse = dim * masses.sum(1, keepdim=True) / (masses * squares).sum(1, keepdim=True)
            precisions = sum_of_df / torch.addcmul(df, squares, inverse)
        precisions = precisions.where((tail < NO_TAIL) & (weights > 0), 1.0)
        each = sum_of_df * precisions.log() + df * (1 - precisions)
        deviations.mul_(precisions.sqrt().to(z.dtype)[..., None])
        shift = shares @ deviations
        roots = weights.sqrt().to(z.dtype)[..., None]
        for_tails = (each * weights).sum(1) / 2
        return _Block(
            components,
            members,
            deviations.sub_(shift),
            (mean + shift)[:, 0],
            roots,
            count,
            for_tails,
        )


def _for_shape(pooling: Tensor, dim: Tensor, count: Tensor) -> Tensor:
    """The terms that depend on no row."""
    gammas = special.log_multigamma_ratio(pooling / 2, count / 2, dim)
    return gammas - count * dim / 2 * (math.pi * pooling).log()


def _for_spread(
    pooling: Tensor, dim: Tensor, count: Tensor, kappa: Tensor, log_det: Tensor
) -> Tensor:
    return -((pooling + dim - 1 + count) * log_det + dim * (count / kappa).log1p()) / 2
