"""The move that gives scattered noise one faint component, where no single move pays."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.inference.variational import elbo, seeding
from torchbayes.inference.variational.candidates import Candidates
from torchbayes.inference.variational.elbo import Posterior, Settings, unscored

#: The rows that a background is made from.
BACKGROUND_ROWS = 4096
#: A background starts with this share of the rows,
NOISE = 0.05
#: and replaces the components that have under this share.
SPECK = 0.01


def propose(
    state: Posterior, subsample: Rows, members: Tensor, settings: Settings
) -> list[Candidates]:
    """For these ``members``, one faint component over all the rows in place of the smallest ones.

    This helps where scattered noise has stretched the clusters, or is held a few rows at a time.
    """
    if type(state.statistics) is not Statistics:
        return []
    state = state[members]
    x, weights = subsample.select(members).sample(BACKGROUND_ROWS).load()
    count = state.statistics.count
    total = count.sum(-1)
    whole = state.prior.summarise(
        seeding.with_medians_for_missing(x) if subsample.missing else x,
        weights[:, None].to(x.dtype),
    )
    kept = state.statistics.scaled(count > SPECK * total[:, None])
    statistics = concatenate([kept, elbo.rescale(whole, NOISE * total)], 1)
    statistics = statistics.largest(settings.max_clusters)
    none = torch.zeros_like(total)
    return [Candidates(unscored(state.prior, statistics), members, none + 1, none)]
