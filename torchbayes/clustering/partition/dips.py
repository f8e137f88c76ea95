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


def on_a_line(line: Array, labels: Array) -> tuple[Array, float]:
    """The intervals (n,) between those borders of the clusters that lie in a dip.

    Also gives the depth of the deepest, as a multiple of what chance gives.
    """
    order = line.argsort()
    ordered = line[order]
    starts = [0, *(np.flatnonzero(np.diff(labels[order])) + 1), len(line)]
    depths = [0.0]
    while len(starts) > 2:
        triples = zip(starts, starts[1:], starts[2:], strict=False)
        depths = [_depth(ordered[first:end], border - first) for first, border, end in triples]
        if min(depths) > CHANCE_DEPTH / 2:
            break
        del starts[1 + int(np.argmin(depths))]
    return np.searchsorted(ordered[starts[1:-1]], line, "right"), max(depths) / CHANCE_DEPTH


def _depth(ordered: Array, n_below: int) -> float:
    """How many standard errors emptier the border is than the fullest window on either side.

    The windows are equally wide, and the root of a count has a standard error of a half.
    """
    border = (ordered[n_below - 1] + ordered[n_below]) / 2
    distances, places = np.sort(np.abs(ordered - border)), np.arange(len(ordered))
    depth = 0.0
    for n_inside in 2 ** np.arange(int(np.log2(len(ordered)))) - 1:
        ends = np.searchsorted(ordered, ordered + 2 * distances[n_inside])
        below, above = (ends.clip(0, n_below) - places)[:n_below], (ends - places)[n_below:]
        fullest = min(below.max(), above.max())
        depth = max(depth, np.sqrt(2 * fullest) - np.sqrt(2 * n_inside + 1))
    return depth
