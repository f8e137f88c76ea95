"""Statistics that keep a scatter's leading directions, and only the trace of the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchbayes.core import linalg, ragged
from torchbayes.core.records import trailing
from torchbayes.core.special import TINY
from torchbayes.families.summary import Summary

#: Steps of subspace iteration. More hardly add to the variance that the directions hold.
ITERATIONS = 3
#: Keeps the Cholesky factor of a Gram matrix real where its vectors are dependent.
JITTER = 1e-12


@dataclass(eq=False)
class Sketch(Summary):
    """Statistics of whitened rows, whose scatter is taken as factor^T factor + (rest / D) I.

    That is exact while the rows span no more than ``rank`` directions.

    Attributes:
        count: (...), the rows' total weight.
        mean: (..., D).
        factor: (..., rank, D).
        rest: (...), the part of the scatter's trace that ``factor`` does not hold.
    """

    count: Tensor
    mean: Tensor
    factor: Tensor
    rest: Tensor

    @classmethod
    def zeros(cls, shape: tuple[int, ...], rank: int, like: Tensor) -> Sketch:
        """The statistics of no rows, with the features and the device of ``like``."""
        dim = like.shape[-1]
        tails = (), (dim,), (rank, dim), ()
        return cls(*(like.new_zeros(shape + tail, dtype=torch.float64) for tail in tails))

    @classmethod
    def of(cls, z: Tensor, weights: Tensor, rank: int) -> Sketch:
        """Statistics (..., K) of rows (..., K or 1, N, D) under ``weights`` (..., K, N)."""
        count = weights.sum(-1)
        shares = (weights / count.clamp(min=TINY)[..., None]).to(z.dtype)
        mean = shares.unsqueeze(-2) @ z
        factor, rest = leading(_root(weights).to(z.dtype)[..., None] * (z - mean), rank)
        return cls(count.double(), mean.squeeze(-2).double(), factor.double(), rest.double())

    @classmethod
    def of_labelled(
        cls, z: Tensor, labels: Tensor, weights: Tensor, width: int, rank: int
    ) -> Sketch:
        """Statistics (width,) of rows (N, D) with ``labels`` and ``weights`` (N,).

        Components of about one size are padded to one length, and worked on together.
        """
        result = cls.zeros((width,), rank, z)
        runs = ragged.Runs.of(labels.masked_fill(weights == 0, width), width)
        for slots, places, is_row in ragged.blocks(runs.sizes):
            rows = runs.rows(slots, places * is_row)
            padded = z.index_select(0, rows.flatten()).view(*rows.shape, -1)
            for name, value in vars(cls.of(padded, weights[rows] * is_row, rank)).items():
                vars(result)[name][slots] = value
        return result

    def merge(self, other: Self) -> Self:
        """The statistics of both sets of rows. The gap between their means is a direction too."""
        count = self.count + other.count
        share = other.count / count.clamp(min=TINY)
        gap = other.mean - self.mean
        between = (_root(self.count * share)[..., None] * gap).unsqueeze(-2)
        factors = torch.broadcast_tensors(self.factor, other.factor)
        factor, lost = leading(torch.cat([*factors, between], -2), self.factor.shape[-2])
        mean = self.mean + share[..., None] * gap
        return self.replace(
            count=count, mean=mean, factor=factor, rest=self.rest + other.rest + lost
        )

    def plus(self, other: Self) -> Self:
        """:meth:`merge` for equal shapes. It waits to see which components both have rows of."""
        shared = ((self.count > 0) & (other.count > 0)).nonzero(as_tuple=True)
        either = self.where(other.count == 0, other)
        return either.put(shared, self[shared].merge(other[shared])) if len(shared[0]) else either

    def scaled(self, factor: Tensor) -> Self:
        root = trailing(_root(factor.double()), self.factor.ndim)
        return self.replace(
            count=self.count * factor, factor=self.factor * root, rest=self.rest * factor
        )

    def mapped(self, matrix: Tensor) -> Self:
        """Statistics (S, K) of the rows after a linear map (S, D, D)."""
        stretch = matrix.square().sum((1, 2))[:, None] / matrix.shape[-1]
        factor = (self.factor.flatten(1, 2) @ matrix.mT).view_as(self.factor)
        return self.replace(mean=self.mean @ matrix.mT, factor=factor, rest=self.rest * stretch)


def leading_by_label(rows: Tensor, labels: Tensor, width: int, rank: int) -> Tensor:
    """The factors (width, rank, D) of the scatters of rows (N, D) about 0. Others are left out."""
    factors = rows.new_zeros(width, rank, rows.shape[1])
    runs = ragged.Runs.of(labels, width)
    for slots, places, is_row in ragged.blocks(runs.sizes):
        factors[slots] = leading(rows[runs.rows(slots, places)] * is_row[..., None], rank)[0]
    return factors


def leading(rows: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The ``factor`` (..., rank, D) and the ``rest`` (...) of the scatter of rows (..., N, D).

    This is subspace iteration from the longest rows. It needs no random start and no eigenvectors,
    so the rows' order does not matter and gradients stay finite where eigenvalues meet.
    """
    lengths = torch.linalg.vector_norm(rows, dim=-1).double().square()
    if rows.shape[-2] <= rank:
        return torch.nn.functional.pad(rows, (0, 0, 0, rank - rows.shape[-2])), 0 * lengths.sum(-1)
    longest = lengths.topk(rank).indices[..., None]
    factor = rows.gather(-2, longest.expand(*longest.shape[:-1], rows.shape[-1]))
    for _ in range(ITERATIONS):
        factor = _orthonormal(factor @ rows.mT) @ rows
    return with_rest(factor, lengths.sum(-1))


def with_rest(factor: Tensor, trace: Tensor) -> tuple[Tensor, Tensor]:
    """The ``factor`` (..., rank, D) to keep, and the rest of a scatter with this ``trace``."""
    rank, dim = factor.shape[-2:]
    kept = torch.linalg.vector_norm(factor, dim=-1).double().square()
    left_over = (trace - kept.sum(-1)).clamp(min=0)
    # What is left over will be spread over all directions, so the kept ones give up as much.
    level = (left_over / max(dim - rank, 1))[..., None]
    shares = (1 - level / kept.clamp(min=TINY)).clamp(min=0)
    given_up = ((1 - shares) * kept).sum(-1)
    return factor * _root(shares).to(factor.dtype)[..., None], left_over + given_up


def gram_root(gram: Tensor, length: int) -> Tensor:
    """The Cholesky factor of the Gram matrix (..., rank, rank) of vectors that may be dependent.

    Its rounding grows with their ``length``, and among copies of a row it does not cancel.
    """
    jitter = max(JITTER, gram.shape[-1] * length * torch.finfo(gram.dtype).eps / 2)
    ridge = torch.diag_embed(jitter * linalg.diagonal(gram) + TINY)
    return torch.linalg.cholesky_ex(gram + ridge).L


def _orthonormal(vectors: Tensor) -> Tensor:
    """Orthonormal rows with the span of these (..., rank, N). A dependent one comes out near 0."""
    exact = vectors.double()
    root = gram_root(exact @ exact.mT, exact.shape[-1])
    return torch.linalg.solve_triangular(root, exact, upper=False).to(vectors.dtype)


def _root(weights: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    is_positive = weights > 0
    return torch.where(is_positive, weights, 1.0).sqrt() * is_positive
