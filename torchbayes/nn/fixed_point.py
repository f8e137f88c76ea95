"""Iterating a map until it settles, and differentiating the result without the iterations."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.core import checks, linalg, wording

MOST_STEPS = 2000
#: Off the CPU, the steps between looks at the change, each of which waits for the device.
CHECK_EVERY = 4
#: The steps that an extrapolation draws on.
MEMORY = 5
#: It goes at most so many times as far as the last step did.
LONGEST_LEAP = 100.0

Map = Callable[[Tensor], Tensor]
#: Gives an extrapolated value where it is valid, and elsewhere its second argument.
Guard = Callable[[Tensor, Tensor], Tensor]


def iterate(
    step: Map, start: Tensor, tolerance: float, what: str, guard: Guard | None = None
) -> tuple[Tensor, Tensor]:
    """Apply ``step`` to values (S, K, F) until they change by under that share of their size.

    With a ``guard``, the steps are extrapolated. A member that has settled is left alone, so it
    does not depend on the others. The second result (S,) says which have.
    """
    value = result = start
    is_settled = torch.zeros(len(start), 1, 1, dtype=torch.bool, device=start.device)
    results: list[Tensor] = []
    changes: list[Tensor] = []
    for count in range(1, MOST_STEPS + 1):
        result = torch.where(is_settled, result, step(value))
        change = result - value
        largest_change, largest = (one.abs().amax((1, 2), keepdim=True) for one in (change, result))
        is_settled = is_settled | ~(largest_change > tolerance * largest)
        if (linalg.can_sync(start) or count % CHECK_EVERY == 0) and is_settled.all():
            return result, is_settled.flatten()
        value = result
        if guard is not None:
            results, changes = [*results, result][-MEMORY:], [*changes, change][-MEMORY:]
            value = guard(_extrapolated(results, changes), result) if count > 2 else result
    where = (
        wording.naming_sets((~is_settled).flatten().nonzero().tolist()) if len(start) > 1 else ""
    )
    checks.warn(
        f"{what} had not settled after {MOST_STEPS:,} steps{where}, so"
        " the gradient may be inexact. "
        "Use fewer components, or give a number of steps."
    )
    return result, is_settled.flatten()


def _extrapolated(results: list[Tensor], changes: list[Tensor]) -> Tensor:
    """The mix of the last results whose changes cancel best (Anderson, 1965).

    That would also lead back to a saddle which the steps are leaving. So it is taken only where it
    goes the way of the last step.
    """
    stacked = torch.stack(changes, 1).flatten(2)
    gram = stacked @ stacked.mT
    linalg.diagonal(gram).mul_(1 + 1e-10)
    shares = torch.linalg.solve_ex(gram, torch.ones_like(gram[..., :1])).result
    mixed = (shares / shares.sum(1, keepdim=True)).mT @ torch.stack(results, 1).flatten(2)
    leap = mixed.view_as(results[-1]) - results[-1]
    length = (leap * changes[-1]).sum((1, 2), keepdim=True) / gram[:, -1:, -1:]
    return torch.where((length > -1) & (length < LONGEST_LEAP), results[-1] + leap, results[-1])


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
