"""Whether the points are more clustered than a single population would be.

As in SigClust (Liu and others, 2008), they are compared with draws from one. Here it is a Gaussian
copula with the points' correlations, and with their columns' skew, tails and ties.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import communities, kmeans
from torchbayes.clustering.partition.communities import Communities
from torchbayes.clustering.partition.graph import NEIGHBOURS, Graph, fuzzy_graphs
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.neighbours import nearest_neighbours
from torchbayes.clustering.prepare import unimodal
from torchbayes.clustering.prepare.points import Points
from torchbayes.clustering.sizes import JUDGED_POINTS

#: The levels of coarseness at which cuts are compared: from about 16 equal clusters to 2.
COARSENESS = np.array([0.06, 0.12, 0.25, 0.4, 0.52])
#: Added to both shares of cut edges, so that two next to nothing count as equal.
CUT_FLOOR = 0.01
#: The draws of the population whose scatter is measured. The points' own must lie below theirs by
#: so many of their standard deviations.
DRAWS = 6
DEVIATIONS = 2.5
#: Over simulated single populations, 99% of the mean log ratios of k-means' scatter lie above minus
#: this over the root of the points,
SCATTER_LIMIT = 0.65
#: and those of the cuts above minus this over their fourth root.
CUT_LIMIT = 0.9
#: Evidence against one population that chance hardly ever gives, and that it never does.
FAIR_EVIDENCE = 1.3
STRONG_EVIDENCE = 3.0
#: A first look takes so many points and one draw. If its evidence is strong, that is all.
FIRST_LOOK_POINTS = 1000
#: Clusters are apart if they cut under this share of the edges that slices of one population do.
APART_CUT_RATIO = 0.75
#: No border cuts this many times as many. Known classes may, if their rows are mingled.
MINGLED_CUT_RATIO = 2.0
#: Rounds that tune the copula until the drawn columns have the points' correlations.
TUNING_ROUNDS = 3


class CutCurve(NamedTuple):
    """The share of its edges that a graph's best partitions cut, by their coarseness."""

    coarseness: Array
    cuts: Array

    @classmethod
    def of(cls, swept: Communities) -> CutCurve:
        whole = np.zeros(swept.cell_graph.size, np.int64)
        groupings = np.vstack([swept.groupings(), whole])
        coarseness = swept.cell_graph.coarseness(groupings)
        order = coarseness.argsort()
        return cls(coarseness[order], swept.cell_graph.cut(groupings)[order])

    def __call__(self, coarseness: Array | float) -> Array:
        return np.interp(coarseness, self.coarseness, self.cuts)


class Comparison(NamedTuple):
    """How the first points compare with draws from one population.

    Attributes:
        graph: that of the points compared.
        null_cuts: the curve of each draw.
        by_cuts: the evidence from the edges cut. Like all evidence here, it counts above 1.
        evidence: that, together with all other evidence.
        is_low_dimensional: whether the points lie in a plane or a space.
    """

    graph: Graph
    null_cuts: list[CutCurve]
    by_cuts: float
    evidence: float
    is_low_dimensional: bool

    def structure(self, labels: Array) -> str:
        """Whether clusters are "apart" or "touching"; "none" if they slice one population."""
        if self.evidence <= 1 or not labels.any():
            return "none"
        compared = labels[None, : self.graph.size]
        slices_cut = np.mean([curve(self.graph.coarseness(compared)) for curve in self.null_cuts])
        cut = float(self.graph.cut(compared)[0])
        is_apart = cut < APART_CUT_RATIO * slices_cut
        if self.is_low_dimensional:  # in a plane even slices cut few edges, so the ratio is noisy
            are_mingled = cut > MINGLED_CUT_RATIO * (slices_cut + CUT_FLOOR)
            is_apart = self.evidence > STRONG_EVIDENCE and not are_mingled
        return "apart" if is_apart and self.evidence > FAIR_EVIDENCE else "touching"


