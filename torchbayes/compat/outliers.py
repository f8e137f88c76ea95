"""The outlier score of a ``Clustering`` saved in format 2, which kept none of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core.records import Record

#: The share of normal rows that lie as far out as an outlier at even odds is this part of the share
#: that was set aside: where outliers are known, a far row is likelier one.
FALSE_PART = 0.5
#: It stays within these limits.
FALSE_SHARES = (1 / 3000, 1 / 100)


@dataclass(eq=False)
class Typical(Record):
    """Each component's mean score (K,) among its rows, and the ``spread`` (1,) below that.

    Measuring a row against these makes the test hold in any dimension and for any family.
    """

    scores: Tensor
    spread: Tensor
    #: Each component's share (K,) of the rows.
    shares: Tensor

    def probability(self, scores: Tensor, is_aside: Tensor) -> Tensor:
        """A row is an outlier if a component set aside claims it, or if it is far from all."""
        own, aside = self.to(scores.device), is_aside.to(scores.device)[:, None]
        claimed = (scores.softmax(0) * aside).sum(0)
        above = (scores - own.scores[:, None]) / own.spread
        false = (FALSE_PART * (own.shares * aside[:, 0]).sum()).clamp(*FALSE_SHARES)
        # In two normal dimensions, a share exp(-1 - t) of the rows score t below the mean.
        near = torch.sigmoid(above.masked_fill(aside, -torch.inf).logsumexp(0) - 1 - false.log())
        return (1 - near * (1 - claimed)).clamp(0, 1)
