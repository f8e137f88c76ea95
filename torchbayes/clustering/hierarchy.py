"""The tree over a mixture's components that passes through the answer and its alternatives."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.partition import labels as partitions
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.tree import Tree

#: Each level's merges stand this much higher than those below it, as a share of the whole scatter.
LEVEL_GAP = 0.02


def build_tree(weights: Tensor, centres: Array, is_noise: Array, levels: list[Array]) -> Tree:
    """Join the used components by Ward's (1963) rule, completing one level before the next.

    Args:
        weights: (K,) of the components; L of them are above zero.
        centres: (L, F), among the points.
        is_noise: (L,). These join their nearest component first, and count towards no cluster.
        levels: groups (L,) of the components: the answer, then its alternatives from the best.
    """
    sizes = weights[weights > 0].cpu().numpy() * ~is_noise + 1e-12
    centres = centres - sizes @ centres
    scatter = sizes @ np.square(centres).sum(1) + 1e-30
    is_live, merges = ~is_noise, []
    for slot in np.flatnonzero(is_noise):
        gaps = np.where(is_live, np.square(centres - centres[slot]).sum(1), np.inf)
        merges.append((int(gaps.argmin()), int(slot), 0.0, 1))

    def costs_of(slot: int) -> Array:
        added = (
            np.square(centres - centres[slot]).sum(1) * sizes * sizes[slot] / (sizes + sizes[slot])
        )
        added[~is_live] = added[slot] = np.inf
        return added / scatter

    costs = np.full((len(sizes), len(sizes)), np.inf)
    for slot in np.flatnonzero(is_live):
        costs[slot] = costs_of(int(slot))
    levels = _nest([level[is_live] for level in levels])
    scores = np.full(len(sizes), -np.inf)
    live_slots = np.flatnonzero(is_live)
    height = 0.0
    for rank, level in reversed(list(enumerate(levels))):
        scores[partitions.count(level) - 1] = -rank
    for level in [*sorted(levels, key=partitions.count, reverse=True), 0 * live_slots]:
        groups = np.full(len(sizes), -1)
        groups[live_slots] = level
        barriers = np.where(groups == groups[:, None], 0, np.inf)
        for _ in range(is_live.sum() - partitions.count(level)):
            kept, absorbed = divmod(int((costs + barriers).argmin()), len(costs))
            height = max(height + 1e-6, np.sqrt(costs[kept, absorbed]))
            merges.append((kept, absorbed, height, 0))
            share = sizes[absorbed] / (sizes[kept] + sizes[absorbed])
            centres[kept] += share * (centres[absorbed] - centres[kept])
            sizes[kept] += sizes[absorbed]
            is_live[absorbed] = False
            costs[absorbed] = costs[:, absorbed] = np.inf
            costs[kept] = costs[:, kept] = costs_of(kept)
        height += LEVEL_GAP
    table = torch.from_numpy(np.array(merges, float).reshape(-1, 4))
    return Tree(weights, table.to(weights), torch.from_numpy(scores).to(weights))


def _nest(levels: list[Array]) -> list[Array]:
    """The levels, changed as little as will make each lie within the next. The first stays."""
    levels = [partitions.compact(level) for level in levels]
    order = sorted(range(len(levels)), key=lambda index: (partitions.count(levels[index]), index))
    middle = order.index(0)
    for outer, inner in zip(order[middle:], order[middle + 1 :], strict=False):
        levels[inner] = partitions.intersect(levels[outer], levels[inner])
    for inner, outer in zip(order[middle::-1], order[:middle][::-1], strict=False):
        hosts = partitions.majority(levels[inner], levels[outer])
        levels[outer] = partitions.compact(hosts[levels[inner]])
    return [levels[0], *(level for level in levels[1:] if level.any())]