def compare(points: Points, device: torch.device) -> Comparison:
    """Set the points against draws from one population."""
    comparison = _compare(points.among(slice(FIRST_LOOK_POINTS)), 1, device)
    if comparison.evidence <= STRONG_EVIDENCE:
        comparison = _compare(points, DRAWS, device)
    if (
        points.with_lengths is None
        or comparison.evidence <= 1
        or comparison.by_cuts > STRONG_EVIDENCE
    ):
        return comparison
    # Taking the lengths away makes two poles of one long population.
    with_lengths = compare(points.with_lengths(), device)
    return comparison._replace(evidence=min(with_lengths.evidence, comparison.evidence))


def _compare(points: Points, n_draws: int, device: torch.device) -> Comparison:
    """Few cut edges show clusters of any shape, and little scatter shows those that overlap.

    A graph costs as much as several runs of k-means, so it is compared with fewer draws.
    """
    n_graphs = 2 if n_draws == DRAWS and len(points.values) <= FIRST_LOOK_POINTS else 1
    judged = points.among(slice(JUDGED_POINTS))
    draws = list(draws_like(judged, n_draws))
    are_all_judged = len(points.values) <= JUDGED_POINTS
    sets = [points.values, *(draws[:n_graphs] if are_all_judged else draws_like(points, n_graphs))]
    lists = [nearest_neighbours(values, device, NEIGHBOURS) for values in sets]
    swept = communities.sweep(fuzzy_graphs(lists))
    cuts, *null_cuts = map(CutCurve.of, swept)
    expected = np.mean([curve(COARSENESS) for curve in null_cuts], 0)
    ratio = np.log((cuts(COARSENESS) + CUT_FLOOR) / (expected + CUT_FLOOR)).mean()
    by_cuts = max(-ratio * len(points.values) ** 0.25 / CUT_LIMIT, 0)
    by_cuts *= points.values.shape[1] > 1  # on a line, any chance gap cuts the graph
    by_scatter = _evidence_of_scatter(judged, draws)
    evidence = float(np.hypot(by_cuts, by_scatter))
    return Comparison(swept[0].graph, null_cuts, by_cuts, evidence, points.is_low_dimensional)


def _evidence_of_scatter(points: Points, draws: list[Array]) -> float:
    shares_left = kmeans.first_levels(np.stack([points.values, *draws]))[1]
    own, *drawn = np.log(np.maximum(shares_left, 1e-9)).mean(0)
    size, width = points.values.shape
    limit = SCATTER_LIMIT / size**0.5 * (1 + 2 / width**2)
    # Chance moves it more in few dimensions, and in one long population, as the draws then show.
    return float(max(np.mean(drawn) - own, 0) / max(limit, DEVIATIONS * np.std(drawn)))


def draws_like(points: Points, count: int) -> Iterator[Array]:
    """So many draws from one population like the points."""
    columns, rng = points.columns, np.random.default_rng(0)
    if points.are_components:
        for _ in range(count):
            yield points.from_columns(_with_moments(rng.normal(size=columns.shape), columns))
        return
    is_number = points.categories < 0
    quantiles = unimodal.sorted_columns(columns[:, is_number])
    wanted = _correlations(columns[:, is_number])
    for _ in range(count):
        one = np.empty_like(columns)
        one[:, is_number] = _copula_draw(quantiles, wanted, rng)
        # Within a class, categories are independent.
        for category in np.unique(points.categories[~is_number]):
            levels = points.categories == category
            one[:, levels] = rng.permutation(columns[:, levels])
        values = points.from_columns(one)
        yield values if points.axes is None else _with_moments(values, points.values)


def _with_moments(draw: Array, model: Array) -> Array:
    """The draw with the means and spreads of the model's columns, which are principal components.

    Chance in the spread of the first would otherwise pass for clusters.
    """
    return model.mean(0) + (draw - draw.mean(0)) * model.std(0) / np.maximum(draw.std(0), 1e-30)


def _copula_draw(quantiles: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Columns with these sorted values (n, C), and about the ``wanted`` correlations."""
    noise = rng.normal(size=quantiles.shape)
    copula = wanted
    drawn = np.empty_like(quantiles)
    if quantiles.size:
        for _ in range(TUNING_ROUNDS):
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
