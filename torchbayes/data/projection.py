"""The map from wide rows, such as embeddings, to the points that a mixture sees."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core.records import Record
from torchbayes.data.rows import Block, Rows, spans

#: Rows that the principal components come from, and rows that are projected at a time.
SAMPLE_ROWS, BLOCK_ROWS = 8192, 8192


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
    def fitted(cls, rows: Rows, most: int, cosine: bool) -> Projection:
        """Onto the ``most`` principal components. Rows that are narrow already are not centred."""
        if rows.missing:
            raise ValueError(MISSING)
        x, weights = rows.sample(SAMPLE_ROWS).load()
        x, dim = _unit(x) if cosine else x, x.shape[-1]
        shares = (weights / weights.sum(-1, keepdim=True))[:, None]
        centre = shares @ x.double()
        ones = torch.ones_like(centre[..., :1])
        if dim < WIDE:
            return cls(0 * centre, torch.diag_embed(ones[:, 0].expand(-1, dim)), ones, cosine)
        x = ((x - centre.to(x.dtype)) * shares.mT.sqrt().to(x.dtype)).float()
        x = x / x.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
        # Subspace iteration from evenly spaced rows, which needs no seed and no D x D matrix.
        width = max(min(most, dim, x.shape[1] // 4), 2)
        basis = x[:, :: max(x.shape[1] // width, 1)][:, :width].mT
        for _ in range(4):
            basis = torch.linalg.qr(x.mT @ (x @ basis)).Q
        found = cls(centre, basis.double(), ones, False)
        if not cosine:
            return found
        sample = _unit(rows.sample(256).load()[0].double())
        return found.replace(length=found(sample).norm(dim=-1).mean(-1)[:, None, None], cosine=True)

    def __call__(self, x: Tensor) -> Tensor:
        """Points (B, N, M) of rows (B, N, D), differentiably and in their precision."""
        z = ((_unit(x) if self.cosine else x) - self.centre.to(x.dtype)) @ self.basis.to(x.dtype)
        return _unit(z) if self.cosine else z

    def lifted(self, z: Tensor) -> Tensor:
        """The rows (B, N, D) within the kept subspace that have these points."""
        return self.centre + (z * self.length) @ self.basis.mT

    def rows(self, rows: Rows) -> Rows:
        """The projected rows, worked out at each reading. Zero vectors do not count."""

        def read() -> Iterator[Block]:
            for _, x, weights in rows.blocks():
                for part in spans(x.shape[1], BLOCK_ROWS):
                    own = None if weights is None else weights[:, part]
                    if self.cosine and not (pointing := x[:, part].any(-1)).all():
                        own = pointing.double() if own is None else own * pointing
                    yield self(x[:, part]), own

        projected = rows.replace(read=read, shape=(*rows.shape[:2], self.basis.shape[-1]))
        small = rows.shape[0] * rows.shape[1] * self.basis.shape[-1] <= HELD_CELLS
        return projected.holding(*projected.whole()) if small else projected


#: Rows with at least this many features are centred and reduced.
WIDE = 48
#: Up to this many cells, the projected rows are held in memory.
HELD_CELLS = 2**25
MISSING = (
    'Projected rows cannot have missing cells; drop the rows with NaN, or use metric="euclidean".'
)


def _unit(x: Tensor) -> Tensor:
    return torch.nn.functional.normalize(x, dim=-1, eps=1e-30)
