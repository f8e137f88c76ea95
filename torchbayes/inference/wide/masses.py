"""Rows that are repeated very often, as the embedding of an empty text is.

They have no spread, so among the others they would shrink the shared covariance and decide how far
it is trusted. The search leaves them out, and each gets a component of its own afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import ragged
from torchbayes.core.records import concatenate
from torchbayes.core.special import lower_median
from torchbayes.data.copies import multiplicities
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.variational.elbo import Settings

#: A point mass weighs over so many typical rows, which is about the least that a component has,
LEAST_COPIES = 20
#: and over this share of all the rows, since a lighter one hardly moves the shared covariance.
LEAST_SHARE = 0.01
#: At most one place in so many goes to a point mass, so that most are left for the clusters.
PLACES_EACH = 4


class PointMasses(NamedTuple):
    """One data set's rows ``x`` (M, D), and the ``weights`` (M,) of all their copies."""

    x: Tensor
    weights: Tensor

    def before(self, others: Sketch, prior: NormalLowRank) -> Sketch:
        """One component for each, and then the ``others`` (1, K), under a ``prior`` (1, 1)."""
        if not len(self.x):
            return others
        slots = torch.arange(len(self.x), device=self.x.device)
        return concatenate([self._statistics(prior, slots, len(slots)), others], 1)

    def _statistics(self, prior: NormalLowRank, slots: Tensor, width: int) -> Sketch:
        z = prior.whitened(self.x[None])[0]
        return nearest.sketch_by_label(z, slots, self.weights, width, prior.rank)[None]


class Found(NamedTuple):
    """Each data set's masses, which rows (S, N) are copies of them, and the places (S,) left."""

    masses: list[PointMasses]
    is_copy: Tensor
    room: Tensor

    def before(self, others: Sketch, prior: NormalLowRank) -> Sketch:
        """One component for each mass, and then the ``others`` (S, K)."""
        if not any(len(one.x) for one in self.masses):
            return others
        members = enumerate(self.masses)
        return side_by_side([one.before(others[at, None], prior[at, None]) for at, one in members])


def find(x: Tensor, weights: Tensor, settings: Settings) -> Found:
    """The heaviest among the rows (S, N, D). A given prior takes copies at face value."""
    most = settings.max_clusters // PLACES_EACH if settings.learn else 0
    first, gathered = multiplicities(x, weights)
    typical = lower_median(gathered.where(gathered > 0, torch.nan), 1)
    least = torch.maximum(LEAST_COPIES * typical, LEAST_SHARE * weights.sum(1, keepdim=True))
    gathered, heaviest = (gathered * ~x.isnan().any(2)).topk(min(most, x.shape[1]))
    is_mass, rows = gathered > least, ragged.taken(x, heaviest)
    counts = is_mass.sum(1)
    masses = [PointMasses(rows[at, :n], gathered[at, :n]) for at, n in enumerate(counts.tolist())]
    is_first_copy = torch.zeros_like(first, dtype=torch.bool).scatter(1, heaviest, is_mass)
    return Found(masses, is_first_copy.gather(1, first), settings.max_clusters - counts)


def side_by_side(members: list[Sketch]) -> Sketch:
    """Statistics (S, K) from each member's (1, any K)."""
    if len(members) == 1:
        return members[0]
    width = max(one.count.shape[1] for one in members)
    return concatenate([one.widened(width) for one in members])
