"""Lets gradients through the expected densities that the normal-Wishart kernel has worked out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.cpu.wishart_arrays import Densities, Moments, Prior
from torchbayes.core import linalg
from torchbayes.core.aliases import UserObject
from torchbayes.families import NormalWishart, Statistics
from torchbayes.families.gaussian.densities import Normals

PRIOR_FIELDS = len(Prior._fields)


def attached(densities: Normals, prior: NormalWishart, statistics: Statistics) -> Normals:
    """The ``densities`` as a function of the ``prior`` and ``statistics``, if one is wanted."""
    fields = [getattr(prior, name) for name in Prior._fields]
    fields += [statistics.count, statistics.mean, statistics.scatter]
    if not (torch.is_grad_enabled() and any(value.requires_grad for value in fields)):
        return densities
    return Normals(*_Expected.apply(densities, *fields))


class _Expected(torch.autograd.Function):
    @staticmethod
    def forward(ctx: UserObject, densities: Normals, *fields: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(densities.whiten, *fields)
        return densities.loc, densities.whiten, densities.offset

    @staticmethod
    def backward(ctx: UserObject, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        whiten, *fields = ctx.saved_tensors
        if linalg.is_first_derivative(*upstream):
            return None, *_by_kernel(fields, whiten, upstream)
        return None, *_by_tensors(fields, upstream)


def _by_kernel(fields: list[Tensor], whiten: Tensor, upstream: Sequence[Tensor]) -> list[Tensor]:
    from torchbayes.backend.cpu import runtime, wishart_gradients

    given = [runtime.array(value) for value in fields]
    prior, moments = Prior(*given[:PRIOR_FIELDS]), Moments(*given[PRIOR_FIELDS:])
    by_prior, by_moments = Prior(*map(np.zeros_like, prior)), Moments(*map(np.empty_like, moments))
    members, width, dim = moments.mean.shape
    runtime.run(
        wishart_gradients.gradients, members, runtime.thread_count(members * width * dim**3),
        prior, moments, runtime.array(whiten), Densities(*map(runtime.array, upstream)),
        by_prior, by_moments, scratch=lambda: wishart_gradients.scratch(dim),
    )  # fmt: skip
    return [torch.from_numpy(value) for value in (*by_prior, *by_moments)]


def _by_tensors(fields: list[Tensor], upstream: Sequence[Tensor]) -> list[Tensor | None]:
    """The densities are worked out again by autograd, which gives any other kind of derivative."""
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that a gradient takes no path from one of these tensors to another.
        fields = [value.view_as(value) for value in fields]
        prior = NormalWishart.unchecked(**dict(zip(Prior._fields, fields, strict=False)))
        densities = prior.posterior(Statistics(*fields[PRIOR_FIELDS:])).expected()
        pairs = zip(vars(densities).values(), upstream, strict=True)
        results, by_results = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        learned = [value for value in fields if value.requires_grad]
        found = iter(torch.autograd.grad(results, learned, by_results, create_graph=keeps_graph))
    return [next(found) if value.requires_grad else None for value in fields]
