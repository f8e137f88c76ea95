"""Fitted clusters as a module of plain tensor operations."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.mixture.tree import Cut
from torchbayes.inference.novelty.scores import Novelty
from torchbayes.models.bases.mixture import FittedMixture
from torchbayes.models.frozen import IMPOSSIBLE, FrozenMixture, FrozenScores, pool_groups


class FrozenClustering(FrozenMixture):
    """Maps rows (N, D) to their log density (N,) and their clusters' probabilities (N, K).

    After a split or a merge, a row's probability is shared only among the successors of the cluster
    that it had before, so that the likeliest is the one that ``predict`` gives.
    """

    def __init__(
        self, members: list[Clusters], novelty: Novelty, dtype: torch.dtype, batch: list[int]
    ) -> None:
        clusters, mixture = members[0], members[0].mixture
        groups = torch.stack([_groups(mixture, one.cut) for one in members])
        numbers = torch.arange(len(clusters.cut.weights), device=groups.device)
        is_member = groups[:, None] == numbers[:, None]
        super().__init__(novelty, mixture.components, is_member, dtype, batch)
        self.stages = nn.ModuleList(
            _FrozenStage(stage.mixture, stage.cut, stage.successors, dtype)
            for stage in clusters.stages
        )

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_density, scores = self.log_scores(x)
        barrier = torch.zeros_like(scores[..., :1])
        for stage in self.stages:
            barrier = stage(x, barrier)
        return self.results(log_density, scores + barrier)


class _FrozenStage(nn.Module):
    members: Tensor
    #: 0 where a later cluster succeeds an earlier one, and below 0 elsewhere.
    barriers: Tensor

    def __init__(
        self, mixture: FittedMixture, cut: Cut, successors: Tensor, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.scores = FrozenScores(mixture.components, dtype)
        numbers = torch.arange(len(cut.weights), device=cut.groups.device)
        self.register_buffer("members", _groups(mixture, cut) == numbers[:, None])
        self.register_buffer("barriers", torch.where(successors, 0.0, -1.0).to(dtype))

    def forward(self, x: Tensor, barrier: Tensor) -> Tensor:
        earlier = (pool_groups(self.scores(x), self.members) + barrier).argmax(-1)
        is_successor = nn.functional.embedding(earlier, self.barriers) == 0
        return torch.where(is_successor, 0.0, IMPOSSIBLE).to(barrier.dtype)


def _groups(mixture: FittedMixture, cut: Cut) -> Tensor:
    """The cluster of each component, or of each of a sampler's draws of one; -1 for none."""
    groups = cut.groups.masked_fill(cut.aside, -1)
    return groups.repeat(mixture.components.log_weights.shape[1] // len(groups))
