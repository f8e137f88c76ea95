"""Whether the points thin out between clusters, as they do not within one."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.graph import Graph
from torchbayes.clustering.partition.labelings import Array

#: The middle between two clusters is a dip if it is at most this full, beside either.
DIP_SHARE = 0.8
#: On a line, a dip in one population is seldom so many standard errors deep.
CHANCE_DEPTH = 1.3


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


def on_a_line(line: Array, labels: Array, least_borders: int) -> Array:
    """The intervals (n,) between those borders of the clusters that lie in a dip."""
    ordered, starts = _intervals(line, labels)
    while (
        len(starts) - 2 > least_borders and min(depths := _depths(ordered, starts)) < CHANCE_DEPTH
    ):
        del starts[1 + int(np.argmin(depths))]
    return np.searchsorted(ordered[starts[1:-1]], line, "right")


def evidence_on_a_line(line: Array, labels: Array) -> float:
    """The depth of the deepest dip between the clusters, as a multiple of what chance gives."""
    return max(_depths(*_intervals(line, labels)), default=0.0) / CHANCE_DEPTH


def _intervals(line: Array, labels: Array) -> tuple[Array, list[int]]:
    """The sorted points, and where each run of one label starts, and the last one ends."""
    order = line.argsort()
    return line[order], [0, *(np.flatnonzero(np.diff(labels[order])) + 1), len(line)]


def _depths(ordered: Array, starts: list[int]) -> list[float]:
    triples = zip(starts, starts[1:], starts[2:], strict=False)
    return [_depth(ordered[first:end], border - first) for first, border, end in triples]


def _depth(ordered: Array, n_below: int) -> float:
    """How many standard errors emptier the border is than the fullest window on either side.

    The windows are equally wide, and the root of a count has a standard error of a half. Narrow
    windows are many, so what the best of them gains by chance is taken off (Dümbgen and Walther,
    2008). A border lies in a gap by design, so its window counts two more points.
    """
    border = (ordered[n_below - 1] + ordered[n_below]) / 2
    distances, places = np.sort(np.abs(ordered - border)), np.arange(len(ordered))
    depth = 0.0
    for n_inside in 2 ** np.arange(int(np.log2(len(ordered)))) - 1:
        ends = np.searchsorted(ordered, ordered + 2 * distances[n_inside])
        below, above = (ends.clip(0, n_below) - places)[:n_below], (ends - places)[n_below:]
        fullest = min(below.max(), above.max())
        by_choice = np.sqrt(2 * np.log(len(ordered) / max(fullest, 1)))
        depth = max(depth, np.sqrt(2 * fullest) - np.sqrt(2 * n_inside + 4) - by_choice)
    return depth
