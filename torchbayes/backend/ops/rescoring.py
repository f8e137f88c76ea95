"""Scores and log densities that keep only the rows and the components for their gradient.

Autograd would keep K x D x N deviations. Here the backward pass works the scores out again.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.backend.ops import scoring
from torchbayes.backend.ops.scoring import Scorer
from torchbayes.core import devices, linalg
from torchbayes.core.aliases import UserObject
from torchbayes.families import Components
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.families.low_rank.densities import LowRankStudents

Score = Callable[[Tensor, Components, Tensor, bool], Tensor]
#: On a CPU, so few cells are kept, since that is quicker than making them twice.
KEPT_CELLS = 2**20


def all_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    return _apply(scoring.all_scores, x, Scorer(components, log_weights, missing))


def log_densities(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    return _apply(scoring.log_densities, x, Scorer(components, log_weights, missing))


def _apply(score: Score, x: Tensor, scorer: Scorer) -> Tensor:
    # Other components, such as a user's, may depend on tensors that are not their fields.
    is_known = isinstance(scorer.components, Elliptical | LowRankStudents)
    if not (is_known and torch.is_grad_enabled() and linalg.is_plain_autograd()):
        return score(x, *scorer)
    tensors = scorer.tensors()
    most_kept = KEPT_CELLS if linalg.can_sync(x) else 0
    is_large = x.shape[1] * scorer.row_cells(x.shape[-1]) > most_kept
    if not (is_large and any(value.requires_grad for value in (x, *tensors))):
        return score(x, *scorer)
    # A copy is kept, so that the caller may go on to change the rows.
    return _Rescored.apply(score, scorer, x.clone(), *tensors)


class _Rescored(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: UserObject, score: Score, scorer: Scorer, x: Tensor, *tensors: Tensor
    ) -> Tensor:
        results = score(x, *scorer)
        ctx.save_for_backward(x, results.clone() if results.ndim == 2 else None, *tensors)
        ctx.scorer = scorer.holding(value.new_empty(0) for value in tensors)
        ctx.backend = devices.requested_backend()
        return results

    @staticmethod
    def backward(ctx: UserObject, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, densities, *tensors = ctx.saved_tensors
        with torch.autocast(x.device.type, enabled=False), devices.as_requested(ctx.backend):
            found = scoring.score_gradients(x, ctx.scorer.holding(tensors), densities, upstream)
        learned = iter(found.tensors)
        by_tensors = [next(learned) if value.requires_grad else None for value in tensors]
        return None, None, found.x, *by_tensors
