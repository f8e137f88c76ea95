"""The outlier score of a ``Clustering`` saved in format 2, which kept none of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.clustering.mixture.tree import Cut
from torchbayes.core.records import Record

#: The share of normal rows that lie as far out as an outlier at even odds is this part of the share
#: that was set aside: where outliers are known, a far row is likelier one.
FALSE_PART = 0.5
#: It stays within these limits.
FALSE_SHARES = (1 / 3000, 1 / 100)


@dataclass(eq=False)
class Typical(Record):
    """Each component's mean score (..., K) among its rows, and the ``spread`` (..., 1) below that.

    Measuring a row against these makes the test hold in any dimension and for any family.
    """

    scores: Tensor
    spread: Tensor
    #: Each component's share (..., K) of the rows.
    shares: Tensor

    def outlier_probability(self, scores: Tensor, cut: Cut) -> Tensor:
        """(S, N) from the components' scores (S, K, N).

        A row is an outlier if a component that was set aside claims it, or if it is far from all.
        """
        aside = cut.aside[..., None]
        claimed = (scores.softmax(1) * aside).sum(1)
        above = (scores - self.scores[..., None]) / self.spread[..., None]
        false = (FALSE_PART * (self.shares * cut.aside).sum(-1, keepdim=True)).clamp(*FALSE_SHARES)
        # In two normal dimensions, a share exp(-1 - t) of the rows score t below the mean.
        near = torch.sigmoid(above.masked_fill(aside, -torch.inf).logsumexp(1) - 1 - false.log())
        return (1 - near * (1 - claimed)).clamp(0, 1)
