"""Lloyd's k-means, for a batch of weighted sets of points."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import repeatable


def lloyd(
    points: Tensor, weights: Tensor, centres: Tensor, steps: int, barred: Tensor
) -> tuple[Tensor, Tensor]:
    """The labels (S, N) and centres (S, K, F) after so many steps. Nothing waits for the host.

    Args:
        points: (S, N, F).
        weights: (S, N).
        centres: (S, K, F), the first ones. One that wins no point stays where it is.
        steps: how often the centres move.
        barred: (S, 1 or N, K), infinite where a point may not join a centre, and otherwise 0.
    """
    weighted = points * weights.to(points.dtype)[..., None]
    labels = nearest(points, centres, barred)[1]
    for _ in range(steps):
        mass = torch.zeros_like(centres[..., 0], dtype=weights.dtype)
        mass = repeatable.scatter_add(mass, 1, labels, weights)[..., None]
        places = labels[..., None].expand_as(points)
        sums = repeatable.scatter_add(torch.zeros_like(centres), 1, places, weighted)
        centres = torch.where(mass > 0, sums / mass, centres).to(points.dtype)
        labels = nearest(points, centres, barred)[1]
    return labels, centres


def nearest(points: Tensor, centres: Tensor, barred: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's (S, N) least squared distance, less its own square, and the centre at it."""
    squares = centres.square().sum(-1)[:, None] + barred
    least = torch.baddbmm(squares, points, centres.mT, alpha=-2).min(-1)
    return least.values, least.indices
