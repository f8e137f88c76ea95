"""The posteriors that a round of the search compares."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core.records import concatenate
from torchbayes.inference.variational.elbo import Posterior


class Candidates(NamedTuple):
    """Posteriors to compare, the member (C,) that each is for, and the moves (C,) that made it."""

    posterior: Posterior
    sources: Tensor
    splits: Tensor
    merges: Tensor

    @classmethod
    def joined(cls, offers: list[Candidates]) -> Candidates:
        """All of them in turn, padded to the same number of slots."""
        width = max(offer.posterior.statistics.count.shape[1] for offer in offers)
        return cls(
            concatenate([offer.posterior.widened(width) for offer in offers]),
            torch.cat([offer.sources for offer in offers]),
            torch.cat([offer.splits for offer in offers]),
            torch.cat([offer.merges for offer in offers]),
        )
