"""How much components touch, from a sample of rows and their responsibilities."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.data.rows import spans

#: Distances that are held at a time.
DISTANCE_CELLS = 2**21


class Graph(NamedTuple):
    """``contact`` (K, K), the weight of the edges between components, and each row's ``radius``."""

    contact: Tensor
    radius: Tensor


def overlap(responsibilities: Tensor, weights: Tensor) -> Tensor:
    """R^T R (K, K): the rows that two components share, for responsibilities R (n, K)."""
    return ((responsibilities * weights[:, None]).mT @ responsibilities).double()


def neighbour_graph(z: Tensor, responsibilities: Tensor, weights: Tensor, most: int) -> Graph:
    """Edges from each of the points ``z`` (n, F) to its ``most`` nearest neighbours.

    An edge counts by the neighbours that its ends share (Jarvis and Patrick, 1973), so that stray
    edges between clusters count for little. Each row's edges add up to its weight.
    """
    size = len(z)
    count = min(max(min(most, size // 10), 3) + 1, size)
    z = (z - z.mean(0)).float()
    halves, parts = z.square().sum(-1) / 2, list(spans(size, DISTANCE_CELLS // size))
    found = [torch.addmm(halves, z[p], z.mT, alpha=-1).topk(count, largest=False) for p in parts]
    nearest = torch.cat([one.indices for one in found])  # each row comes first in its own list
    radius = 2 * (torch.cat([one.values[:, count // 2] for one in found]) + halves)
    shared = []
    for part in parts:
        own = nearest[part]
        listed = torch.zeros(len(own), size, dtype=torch.bool, device=z.device).scatter(
            1, own, True
        )
        shared.append(listed.gather(1, nearest[own].flatten(1)).unflatten(1, (count, -1)).sum(-1))
    edges = torch.cat(shared).to(responsibilities.dtype) * weights[nearest]
    edges[:, 0] *= 1e-6
    edges = edges / edges.sum(-1, keepdim=True)
    reached = torch.nn.functional.embedding_bag(
        nearest, responsibilities, mode="sum", per_sample_weights=edges
    )
    contact = ((responsibilities * weights[:, None]).mT @ reached).double()
    return Graph((contact + contact.mT) / 2, radius.clamp(min=1e-12).sqrt())
