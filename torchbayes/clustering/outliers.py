"""The probability that a row belongs to no cluster."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.clustering.tree import Cut
from torchbayes.core.records import Record
from torchbayes.core.special import weighted_quantiles

#: In two normal dimensions, a tenth of the rows score this far below the mean.
NORMAL_TENTH = 1.3
#: The share of normal rows that lie as far out as an outlier at even odds. It is this part of
#: the share that was set aside, within limits: where outliers are known, a far row is likelier one.
FALSE_PART, FALSE_SHARES = 0.5, (1 / 3000, 1 / 100)


@dataclass(eq=False)
class Typical(Record):
    """Each component's mean score (..., K) among its rows, and the ``spread`` (..., 1) below that.

    Measuring a row against these makes the test hold in any dimension and for any family.
    """

    scores: Tensor
    spread: Tensor
    #: Each component's share (..., K) of the rows.
    shares: Tensor

    @classmethod
    def of(cls, scores: Tensor, mass: Tensor) -> Typical:
        """From rows' scores and weighted responsibilities (n, K)."""
        count, best = mass.sum(0), scores.max(-1)
        sums = (mass * scores.masked_fill(mass == 0, 0)).sum(0)
        means = torch.where(count > 1e-3, sums / count.clamp(min=1e-3), best.values.median())
        tenth = weighted_quantiles(best.values - means[best.indices], mass.sum(-1), (0.1,))
        spread = (-tenth.double() / NORMAL_TENTH).clamp(min=1)
        return cls(means.double(), spread, (count / count.sum()).double())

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
