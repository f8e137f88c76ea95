"""A fixed number of variational steps for normal components, through the one differentiable pass.

The backward pass keeps the rows once, and of each step only its components.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend import dispatch
from torchbayes.backend.ops import conjugate
from torchbayes.backend.ops.differentiable import differentiable_pass
from torchbayes.families import Family, Statistics
from torchbayes.families.gaussian.densities import Normals
from torchbayes.inference.variational.episodes import Start
from torchbayes.partitions import PartitionPrior


class Outcome(NamedTuple):
    """The ``statistics`` (S, K), the ``responsibilities`` (S, K, N), and their ``entropy`` (S,)."""

    statistics: Statistics
    responsibilities: Tensor
    entropy: Tensor


def hard_statistics(x: Tensor, weights: Tensor, start: Start, diagonal: bool) -> Statistics:
    """The statistics (S, K) of rows (S, N, D) under their first labels."""
    ones = torch.ones_like(start.centres)
    whiten = ones if diagonal else torch.diag_embed(ones[:1, :1]).expand(*ones.shape, -1)
    components = Normals(start.centres, whiten, ones[..., 0])
    return differentiable_pass(x, weights, components, ones[..., 0], labels=start.labels)[0]


def run(
    x: Tensor,
    weights: Tensor,
    prior: Family,
    partition: PartitionPrior,
    statistics: Statistics,
    pinned: tuple[Tensor, Statistics] | None,
    temperature: Tensor | None,
    steps: int,
) -> Outcome:
    """At least one step from the first ``statistics``.

    Rows with known labels are ``pinned``: their labels (S, N), -1 for the others, and statistics.
    """
    free_weights = weights if pinned is None else weights * (pinned[0] < 0)
    for steps_left in reversed(range(steps)):
        with dispatch.path_for(x.numel()):
            expected = conjugate.expected(prior.estimated(statistics), statistics)
        assert isinstance(expected, Normals)
        log_weights = partition.expected_log_weights(statistics.count).clamp(min=-1e6)
        if temperature is not None:
            log_weights = log_weights / temperature
            cooling = temperature.rsqrt().view(-1, *[1] * (expected.whiten.ndim - 1))
            expected = Normals(
                expected.loc, expected.whiten * cooling, expected.offset / temperature
            )
        statistics, entropy, responsibilities = differentiable_pass(
            x, free_weights, expected, log_weights, keep=not steps_left
        )
        statistics = statistics if pinned is None else pinned[1].merge(statistics)
    if pinned is not None:
        known = pinned[0][:, None]
        slots = torch.arange(responsibilities.shape[1], device=x.device)[:, None]
        responsibilities = torch.where(
            known < 0, responsibilities, (known == slots).to(responsibilities.dtype)
        )
    return Outcome(statistics, responsibilities, entropy)
