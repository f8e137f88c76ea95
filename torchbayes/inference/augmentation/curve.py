"""The Dirichlet sampling process of Tanner and Wong (1987)."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws

#: Proposals for one draw after which the search is called hopeless.
MOST_PROPOSALS = 200_000
ROUND_CELLS = 2**20


def draw_near_curve(
    concentration: Tensor,
    estimate: Callable[[Tensor], Tensor],
    curve: Callable[[Tensor], Tensor],
    *,
    epsilon: float,
    generator: Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Approximate posterior draws of a parameter that fixes a multinomial's probabilities.

    Probabilities p are drawn from the unconstrained Dirichlet posterior until they lie within
    ``epsilon`` of ``curve(estimate(p))``. Every entry of the batch gets a draw.

    Args:
        concentration: (..., C), the cell counts plus the prior's.
        estimate: maps probabilities (n, C) to parameters (n, ...).
        curve: maps parameters (n, ...) to the probabilities (n, C) that they imply.
        epsilon: the largest Euclidean distance that is accepted.
        generator: the source of the random numbers.

    Returns:
        The parameters (..., ...) and the number of proposals (...) that each took.
    """
    epsilon = checks.positive("epsilon", epsilon)
    flat = concentration.double().reshape(-1, concentration.shape[-1])
    kept = torch.zeros_like(flat)
    proposals = torch.zeros_like(flat[:, 0])
    waiting = torch.arange(len(flat), device=flat.device)
    width = 2
    made = 0
    while len(waiting):
        if made > MOST_PROPOSALS:
            raise ValueError(
                f"None of {made:,} Dirichlet draws came within epsilon={epsilon:g} of the curve. "
                "Raise epsilon, check that the model suits the counts, or use an exact method."
            )
        # Once some entry proves hard, effort goes to a few at a time, so that failure is quick.
        width = min(2 * width, 2**15)
        count = max(ROUND_CELLS // (width * flat.shape[1]), 1)
        tried, rest = waiting[:count], waiting[count:]
        p = draws.log_dirichlet(flat[tried, None].expand(-1, width, -1), generator).exp()
        near = (p - curve(estimate(p.flatten(0, 1))).view_as(p)).norm(dim=-1) <= epsilon
        has_near, first = near.max(-1)
        kept[tried] = p.take_along_dim(first[:, None, None], 1)[:, 0]
        proposals[tried] += torch.where(has_near, first + 1, width)
        waiting = torch.cat([tried[~has_near], rest])
        made = int(proposals[tried].max())
    values = estimate(kept)
    batch = concentration.shape[:-1]
    return values.reshape(batch + values.shape[1:]), proposals.reshape(batch)
