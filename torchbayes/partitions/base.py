"""The interface between the algorithms and a prior on partitions."""

from __future__ import annotations

from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core.records import Record


class PartitionPrior(Record):
    """A prior on how rows fall into components, which sees only their ``count`` (S, K).

    A count of 0 is a free slot. Counts may be fractional.
    """

    #: The concentration: one number, or (S,) for one in each member.
    alpha: Tensor | float

    def log_prob(self, count: Tensor) -> Tensor:
        """The log probability (S,) of one labelling with these counts."""
        raise NotImplementedError

    def log_predictive(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """Unnormalised log weights for a row to join each slot (S, K) or found a new one (S,)."""
        raise NotImplementedError

    def draw_log_weights(self, count: Tensor, generator: Generator | None) -> Tensor:
        """A posterior draw (S, J) of the log weights: the K slots, then any new components."""
        raise NotImplementedError

    def resample(self, count: Tensor, generator: Generator | None) -> Self:
        """This prior with its concentration drawn from its conditional."""
        return self

    def expected_log_weights(self, count: Tensor) -> Tensor:
        """E[log weight] (S, K) under the variational posterior; -inf for a free slot."""
        raise NotImplementedError

    def elbo_term(self, count: Tensor) -> Tensor:
        """The ELBO's term (S,) for the labels, with the weights integrated out."""
        return self.log_prob(count)

    def merge_gain(self, first: Tensor, second: Tensor) -> Tensor:
        """The change in :meth:`elbo_term` from joining two components, were there no others."""
        pair = torch.stack([first, second], -1).flatten(0, -2)
        return (self.elbo_term(pair.sum(-1, keepdim=True)) - self.elbo_term(pair)).view_as(first)

    def split_odds(self, first: Tensor, second: Tensor, others: Tensor) -> Tensor:
        """The log prior odds (S,) of two components against their union, beside ``others`` more."""
        raise NotImplementedError

    def kernel_form(self) -> tuple[Tensor | float, float] | None:
        """The concentration and discount for the fused kernels, or None to use tensors."""
        return None

    def concentration(self, count: Tensor) -> Tensor:
        """``alpha`` (S,), on the device of ``count``."""
        alpha = self.alpha
        return alpha if isinstance(alpha, Tensor) else count.new_full(count.shape[:1], alpha)
