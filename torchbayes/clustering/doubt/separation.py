"""Whether clusters lie apart after an edit, by the test that the fit makes of all the points."""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.clustering.partition import labelings, population
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.neighbours import nearest_neighbours
from torchbayes.clustering.prepare.points import Points
from torchbayes.clustering.sizes import FEWEST_POINTS

#: Of the pairs of clusters in question, so many of the most closely linked are tested.
TESTED_PAIRS = 2


def structure_after(
    structure: str, before: Array, after: Array, points: Points, device: torch.device
) -> str:
    """The ``structure`` once the sample's rows have gone from the labels ``before`` to ``after``.

    Parts of one cluster must be apart from each other. A merge can remove a border that touched.
    """
    before, after = (labelings.compact(labels[points.rows]) for labels in (before, after))
    if structure == "none" or not after.any() or len(after) < FEWEST_POINTS:
        return structure
    parents = labelings.majority(after, before)
    is_pair = np.triu(np.ones((len(parents), len(parents)), bool), 1)
    are_siblings = is_pair & (parents[:, None] == parents)
    if structure == "apart":
        is_apart = _are_apart(points, after, are_siblings, device)
    else:
        is_apart = (
            not are_siblings.any()
            and _are_apart(points, after, is_pair, device)
            and population.compare(points, device).structure(after) == "apart"
        )
    return "apart" if is_apart else "touching"


def _are_apart(points: Points, labels: Array, in_question: Array, device: torch.device) -> bool:
    if not in_question.any():
        return True
    neighbours = nearest_neighbours(points.values, device).indices
    links = np.zeros(in_question.shape)
    np.add.at(links, (labels[:, None], labels[neighbours]), 1)
    sizes = np.bincount(labels)
    closeness = in_question * (links + links.T) / np.minimum.outer(sizes, sizes)
    for place in np.argsort(-closeness, axis=None)[:TESTED_PAIRS]:
        first, second = np.unravel_index(place, closeness.shape)
        is_inside = (labels == first) | (labels == second)
        if closeness[first, second] > 0 and is_inside.sum() >= FEWEST_POINTS:
            pair = points.among(is_inside)._replace(with_lengths=None)
            sides = (labels[is_inside] == second).astype(np.int64)
            if population.compare(pair, device).structure(sides) != "apart":
                return False
    return True
