"""One data set's hierarchy over its components, and the clusters that a cut of it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbayes.core import repeatable
from torchbayes.core.records import Record

#: Other numbers of clusters that are worth a look.
ALTERNATIVES = 3
#: Lower log odds decide nothing, and their exponentials are slow.
NEGLIGIBLE_LOG_ODDS = -50.0


@dataclass(eq=False)
class Cut(Record):
    """Components (..., K) as clusters (..., C). A number that no cluster has gets weight 0.

    Attributes:
        groups: each component's cluster, or -1 for an unused place.
        aside: whether a component holds outliers, and so counts towards no cluster.
        weights: each cluster's share of the rows that belong to any.
    """

    groups: Tensor
    aside: Tensor
    weights: Tensor

    @classmethod
    def of(cls, weights: Tensor, groups: np.ndarray, is_noise: np.ndarray) -> Cut:
        """From the components' ``weights`` (K,), and the ``groups`` of those that are used."""
        is_used = weights > 0
        labels = torch.from_numpy(groups).to(weights.device)
        is_aside = torch.from_numpy(is_noise).to(weights.device)
        totals = repeatable.index_add(
            weights.new_zeros(int(groups.max()) + 1), 0, labels, weights[is_used] * ~is_aside
        )
        return cls(
            labels.new_full(is_used.shape, -1).masked_scatter(is_used, labels),
            torch.zeros_like(is_used).masked_scatter(is_used, is_aside),
            totals / totals.sum(),
        )

    def renumbered(self, numbers: np.ndarray, shares: np.ndarray) -> Cut:
        """One data set's cut, in which cluster c has number ``numbers[c]`` and ``shares[c]``."""
        weights = np.bincount(numbers, shares)
        table = torch.from_numpy(np.append(numbers, -1)).to(self.groups)
        return Cut(table[self.groups], self.aside, torch.from_numpy(weights).to(self.weights))

    @classmethod
    def stacked(cls, cuts: list[Cut]) -> Cut:
        pad = torch.nn.utils.rnn.pad_sequence
        return cls(
            pad([cut.groups for cut in cuts], batch_first=True, padding_value=-1),
            pad([cut.aside for cut in cuts], batch_first=True),
            pad([cut.weights for cut in cuts], batch_first=True),
        )

    def likeliest(self, scores: Tensor) -> Tensor:
        """One data set's cluster (N,) for each row, from the components' log scores (K, N)."""
        clusters = self.weights.nonzero()[:, 0]  # their numbers can have wide gaps
        is_member = (self.groups[:, None] == clusters) & ~self.aside[:, None]
        counted = scores.detach().mT.clamp(min=-1e30).masked_fill_(~is_member.any(1), -torch.inf)
        gaps = counted.sub_(counted.amax(1, keepdim=True)).clamp_(min=NEGLIGIBLE_LOG_ODDS)
        return clusters[(gaps.double().exp_() @ is_member.double()).argmax(1)]

    def pooled(self, scores: Tensor) -> Tensor:
        """Log scores (S, C, N) of the clusters, from those (S, K, N) of the components."""
        width = self.weights.shape[-1]
        index = self.groups.masked_fill(self.aside | (self.groups < 0), width)[..., None]
        index = index.expand_as(scores)
        top = scores.new_full((len(scores), width + 1, scores.shape[-1]), -1e30)
        top = top.scatter_reduce(1, index, scores.detach(), "amax")
        sums = repeatable.scatter_add(
            torch.zeros_like(top), 1, index, (scores - top.gather(1, index)).exp()
        )
        pooled = (top + sums.clamp(min=1e-30).log())[:, :width]
        return pooled.masked_fill((self.weights == 0)[..., None], -torch.inf)


@dataclass(eq=False)
class Tree(Record):
    """The ``weights`` (K,) of the components; those above zero are the leaves, in their order.

    Attributes:
        merges: (leaves - 1, 4): the leaf kept, the leaf absorbed, the height, and a 1 where the
            absorbed side is set aside as outliers.
        scores: (leaves,); entry k - 1 rates the cut into k clusters.
    """

    weights: Tensor
    merges: Tensor
    scores: Tensor

    def ranked(self) -> list[int]:
        """The numbers of clusters, from the best."""
        order = self.scores.argsort(descending=True, stable=True)
        return (order[self.scores[order].isfinite()] + 1).tolist()

    def cut(self, count: int) -> Cut:
        """The cut into ``count`` clusters, numbered from the largest."""
        slots = np.arange(len(self.scores))
        is_noise = np.zeros(len(self.scores), bool)
        for kept, absorbed, _, set_aside in self.merges[: len(slots) - count].tolist():
            is_noise |= (slots == absorbed) & bool(set_aside)
            slots[slots == absorbed] = kept
        cut = Cut.of(self.weights, np.unique(slots, return_inverse=True)[1], is_noise)
        shares = cut.weights.cpu().numpy()
        return cut.renumbered(np.argsort(np.argsort(-shares, kind="stable")), shares)

    def linkage(self) -> np.ndarray:
        """The merges as SciPy writes them."""
        leaves = len(self.scores)
        nodes = list(range(leaves))
        sizes = [1] * leaves
        rows = []
        for step, (kept, absorbed, height, _) in enumerate(self.merges.tolist()):
            a, b = int(kept), int(absorbed)
            sizes[a] += sizes[b]
            rows.append([*sorted((nodes[a], nodes[b])), height, sizes[a]])
            nodes[a] = leaves + step
        return np.array(rows, np.float64).reshape(-1, 4)
