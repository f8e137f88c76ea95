"""Iterating a map until it settles, and differentiating the result without the iterations."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.core import checks, wording

MOST_STEPS = 2000
#: Steps between looks at the change, each of which waits for the device.
CHECK_EVERY = 4

Map = Callable[[Tensor], Tensor]


def iterate(step: Map, start: Tensor, tolerance: float, what: str) -> tuple[Tensor, Tensor]:
    """Apply ``step`` to values (S, ...) until they change by under that share of their size.

    A member that has settled is left alone, so it does not depend on the others. The second
    result (S,) says which have.
    """
    value = start
    is_settled = torch.zeros(len(start), 1, 1, dtype=torch.bool, device=start.device)
    for _ in range(MOST_STEPS // CHECK_EVERY):
        before = value
        for _ in range(CHECK_EVERY):
            value = step(value)
        value = torch.where(is_settled, before, value)
        change = (value - before).abs().amax((1, 2), keepdim=True)
        is_settled = ~(change > tolerance * value.abs().amax((1, 2), keepdim=True))
        if is_settled.all():
            return value, is_settled.flatten()
    where = (
        wording.naming_sets((~is_settled).flatten().nonzero().tolist()) if len(start) > 1 else ""
    )
    checks.warn(
        f"{what} had not settled after {MOST_STEPS:,} steps{where}, so"
        " the gradient may be inexact. "
        "Use fewer components, or give a number of steps."
    )
    return value, is_settled.flatten()


def with_implicit_gradient(
    step: Map, detached_step: Map, point: Tensor, tolerance: float
) -> Tensor:
    """One more ``step`` from the fixed ``point``, with the gradient of the whole iteration.

    By the implicit function theorem a gradient g becomes the solution of u = g + J'u, where J is
    the Jacobian of the step. ``detached_step`` is the same map, cut off from its own inputs.
    """

    def solve(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        with torch.enable_grad(), torch.autocast(point.device.type, enabled=False):
            before = point.detach().requires_grad_()
            after = detached_step(before)

        def adjoint_step(adjoint: Tensor) -> Tensor:
            return gradient + torch.autograd.grad(after, before, adjoint, retain_graph=True)[0]

        return iterate(adjoint_step, gradient, tolerance, "The backward pass")[0]

    result = step(point)
    if result.requires_grad:
        result.register_hook(solve)
    return result.clone()
