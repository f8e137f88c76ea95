"""Centred sufficient statistics."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import ragged
from torchbayes.core.linalg import outer, product
from torchbayes.core.records import trailing
from torchbayes.core.special import TINY
from torchbayes.families.summary import Summary

# Above this many features, diagonal work goes through float64 matrix products.
EXPANSION_FEATURES = 16
#: Moving float32 sums to their mean cancels this share of what is taken off. It is left on the
#: diagonal, so that a column which is constant in a component cannot get a negative scatter.
SLACK = 4e-6


@dataclass(eq=False)
class Statistics(Summary):
    """Float64 ``count`` (...), ``mean`` (..., D) and ``scatter`` about that mean.

    ``scatter`` is (..., D, D), or (..., D) when only its diagonal is kept.
    """

    count: Tensor
    mean: Tensor
    scatter: Tensor

    @property
    def diagonal(self) -> bool:
        """Whether only the scatter's diagonal is kept."""
        return self.scatter.ndim == self.mean.ndim

    @classmethod
    def zeros(cls, shape: tuple[int, ...], dim: int, diagonal: bool, like: Tensor) -> Statistics:
        """The statistics of no rows of ``dim`` features, on the device of ``like``."""
        tails = (), (dim,), (dim,) if diagonal else (dim, dim)
        return cls(*(like.new_zeros(shape + tail, dtype=torch.float64) for tail in tails))

    @classmethod
    def of_each(cls, x: Tensor, weights: Tensor, diagonal: bool) -> Statistics:
        """The statistics of each row of ``x`` (..., D) on its own."""
        empty = cls.zeros(tuple(weights.shape), x.shape[-1], diagonal, x)
        return cls(weights.double(), x.double().expand_as(empty.mean), empty.scatter)

    @classmethod
    def of(cls, x: Tensor, weights: Tensor, diagonal: bool) -> Statistics:
        """Statistics (..., K) of rows (..., N, D) under weights (..., K, N)."""
        if diagonal and x.shape[-1] > EXPANSION_FEATURES:
            weights = weights.double()
            count = weights.sum(-1)
            share = weights.sum(-2, keepdim=True).detach()
            centred = x.double()
            origin = share @ centred.detach() / share.sum(-1, keepdim=True).clamp(min=TINY)
            centred = centred - origin
            mean = weights @ centred / _divisor(count)[..., None]
            scatter = weights @ centred.square() - count[..., None] * mean.square()
            return cls(count, mean + origin, scatter.clamp(min=0))
        centre = (product(weights, x) / _divisor(weights.sum(-1))[..., None]).detach()
        deviations = x.mT.contiguous().unsqueeze(-3) - centre.unsqueeze(-1)
        return cls.around(centre, deviations, weights, diagonal)

    @classmethod
    def of_labelled(
        cls, x: Tensor, weights: Tensor, labels: Tensor, width: int, diagonal: bool
    ) -> Statistics:
        """Statistics (S, width) of float64 rows (S, N, D) with weights and labels (S, N)."""
        weights = weights[..., None]
        sums = ragged.sums(torch.cat([weights, x * weights], 2), labels, width)
        count, mean = sums[..., 0], sums[..., 1:] / (sums[..., :1] + TINY)
        gaps = x - ragged.taken(mean, labels)
        products = (
            gaps * weights * gaps if diagonal else (gaps * weights)[..., None] * gaps[..., None, :]
        )
        return cls(count, mean, ragged.sums(products, labels, width))

    @classmethod
    def around(
        cls, centre: Tensor, deviations: Tensor, weights: Tensor, diagonal: bool
    ) -> Statistics:
        """The same from ``deviations`` (..., K, D, N) about a nearby ``centre`` (..., K, D)."""
        weighted = deviations * weights.unsqueeze(-2)
        second = (weighted * deviations).sum(-1) if diagonal else product(weighted, deviations.mT)
        return cls.from_sums(centre, weights.sum(-1), weighted.sum(-1), second)

    @classmethod
    def from_sums(cls, centre: Tensor, count: Tensor, first: Tensor, second: Tensor) -> Statistics:
        """Recentre the weighted sums of deviations from ``centre`` and of their products."""
        count = count.double()
        first = first.double()
        second = second.double()
        shift = first / _divisor(count)[..., None]
        if second.ndim == first.ndim:
            return cls(count, centre + shift, (second - first * shift).clamp(min=0))
        scatter = torch.addcmul(second, first.unsqueeze(-1), shift.unsqueeze(-2), value=-1)
        return cls(count, centre + shift, torch.lerp(scatter, scatter.mT, 0.5))

    def merge(self, other: Statistics) -> Statistics:
        """The statistics of both sets of rows together (Chan, Golub and LeVeque, 1979)."""
        count = self.count + other.count
        share = other.count / _divisor(count)
        delta = other.mean - self.mean
        spread = delta.square() if self.diagonal else outer(delta)
        weight = trailing(self.count * share, spread.ndim)
        mean = torch.lerp(self.mean, other.mean, share[..., None])
        return Statistics(count, mean, torch.addcmul(self.scatter + other.scatter, weight, spread))

    def scaled(self, factor: Tensor) -> Statistics:
        """The statistics with every row's weight multiplied by ``factor`` (...)."""
        scatter = self.scatter * trailing(factor, self.scatter.ndim)
        return Statistics(self.count * factor, self.mean, scatter)

    def grouped(self, labels: Tensor, width: int) -> Statistics:
        between = self.of_labelled(self.mean, self.count, labels, width, self.diagonal)
        return between.replace(scatter=ragged.added(between.scatter, self.scatter, labels))

    def without_residue(self) -> Statistics:
        """One row or none has no scatter, whatever rounding has left."""
        return self.scaled(self.count > 1).replace(count=self.count)


def _divisor(count: Tensor) -> Tensor:
    return count.masked_fill(count == 0, 1.0)
