"""Which gains in the bound are a reason for the search to go on."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.inference.variational import merges
from torchbayes.inference.variational.elbo import Posterior

#: A member has converged when a round adds less than this to the bound, in nats a row.
TOLERANCE = 2e-4
#: For that purpose a long row counts as one row for every so many features.
ROW_FEATURES = 32
#: Among many components there is always one more move that gains a little. So for each one beyond
#: so few, a move must gain this much more to count as progress, in nats a cell, up to a limit.
FEW_CLUSTERS = 4
SLIGHT_GAIN = 0.002
LARGEST_SLIGHT_GAIN = 0.004
#: Wide rows gain slowly but for long, so a row counts as so many cells at most.
MOST_ROW_CELLS = 16
#: Chance alone gives about so many nats for each parameter of a component. A move among many must
#: gain that too, but a removal need gain no more, since a needless component costs so little.
CHANCE_GAIN = 0.1
#: Among few components, each one matters, and so many nats are progress.
LEAST_GAIN = 1.0


class Thresholds(NamedTuple):
    """Gains (S,) in nats.

    Attributes:
        clear: moves whose estimates add up to more are tried without rivals.
        progress: a round that gains more is followed by further moves.
        removal: the same for a round that removes components.
        convergence: a round that gains more is followed by further passes.
    """

    clear: Tensor
    progress: Tensor
    removal: Tensor
    convergence: Tensor

    @classmethod
    def of(cls, state: Posterior, dim: int) -> Thresholds:
        n_rows = state.statistics.count.sum(-1)
        cells = n_rows * min(dim, MOST_ROW_CELLS)
        beyond_few = count_clusters(state) - FEW_CLUSTERS
        slight = cells * (SLIGHT_GAIN * beyond_few).clamp(0, LARGEST_SLIGHT_GAIN)
        by_chance = CHANCE_GAIN * state.prior.n_parameters()
        return cls(
            clear=slight.maximum(SLIGHT_GAIN * cells),
            progress=torch.where(beyond_few > 0, slight.clamp(min=by_chance), LEAST_GAIN),
            removal=slight.clamp(max=by_chance),
            convergence=slight.maximum(n_rows * (TOLERANCE * max(dim / ROW_FEATURES, 1))),
        )


def count_clusters(posterior: Posterior) -> Tensor:
    """The number (S,) of components that pruning would keep."""
    return merges.is_kept(posterior.statistics.count).sum(-1)
