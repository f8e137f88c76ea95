"""Whether the points thin out between clusters, as they do not within one."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array

#: The middle between two clusters is a dip if it is at most this full, beside either.
DIP_SHARE = 0.8
#: On a line, the deepest dip of one population is seldom so many standard errors deep.
CHANCE_DEPTH = 3.6


def part_all(values: Array, labels: Array, graph: Graph) -> bool:
    """Whether a dip lies between each cluster and the one that it has most edges to."""
    centres = labelings.centres(values, labels)
    borders = graph.links(labels) * ~np.eye(len(centres), dtype=bool)
    for own in np.flatnonzero(borders.any(1)):
        other = borders[own].argmax()
        step = centres[other] - centres[own]
        along = (values[(labels == own) | (labels == other)] - centres[own]) @ step
        edges = np.array([-1, 1, 3, 5]) / 4 * (step @ step)
        near_own, between, near_other = np.histogram(along, edges)[0]
        if between >= DIP_SHARE * min(near_own, near_other):
            return False
    return True


def evidence_on_a_line(line: Array, labels: Array) -> float:
    """The depth of the deepest dip at a border between clusters, as a multiple of chance's.

    A window on the border is compared with the fullest one of its width on either side. The root
    of a count has a standard error of a half.
    """
    order = line.argsort()
    line, depth = line[order], 0.0
    for last in np.flatnonzero(np.diff(labels[order])):
        border = (line[last] + line[last + 1]) / 2
        distances = np.sort(np.abs(line - border))
        for n_inside in 2 ** np.arange(int(np.log2(len(line)))) - 1:
            reach = distances[n_inside]
            counts = np.searchsorted(line, line + 2 * reach) - np.arange(len(line))
            below = np.minimum(counts, np.searchsorted(line, border) - np.arange(len(line)))
            fullest = min(below[: last + 1].max(), counts[last + 1 :].max())
            depth = max(depth, np.sqrt(2 * fullest) - np.sqrt(2 * n_inside + 1))
    return depth / CHANCE_DEPTH
