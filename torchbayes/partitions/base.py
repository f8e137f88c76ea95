"""The interface between the algorithms and a prior on partitions."""

from __future__ import annotations

from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import constants
from torchbayes.core.records import Record


class PartitionPrior(Record):
    """A prior on how rows fall into components, which sees only their ``count`` (S, K).

    A count of 0 is a free slot. Counts may be fractional.
    """

    #: In a sampler's urn, a cluster of n rows is joined with weight n - discount.
    discount: float = 0.0
    #: The concentration: one number, or (S,) for one in each member.
    alpha: Tensor | float

    def log_prob(self, count: Tensor) -> Tensor:
        """The log probability (S,) of one labelling with these counts."""
        raise NotImplementedError

    def log_predictive(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """Unnormalised log weights for a row to join each slot (S, K) or found a new one (S,)."""
        raise NotImplementedError

    def draw_log_weights(self, count: Tensor, generator: Generator | None) -> Tensor:
        """A posterior draw (S, J) of the log weights: the slots, then any new components.

        A prior with new components leaves out the slots at the end that no member uses.
        """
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

    def split_odds(self, first: Tensor, second: Tensor, others: Tensor, n_rows: Tensor) -> Tensor:
        """The log prior odds (S,) of two components against their union, beside ``others`` more.

        All of them together hold ``n_rows``.
        """
        raise NotImplementedError

    def log_new_weights(self, count: Tensor, most: int) -> Tensor:
        """The log weight (S, most + 1) with which one of the rows founds a cluster.

        Entry t holds where the other rows form t clusters.
        """
        clusters = torch.arange(most + 1, device=count.device).double()
        return (self.concentration(count)[:, None] + self.discount * clusters).log()

    def for_members(self, count: Tensor) -> Self:
        """This prior with its parameters given for each of the S members."""
        return self.replace(alpha=self.concentration(count))

    def traced(self, count: Tensor) -> dict[str, Tensor]:
        """The parameters (S,) that a sampler records."""
        return {"alpha": self.concentration(count)}

    def kernel_form(self) -> tuple[Tensor | float, float] | None:
        """The concentration and discount for the variational kernels, or None to use tensors."""
        return None

    def concentration(self, count: Tensor) -> Tensor:
        """``alpha`` (S,), on the device of ``count``."""
        alpha = self.alpha
        return alpha if isinstance(alpha, Tensor) else count.new_full(count.shape[:1], alpha)


def slots_in_use(count: Tensor) -> Tensor:
    """The number () of slots up to the last that any member uses, and at least 1."""
    return ((count > 0) * constants.slots(count.shape[1], count)).max() + 1
