"""The tree over a mixture's components that passes through the answer and its alternatives."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.mixture.tree import Tree
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.agglomeration import Forest
from torchbayes.clustering.partition.labelings import Array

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
    merges = []
    for slot in np.flatnonzero(is_noise):
        gaps = np.where(is_noise, np.inf, np.square(centres - centres[slot]).sum(1))
        merges.append((int(gaps.argmin()), int(slot), 0.0, 1))

    levels = _nest([level[~is_noise] for level in levels])
    scores = np.full(len(sizes), -np.inf)
    for rank, level in reversed(list(enumerate(levels))):
        scores[labelings.count(level) - 1] = -rank

    leaves = np.flatnonzero(~is_noise)
    forest = Forest({"size": sizes[leaves], "moment": (sizes[:, None] * centres)[leaves]})
    height = 0.0
    for level in [*sorted(levels, key=labelings.count, reverse=True), 0 * leaves]:
        linkage = functools.partial(_ward_within, level)
        for kept, absorbed, affinity in forest.agglomerate(linkage, fewest=labelings.count(level)):
            height = max(height + 1e-6, np.sqrt(-affinity / scatter))
            merges.append((leaves[kept], leaves[absorbed], height, 0))
        height += LEVEL_GAP
    table = torch.from_numpy(np.array(merges, float).reshape(-1, 4))
    return Tree(weights, table.to(weights), torch.from_numpy(scores).to(weights))


def _ward_within(level: Array, forest: Forest, slot: int) -> Array:
    """Minus the scatter that joining each group would add. None may leave its part of ``level``."""
    sizes = forest.size
    centres = forest.sums["moment"] / sizes[:, None]
    added = (
        np.square(centres - centres[slot]).sum(1) * (sizes * sizes[slot]) / (sizes + sizes[slot])
    )
    return np.where(level == level[slot], -added, -np.inf)


def _nest(levels: list[Array]) -> list[Array]:
    """The levels, changed as little as will make each lie within the next. The first stays."""
    levels = [labelings.compact(level) for level in levels]
    order = sorted(range(len(levels)), key=lambda index: (labelings.count(levels[index]), index))
    middle = order.index(0)
    for outer, inner in zip(order[middle:], order[middle + 1 :], strict=False):
        levels[inner] = labelings.intersect(levels[outer], levels[inner])
    for inner, outer in zip(order[middle::-1], order[:middle][::-1], strict=False):
        hosts = labelings.majority(levels[inner], levels[outer])
        levels[outer] = labelings.compact(hosts[levels[inner]])
    return [levels[0], *(level for level in levels[1:] if level.any())]
