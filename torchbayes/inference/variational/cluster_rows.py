"""Each component's rows as a small data set of its own, in which splits are tried."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assign import assign
from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.inference.variational import cuts, seeding
from torchbayes.inference.variational.cuts import Cuts
from torchbayes.inference.variational.elbo import Posterior, Settings, expectations

#: Rows of one component that a trial uses, unless there are many features.
TRIAL_ROWS = 1024


@dataclass(eq=False)
class ClusterRows(Record):
    """The rows ``x`` (C, M, D) of C components, padded with ``weights`` (C, M) of zero.

    Attributes:
        z: (C, M, F), the rows' features about their mean.
        cuts: first guesses of how to cut each component in two.
        member: (C,), the member that each component belongs to.
        slot: (C,), its place there.
    """

    x: Tensor
    weights: Tensor
    z: Tensor
    cuts: Cuts
    member: Tensor
    slot: Tensor


def draw(
    state: Posterior, subsample: Rows, settings: Settings, generator: Generator | None
) -> ClusterRows:
    """Each row of the ``subsample`` draws one of its member's components."""
    members, width = state.statistics.count.shape
    keys = draws.new_keys(1, generator, subsample.device).expand(members)
    components, log_weights = expectations(state, settings)
    drawn = assign(subsample, components, log_weights, state.prior, keys=keys, generator=generator)
    assert drawn.labels is not None
    x, weights = subsample.load()
    x = x if drawn.completed is None else drawn.completed
    labels = drawn.labels.long().masked_fill(drawn.labels < 0, width)
    sizes = labels.new_zeros(members, width + 1).scatter_add(1, labels, torch.ones_like(labels))
    member, slot = sizes[:, :width].nonzero(as_tuple=True)
    size = sizes[member, slot, None]
    first = (sizes.cumsum(1) - sizes)[member, slot, None]
    length = min(
        int(size.max()), TRIAL_ROWS if state.prior.diagonal else max(TRIAL_ROWS, 32 * x.shape[-1])
    )
    places = torch.arange(length, device=x.device)
    strided = (places * size.clamp(min=length) // length).minimum(size - 1)
    member_rows = (
        member[:, None],
        labels.argsort(dim=1, stable=True)[member[:, None], first + strided],
    )
    weights = weights[member_rows] * (places < size)
    # A sample of light rows, such as copies, would be too little evidence for any split.
    evidence = torch.minimum(state.statistics.count[member, slot, None], size.clamp(max=length))
    weights = weights * (evidence / weights.sum(-1, keepdim=True).clamp(min=TINY)).clamp(min=1)
    x, weights = x[member_rows], weights.to(x.dtype)
    z, rounding = seeding.centred_features(state.prior[member], x, weights)
    proposed = cuts.propose(z, weights, rounding, generator)
    return ClusterRows(x, weights, z, proposed, member, slot)
