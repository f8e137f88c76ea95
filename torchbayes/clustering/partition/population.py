"""Whether the points are more clustered than a single population would be.

As in SigClust (Liu and others, 2008), they are compared with draws from one. Here it is a Gaussian
copula with the points' correlations, and with their columns' skew, tails and ties.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering import unimodal
from torchbayes.clustering.partition import communities, kmeans
from torchbayes.clustering.partition.graph import Graph, nearest_neighbours
from torchbayes.clustering.partition.labels import Array
from torchbayes.clustering.points import Points

#: The levels of coarseness at which cuts are compared: from about 16 equal clusters to 2.
COARSENESS = np.array([0.06, 0.12, 0.25, 0.4, 0.52])
#: Added to both shares of cut edges, so that two next to nothing count as equal.
CUT_FLOOR = 0.01
#: k-means is compared for 2 to so many clusters, on at most so many points.
MOST_MEANS = 6
KMEANS_POINTS = 2000
#: Draws of the population hold about this many points in all, within these numbers of draws.
DRAWN_POINTS = 2400
MOST_DRAWS = 6
#: Over simulated single populations, 99% of the mean log ratios of k-means' scatter lie above minus
#: this over the root of the points,
SCATTER_LIMIT = 0.65
#: and those of the cuts above minus this over their fourth root.
CUT_LIMIT = 0.9
#: Evidence from the cuts that needs no second look.
CONCLUSIVE = 4.0
#: Rounds that tune the copula until the drawn columns have the points' correlations.
TUNING_ROUNDS = 3


class CutCurve(NamedTuple):
    """The share of its edges that a graph's best partitions cut, by their coarseness."""

    coarseness: Array
    cuts: Array

    @classmethod
    def of(cls, graph: Graph, candidates: list[Array]) -> CutCurve:
        pairs = sorted((graph.coarseness(labels), graph.cut(labels)) for labels in candidates)
        return cls(*np.array([*pairs, (1.0, 0.0)]).T)

    def __call__(self, coarseness: Array | float) -> Array:
        return np.interp(coarseness, self.coarseness, self.cuts)


class Comparison(NamedTuple):
    """The single population's ``cuts``, and the ``evidence`` against it, which counts above 1."""

    cuts: CutCurve
    evidence: float


def compare(points: Points, cuts: CutCurve, device: torch.device) -> Comparison:
    """Set the points, whose graph has these ``cuts``, against draws of a single population.

    Few cut edges show clusters of any shape, and little scatter shows those that overlap.
    """
    size = len(points.values)
    n_draws = min(max(DRAWN_POINTS // size, 1), MOST_DRAWS)
    draws = _draws(points, n_draws, np.random.default_rng(0))
    curves = [_cut_curve(draw, device) for draw in draws[: (n_draws + 2) // 3]]
    grid = np.geomspace(1e-3, 1, 64)
    null_cuts = CutCurve(grid, np.mean([curve(grid) for curve in curves], 0))
    cut_ratio = np.log((cuts(COARSENESS) + CUT_FLOOR) / (null_cuts(COARSENESS) + CUT_FLOOR)).mean()

    together = np.stack([points.values, *draws])[:, :KMEANS_POINTS]
    scatter = np.log(np.maximum(kmeans.grow(together, max(min(MOST_MEANS, size // 6), 2))[1], 1e-9))
    scatter_ratio = (scatter[:, 0] - scatter[:, 1:].mean(1)).mean()

    by_cuts = -cut_ratio * size**0.25 / CUT_LIMIT
    by_scatter = -scatter_ratio * together.shape[1] ** 0.5 / SCATTER_LIMIT
    width = points.values.shape[1]
    by_scatter /= 1 + 2 / width**2  # in one or two dimensions, chance moves the scatter more
    by_cuts *= width > 1  # and on a line, any chance gap cuts the graph
    evidence = float(np.hypot(max(by_cuts, 0), max(by_scatter, 0)))
    if points.as_table is not None and evidence > 1 and by_cuts < CONCLUSIVE:
        # Taking the lengths away makes two poles of one long population.
        table = points.as_table()
        evidence = min(evidence, compare(table, _cut_curve(table.values, device), device).evidence)
    return Comparison(null_cuts, evidence)


def _cut_curve(values: Array, device: torch.device) -> CutCurve:
    graph = Graph.of(nearest_neighbours(values, device))
    levels = communities.sweep(graph, communities.RESOLUTIONS[::2])
    return CutCurve.of(graph, communities.candidates(graph, levels))


def _draws(points: Points, count: int, rng: np.random.Generator) -> list[Array]:
    columns = points.columns
    size, width = columns.shape
    if points.are_components:
        noises = (rng.normal(size=(size, width)) for _ in range(count))
        return [points.from_columns(_with_moments(noise, columns)) for noise in noises]
    is_number = points.categories < 0
    quantiles = unimodal.sorted_columns(columns[:, is_number])
    wanted = _correlations(columns[:, is_number])
    drawn = []
    for _ in range(count):
        one = np.empty_like(columns)
        one[:, is_number] = _copula_draw(quantiles, wanted, rng)
        for category in np.unique(
            points.categories[~is_number]
        ):  # within a class they are independent
            levels = points.categories == category
            one[:, levels] = rng.permutation(columns[:, levels])
        values = points.from_columns(one)
        drawn.append(values if points.axes is None else _with_moments(values, points.values))
    return drawn


def _with_moments(draw: Array, model: Array) -> Array:
    """The draw with the means and spreads of the model's columns, which are principal components.

    Chance in the spread of the first would otherwise pass for clusters.
    """
    return model.mean(0) + (draw - draw.mean(0)) * model.std(0) / np.maximum(draw.std(0), 1e-30)


def _copula_draw(quantiles: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Columns with these sorted values (n, C), and about the ``wanted`` correlations."""
    noise, copula, drawn = rng.normal(size=quantiles.shape), wanted, np.empty_like(quantiles)
    for _ in range(TUNING_ROUNDS if quantiles.size else 0):
        np.put_along_axis(drawn, (noise @ _root(copula)).argsort(0), quantiles, 0)
        copula = copula + wanted - _correlations(drawn)
    return drawn


def _correlations(columns: Array) -> Array:
    centred = columns - columns.mean(0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-30)
    return centred.T @ centred


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
