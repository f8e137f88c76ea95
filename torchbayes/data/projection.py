"""The map from wide rows, such as embeddings, to the points that a mixture sees."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import products, repeatable
from torchbayes.core.records import Record
from torchbayes.data import sparse
from torchbayes.data.rows import Block, Rows, spans

#: Rows with at least this many features are centred and reduced.
WIDE = 48
#: Rows that are projected at a time.
BLOCK_ROWS = 8192
#: Up to this many cells, the projected rows are held in memory.
HELD_CELLS = 2**25
#: Steps of subspace iteration, after which the leading components have settled.
ITERATIONS = 4
MISSING = (
    "Vectors cannot have some cells missing. Fill those cells or drop those rows; a row that is "
    "wholly NaN may stay."
)


@dataclass(eq=False)
class Projection(Record):
    """(x - ``centre`` (B, 1, D)) @ ``basis`` (B, D, M).

    If ``cosine``, rows are scaled to length 1 before and after; ``length`` (B, 1, 1) is their
    typical length just before the last scaling.
    """

    centre: Tensor
    basis: Tensor
    length: Tensor
    cosine: bool

    @classmethod
    def fit(cls, x: Tensor, dim: int, most: int, cosine: bool) -> Projection:
        """Onto the ``most`` principal components of rows (n, ...), dense or packed, of ``dim``.

        Dense rows that are narrow already are not centred.
        """
        if x.isnan().any():
            raise ValueError(MISSING)
        ones = torch.ones(1, 1, 1, dtype=torch.float64, device=x.device)
        if x.shape[-1] != dim:
            centre, basis = _sparse_axes(x, dim, min(most, dim))
        elif dim < WIDE:
            identity = torch.diag_embed(ones[0].expand(-1, dim))
            return cls(0 * identity[:, :1], identity, ones, cosine)
        else:
            rows = unit_length(x[None].double()) if cosine else x[None].double()
            centre = rows.mean(1, keepdim=True)
            basis = principal_axes(rows - centre, min(most, dim))
        projection = cls(centre, basis.double(), ones, cosine)
        if not cosine:
            return projection
        lengths = projection.centred(x[None, :256].double()).norm(dim=-1)
        return projection.replace(length=lengths.mean(-1)[:, None, None])

    def __call__(self, x: Tensor) -> Tensor:
        """Points (B, N, M) of rows (B, N, D), differentiably and in their precision."""
        return unit_length(self.centred(x)) if self.cosine else self.centred(x)

    def centred(self, x: Tensor) -> Tensor:
        """The points before their last scaling."""
        centre = self.centre.to(x.dtype)
        basis = self.basis.to(x.dtype)
        if x.shape[-1] == basis.shape[1]:
            return ((unit_length(x) if self.cosine else x) - centre) @ basis
        x = x.expand(len(basis), -1, -1)
        products = [
            _unit_matrix(rows, len(axes)) @ axes for rows, axes in zip(x, basis, strict=True)
        ]
        return torch.stack(products) - centre @ basis

    def lifted(self, z: Tensor) -> Tensor:
        """The rows (B, N, D) within the kept subspace that have these points."""
        return self.centre + (z * self.length) @ self.basis.mT

    def rows(self, rows: Rows) -> Rows:
        """The projected rows, worked out at each reading. Zero vectors do not count."""

        def read() -> Iterator[Block]:
            for _, x, weights in rows.blocks():
                for part in spans(x.shape[1], BLOCK_ROWS):
                    part_weights = None if weights is None else weights[:, part]
                    if self.cosine and not (pointing := x[:, part].any(-1)).all():
                        part_weights = (
                            pointing.double() if part_weights is None else part_weights * pointing
                        )
                    yield self(x[:, part]), part_weights

        projected = rows.replace(read=read, shape=(*rows.shape[:2], self.basis.shape[-1]))
        small = rows.shape[0] * rows.shape[1] * self.basis.shape[-1] <= HELD_CELLS
        return projected.holding(*projected.whole()) if small else projected


def unit_length(x: Tensor) -> Tensor:
    """A row of zeros has no direction. It stays as it is, with a finite gradient."""
    lengths = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return x / torch.where(lengths > 1e-30, lengths, 1.0)


def principal_axes(centred: Tensor, count: int) -> Tensor:
    """The first ``count`` axes (B, D, count) of rows (B, n, D), with no D x D matrix and no
    seed.
    """
    dtype = torch.float32 if products.are_exact() else torch.float64
    x = (centred / centred.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)).to(dtype)
    basis = _start(x.shape[-1], count, x)[None]
    for _ in range(ITERATIONS):
        basis = torch.linalg.qr(x.mT @ (x @ basis)).Q
    return basis


def _start(dim: int, count: int, like: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(dim, count, generator=generator, device="cpu").to(like)


def _unit_matrix(x: Tensor, words: int) -> Tensor:
    """Packed rows (n, ...) as a sparse matrix (n, words) whose rows have length 1."""
    row, column, value = sparse.entries(x, words)
    lengths = repeatable.index_add(value.new_zeros(len(x)), 0, row, value.square()).sqrt()
    places = torch.stack([row, column])
    return torch.sparse_coo_tensor(
        places, value / lengths[row], (len(x), words), check_invariants=False
    )


def _sparse_axes(x: Tensor, words: int, count: int) -> tuple[Tensor, Tensor]:
    """The centre (1, 1, V) and axes (1, V, count) of packed rows, which are never made dense."""
    matrix = _unit_matrix(x.double(), words)
    transposed = matrix.t().coalesce()
    basis = _start(words, count, x.double())
    centre = (transposed @ basis.new_full((len(x), 1), 1 / len(x))).mT
    for _ in range(ITERATIONS):
        basis = torch.linalg.qr(transposed @ (matrix @ basis - centre @ basis)).Q
    return centre[None], basis[None]
