"""The normal-Wishart family, with each component's scatter cut down to its leading directions."""

from __future__ import annotations

import math
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, constants, draws, linalg
from torchbayes.core.aliases import UserNumbers
from torchbayes.families.base import Family, RowPasses
from torchbayes.families.components import Components
from torchbayes.families.gaussian.normal_wishart import NormalWishart
from torchbayes.families.low_rank import densities
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.families.summary import Summary

#: Directions of its own for each component. On sentence and image embeddings 32 gave about ten
#: nats a held-out row more than 16. A score's cost grows in proportion.
RANK = 32
#: A ``tail`` of so many degrees of freedom adds nothing.
NO_TAIL = 1e30


class NormalLowRank(Family[Sketch]):
    """:class:`NormalWishart` for wide rows. At ``rank`` D the two are equal.

    Rows are whitened by the prior's scale, which all components share. A component's posterior
    scale is then a multiple of I plus its own scatter, of which ``rank`` directions and the trace
    of the rest are kept. K components take memory in proportion to D^2 + K D rank.

    Args:
        mean: (*batch, D).
        kappa: (*batch,), positive: how many rows the prior mean is worth.
        df: (*batch,), above D - 1. A component has about the shared covariance until it has
            df - D rows of its own.
        scale: (*batch, D, D), positive definite; a number stands for a multiple of the identity.
        rank: the directions that each component keeps. None is 32, or D if that is less.

    Examples:
        >>> from torchbayes.families import NormalLowRank
        >>> prior = NormalLowRank([0.0, 0.0], kappa=1, df=4, scale=1, rank=1)
        >>> prior.posterior(prior.statistics([[2.0, 4.0]])).mean.round().tolist()
        [1.0, 2.0]
    """

    is_wide = True
    #: Rows are whitened as ``whiten`` (*batch, D, D) times their gap from ``origin`` (*batch, D).
    #: In a posterior these two keep the prior's batch shape.
    origin: Tensor
    whiten: Tensor
    #: Whitened, the mean is ``centre``, and the scale is ridge I + factor^T factor.
    centre: Tensor
    ridge: Tensor
    factor: Tensor
    kappa: Tensor
    df: Tensor
    #: Degrees of freedom of a further tail of the predictive. Only a learned prior has one.
    tail: Tensor
    #: How much further out new rows lie, in squares, than those that a learned scale came from.
    inflation: Tensor
    #: The rows that a learned scale came from, and the least variance (*batch, D) of each column.
    n_rows: Tensor
    floor: Tensor
    rank: int

    def __init__(
        self,
        mean: UserNumbers,
        kappa: UserNumbers,
        df: UserNumbers,
        scale: UserNumbers,
        *,
        rank: int | None = None,
    ) -> None:
        full = NormalWishart(mean, kappa, df, scale)
        pooling = full.df - (full.mean.shape[-1] - 1)
        whiten = linalg.whitener(full.scale / pooling[..., None, None])
        vars(self).update(vars(self.around(full.mean, whiten, full.kappa, pooling, rank)))

    @classmethod
    def around(
        cls, origin: Tensor, whiten: Tensor, kappa: Tensor, pooling: Tensor, rank: int | None
    ) -> Self:
        """The prior whose shared covariance is worth ``pooling`` rows to each component."""
        dim = origin.shape[-1]
        return cls.unchecked(
            origin=origin,
            whiten=whiten,
            centre=torch.zeros_like(origin),
            ridge=pooling,
            factor=torch.zeros_like(origin).unsqueeze(-2),
            kappa=kappa,
            df=pooling + (dim - 1),
            tail=torch.full_like(kappa, NO_TAIL),
            inflation=torch.ones_like(kappa),
            n_rows=torch.zeros_like(kappa),
            floor=torch.zeros_like(origin),
            rank=min(RANK if rank is None else checks.whole("rank", rank), dim),
        )

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        if self.factor.shape[-2] == 1:  # it is a prior
            return self.origin
        centre = self.centre if self.centre.ndim > 1 else self.centre[None]
        return self.origin + densities.coloured(centre, self._matrix).view_as(self.centre)

    def whitened(self, x: Tensor) -> Tensor:
        """Rows (..., N, D) as the statistics see them."""
        origin = self.origin[..., :1, :] if self.origin.ndim > 1 else self.origin
        return densities.whitened(x, origin, self._matrix)

    def empty(self, shape: tuple[int, ...]) -> Sketch:
        return Sketch.zeros(shape, self.rank, self.origin)

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Sketch:
        return Sketch.of(self.whitened(x).unsqueeze(-3), responsibilities, self.rank)

    def posterior(self, statistics: Sketch) -> Self:
        count = statistics.count
        kappa = self.kappa + count
        gap = statistics.mean - self.centre
        # The shift of the mean adds one direction to the scale.
        weight = (self.kappa * count / kappa).clamp(min=1e-100)
        shift = (weight.sqrt()[..., None] * gap).unsqueeze(-2)
        factors = [statistics.factor.expand(*gap.shape[:-1], -1, -1), shift]
        if self.factor.shape[-2] > 1:  # it is a posterior already
            factors.append(self.factor.expand(*gap.shape[:-1], -1, -1))
        return self.replace(
            centre=self.centre + gap * (count / kappa)[..., None],
            ridge=self.ridge + statistics.rest / gap.shape[-1],
            factor=torch.cat(factors, -2),
            kappa=kappa,
            df=self.df + count,
        )

    def log_marginal(self, statistics: Sketch) -> Tensor:
        """Where the rows are too few to span all directions, their rest is kept to as many."""
        kept = self.posterior(statistics.replace(rest=torch.zeros_like(statistics.rest)))
        spanned = (statistics.count - 1 - self.rank).clamp(1, self.origin.shape[-1])
        few = kept._log_det() + spanned * torch.log1p(statistics.rest / (spanned * self.ridge))
        log_det = torch.minimum(few, self.posterior(statistics)._log_det())
        return self.log_evidence(statistics.count, log_det)

    def log_evidence(self, count: Tensor, log_det: Tensor) -> Tensor:
        """The log marginal of ``count`` rows given their whitened posterior's ``log_det``."""
        dim = self.origin.shape[-1]
        halves = self.df[..., None] / 2 + constants.steps(0, -0.5, dim, self.df)
        gammas = ((halves + count[..., None] / 2).lgamma() - halves.lgamma()).sum(-1)
        scales = (self.df * self._log_det() - (self.df + count) * log_det) / 2
        means = dim / 2 * (self.kappa / (self.kappa + count)).log()
        each_row = linalg.half_log_det(self.whiten) - dim / 2 * math.log(math.pi)
        return gammas + scales + means + count * each_row

    def predictive(self) -> LowRankStudents:
        df = self.df - (self.origin.shape[-1] - 1)
        spread = self.inflation * (self.kappa.reciprocal() + 1) / df
        return self._students(spread, 1 / (1 / df + 1 / self.tail))

    def expected(self) -> LowRankStudents:
        """The predictive, as in collapsed variational Bayes (Kurihara, Welling and Teh, 2007).

        Until a component has more rows than features, E[log p] takes it for far narrower than its
        rows are, and so says little about where they belong.
        """
        return self.predictive()

    def e_step(
        self, rows: RowPasses, expected: Components, log_weights: Tensor
    ) -> tuple[Summary, Tensor]:
        """Among many features a row's best component takes all of it, so there is no entropy."""
        assert isinstance(expected, LowRankStudents)
        return rows.nearest(expected, log_weights, self.rank), torch.zeros_like(log_weights[:, 0])

    def draw(self, generator: Generator | None = None) -> LowRankStudents:
        """A draw of the mean. The covariance, whose draws have full rank, stays integrated out."""
        df = self.df - (self.origin.shape[-1] - 1)
        rows = self._students(self.inflation / df, 1 / (1 / df + 1 / self.tail))
        noise = draws.normal(self.centre, generator) * self.ridge.sqrt()[..., None]
        noise = noise + linalg.apply(self.factor.mT, draws.normal(self.factor[..., 0], generator))
        return rows.replace(centre=self.centre + noise * (df * self.kappa).rsqrt()[..., None])

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[mu], and E[Sigma] wherever df is at least D + 2."""
        divisor = (self.df - self.origin.shape[-1] - 1).clamp(min=1)
        if self.kappa.ndim:
            return self._students(1 / divisor, self.df).moments()
        means, covariances = self[None].moments()
        return means[0], covariances[0]

    def n_parameters(self) -> float:
        return self.origin.shape[-1] * (self.rank + 1)

    @property
    def _matrix(self) -> Tensor:
        """``whiten`` without the dimension of the components, which all share it."""
        return self.whiten[..., 0, :, :] if self.whiten.ndim > 2 else self.whiten

    def _root(self) -> Tensor:
        """The Cholesky factor of ridge I + factor factor^T, the scale's small counterpart."""
        eye = constants.eye(self.factor.shape[-2], self.factor)
        return linalg.cholesky(self.ridge[..., None, None] * eye + self.factor @ self.factor.mT)

    def _log_det(self, root: Tensor | None = None) -> Tensor:
        """Of the whitened scale."""
        root = self._root() if root is None else root
        others = self.origin.shape[-1] - root.shape[-1]
        return 2 * linalg.half_log_det(root) + others * self.ridge.log()

    def _students(self, spread: Tensor, df: Tensor) -> LowRankStudents:
        """Densities whose scale matrices are ``spread`` times this scale."""
        root = self._root()
        log_det = self._log_det(root) + self.origin.shape[-1] * spread.log()
        return LowRankStudents(
            origin=self.origin[..., :1, :],
            whiten=self.whiten[..., :1, :, :],
            centre=self.centre,
            directions=linalg.invert_lower(root) @ self.factor,
            variance=self.ridge * spread,
            offset=linalg.half_log_det(self.whiten) - log_det / 2,
            df=df,
        )
