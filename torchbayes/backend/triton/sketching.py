"""The statistics of low-rank components, from the products in ``ragged``.

These are the steps of ``sketch.leading``, for all components at once. Nothing waits for the device.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.triton import packing, ragged
from torchbayes.backend.triton.packing import TILE_ROWS
from torchbayes.backend.triton.tiles import BLOCK
from torchbayes.core import linalg, repeatable
from torchbayes.core.special import TINY
from torchbayes.families.low_rank import sketch
from torchbayes.families.low_rank.sketch import Sketch


class _Groups(NamedTuple):
    """The rows' sorted labels (N,), their numbers in that order, and where each label begins."""

    slots: Tensor
    order: Tensor
    edges: Tensor

    @classmethod
    def of(cls, labels: Tensor, width: int) -> _Groups:
        slots, order = labels.sort(stable=True)
        edges = torch.searchsorted(slots, torch.arange(width + 1, device=labels.device))
        return cls(slots, order, edges)

    def project(self, z: Tensor, centres: Tensor, matrices: Tensor) -> Tensor:
        """Each row's deviation times its own one of the ``matrices`` (K, R, D), as (N, R)."""
        _, height, dim = matrices.shape
        out = z.new_empty(len(z), height)
        packing.start(
            ragged.project_rows, -(-len(z) // TILE_ROWS),
            z, self.slots, self.order, centres, matrices.to(z.dtype).contiguous(), out,
            len(z), height, dim,
        )  # fmt: skip
        return out

    def combine(self, z: Tensor, centres: Tensor, coefficients: Tensor) -> Tensor:
        """Each component's sums (K, R, D) of its deviations times ``coefficients`` (N, R)."""
        width, dim = centres.shape
        height = coefficients.shape[1]
        out = centres.new_empty(width, height, dim)
        blocks = -(-height // BLOCK.value) * -(-dim // BLOCK.value)
        packing.start(
            ragged.combine_rows, width * blocks,
            z, self.edges, self.order, centres, coefficients.to(z.dtype).contiguous(), out,
            height, dim,
        )  # fmt: skip
        return out

    def orthonormal(self, columns: Tensor) -> Tensor:
        """Float64 ``columns`` (N, R), made orthonormal over the rows of each component."""
        origins = columns.new_zeros(len(self.edges) - 1, columns.shape[1])
        root = sketch.gram_root(self.combine(columns, origins, columns), len(columns))
        return self.project(columns, origins, linalg.invert_lower(root))


def sketch_by_label(z: Tensor, labels: Tensor, weights: Tensor, width: int, rank: int) -> Sketch:
    """For contiguous rows (N, D), int64 ``labels`` and float64 ``weights`` (N,)."""
    groups = _Groups.of(labels, width)
    origins = weights.new_zeros(width, z.shape[1])
    count = repeatable.index_add(weights.new_zeros(width), 0, labels, weights)
    shares = weights / count.clamp(min=TINY)[labels]
    mean = groups.combine(z, origins, shares[:, None])[:, 0]

    no_directions = origins[:, None]
    lengths = weights * packing.pair_distances(z, mean, no_directions, labels[:, None])[:, 0]
    roots = weights.sqrt()[:, None]
    longest, is_row = _longest_rows(lengths, labels, groups.edges, rank)
    first_factor = (z[longest] - mean[:, None]) * (roots[longest] * is_row[..., None])

    factor = first_factor
    for _ in range(sketch.ITERATIONS):
        directions = groups.orthonormal(roots * groups.project(z, mean, factor))
        factor = groups.combine(z, mean, roots * directions)
    trace = repeatable.index_add(weights.new_zeros(width), 0, labels, lengths)
    factor, rest = sketch.with_rest(factor, trace)

    is_whole = groups.edges.diff() <= rank  # so few rows are their own factor
    factor = torch.where(is_whole[:, None, None], first_factor, factor)
    return Sketch(count, mean, factor, rest.masked_fill(is_whole, 0))


def _longest_rows(
    lengths: Tensor, labels: Tensor, edges: Tensor, rank: int
) -> tuple[Tensor, Tensor]:
    """The numbers (K, rank) of each component's longest rows, and whether it has so many."""
    by_length = lengths.argsort(descending=True, stable=True)
    by_label = by_length[labels[by_length].argsort(stable=True)]
    places = edges[:-1, None] + torch.arange(rank, device=edges.device)
    is_row = places < edges[1:, None]
    return by_label[places * is_row], is_row
