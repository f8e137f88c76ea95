"""Cutting clusters at all their clear gaps at once."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.inference.variational import cuts

#: Levels of repeated cuts.
DEPTH = 3
#: The nats that each must gain.
CLEAR_GAIN = 5.0


def pieces(z: Tensor, weights: Tensor, rounding: Tensor, generator: Generator | None) -> Tensor:
    """Labels (C, M) below 2^DEPTH, from cutting again and again wherever a projection has a gap."""
    labels = torch.zeros_like(weights, dtype=torch.int64)
    cluster = torch.arange(len(z), device=z.device)
    for level in range(DEPTH):
        total = weights.sum(-1)
        centred = z[cluster] - (weights / total[:, None])[:, None] @ z[cluster]
        proposals = cuts.propose(centred, weights, rounding[cluster], generator)
        gain, best = proposals.gains.max(-1)
        # The best of many directions gains by chance, the more so the more features there are.
        clear = gain * total > CLEAR_GAIN + z.shape[-1] * (best == 0)
        if not clear.any():
            break
        side = proposals.sides(centred).take_along_dim(best[:, None, None], 1)[clear, 0]
        cluster = cluster[clear]
        weights = weights[clear]
        labels.index_add_(0, cluster, (side & (weights > 0)).long() << level)
        cluster = cluster.repeat(2)
        weights = torch.cat([weights * side, weights * ~side])
        cluster = cluster[weights.any(-1)]
        weights = weights[weights.any(-1)]
    return labels
