"""k-means++ and Lloyd's k-means, for a batch of weighted sets of points."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import repeatable
from torchbayes.core.special import running_sum


def plus_plus(
    points: Tensor,
    weights: Tensor,
    uniforms: Tensor,
    costs: Tensor,
    is_wanted: Tensor | None = None,
    is_unsquared: Tensor | None = None,
) -> Tensor:
    """The rows (S, K) that greedy k-means++ picks (Arthur and Vassilvitskii, 2007).

    For each centre, several points are drawn in proportion to their cost, which is their squared
    distance from the centres so far. The one that leaves the least cost is kept.

    Args:
        points: (S, N, F).
        weights: (S, N).
        uniforms: (S or 1, K, tries), which make those draws.
        costs: (S, N), before the first centre.
        is_wanted: (S, K). A centre that is not wanted lowers no cost.
        is_unsquared: (S, 1, 1), where the cost is the plain distance.
    """
    costs, weights = costs[:, None], weights[:, None]
    norms, picks = points.square().sum(-1), []
    for slot, draws in enumerate(uniforms.unbind(1)):
        below = running_sum(costs * weights)
        tried = (below < draws[..., None] * below[..., -1:]).sum(-1, keepdim=True)
        centres = points.gather(1, tried.expand(-1, -1, points.shape[-1]))
        distances = squared_distances(centres, points, norms)
        if is_unsquared is not None:
            distances = distances.sqrt().where(is_unsquared, distances)
        left = torch.minimum(distances, costs)
        best = (left @ weights.mT).argmin(1, keepdim=True)
        picks.append(tried.gather(1, best)[:, 0])
        lowered = left.gather(1, best.expand_as(costs))
        costs = (
            lowered if is_wanted is None else lowered.where(is_wanted[:, slot, None, None], costs)
        )
    return torch.cat(picks, 1)


def squared_distances(centres: Tensor, points: Tensor, norms: Tensor | None = None) -> Tensor:
    """(S, K, N). The points' squared ``norms`` (S, N) may be at hand."""
    norms = points.square().sum(-1) if norms is None else norms
    squares = centres.square().sum(-1, keepdim=True) + norms[:, None]
    return torch.baddbmm(squares, centres, points.mT, alpha=-2).clamp(min=0)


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
