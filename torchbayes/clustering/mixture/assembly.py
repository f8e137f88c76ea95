"""From a partition of the sample to ``Clusters``: a mixture, a tree over it, and the tree's cut."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.doubt.reference import Reference
from torchbayes.clustering.mixture import components, hierarchy
from torchbayes.clustering.mixture.components import WeightedRows
from torchbayes.clustering.mixture.tree import Cut
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.finding import Finding
from torchbayes.clustering.partition.geometry import Constraints
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare import points
from torchbayes.clustering.prepare.encoding import Encoding, TableEncoding, VectorEncoding
from torchbayes.clustering.prepare.points import Points
from torchbayes.clustering.prepare.recipe import Recipe
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import FEWEST_POINTS, LEAST_ROWS, LOW_DIMENSIONS
from torchbayes.data.frames import Kinds
from torchbayes.data.prepared import Data
from torchbayes.data.projection import Projection
from torchbayes.data.rows import Rows
from torchbayes.families import DirichletCategorical, Family, Product, Summary
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.models import SVDPMixture
from torchbayes.models.bases.mixture import FittedMixture
from torchbayes.partitions import DirichletProcess

#: Principal components of vectors that the mixture describes.
PROJECTED_FEATURES = 64
#: Times that clusters which the mixture leaves too small are dissolved or topped up.
RETRIES = 3


class Space(NamedTuple):
    """The sample's ``points``, the ``encoding`` of any rows, and the mixture's ``projection``."""

    points: Points
    encoding: Encoding
    projection: Projection | None

    @classmethod
    def of(
        cls, sample: Sample, recipe: Recipe, data: Data, user_mixture: FittedMixture | None = None
    ) -> Space:
        dim = data.n_features
        if recipe.kind == "table":
            kinds = data.kinds or (
                None if user_mixture is None else _kinds_of(user_mixture.family, dim)
            )
            encoding = TableEncoding.fit(sample, kinds)
            return cls(points.table_points(sample, encoding, kinds), encoding, None)
        cosine = recipe.metric == "cosine" or recipe.kind == "words"
        projection = Projection.fit(sample.x, dim, PROJECTED_FEATURES, cosine)
        vectors = VectorEncoding(cosine, projection if data.words else None)
        seen_by_mixture = None if recipe.kind == "words" else projection
        return cls(points.vector_points(sample, projection, dim), vectors, seen_by_mixture)

    @property
    def values(self) -> Array:
        """One point (n, F) for each row of the sample."""
        return self.points.by_row(self.points.values.T).T

    def weighted_rows(self, sample: Sample) -> WeightedRows:
        x = sample.x if self.projection is None else self.projection(sample.x[None].double())[0]
        weights = sample.weights * (sample.repeats.sum() / sample.weights.sum())
        weights = weights.clamp(min=0.5)  # a rare row that was kept on purpose must be seen
        is_informative = (
            self.points.is_informative if self.projection is None else np.ones(x.shape[1], bool)
        )
        return WeightedRows(x, weights, self.values, is_informative)


def build(
    space: Space,
    reference: Reference,
    finding: Finding,
    recipe: Recipe,
    data: Data,
    constraints: Constraints,
) -> tuple[Clusters, Tensor]:
    """Clusters on a mixture of our own, numbered as in the ``finding``, and the sample's scores."""
    sample = reference.sample
    labels = finding.labels
    weighted_rows = space.weighted_rows(sample)
    choice = _prior_choice(weighted_rows, recipe, data)
    n_known = len(sample.classes[sample.classes >= 0].unique())
    is_noise = _noise(reference) & (recipe.kind == "table")
    for retries_left in reversed(range(RETRIES + 1)):
        assignments = _first_assignments(weighted_rows.values, labels, finding)
        fitted = components.fit_components(
            weighted_rows, choice.first, labels, assignments, is_noise, choice.learned
        )
        if space.points.is_low_dimensional:
            fitted, is_noise = components.with_far_tails(weighted_rows, fitted, labels, is_noise)
        mixture = as_mixture(
            fitted.prior,
            fitted.statistics,
            recipe,
            space.projection,
            dataclasses.replace(data, batch=()),
        )
        levels = [
            labelings.majority(fitted.assignments, level)
            for level in (labels, *finding.alternatives)
        ]
        is_aside = np.bincount(fitted.assignments, is_noise) > 0
        clusters = _join(
            FittedMixture(mixture),
            0,
            labelings.centres(weighted_rows.values, fitted.assignments),
            is_aside,
            levels,
            recipe.metric,
        )
        predicted = clusters.labels(sample.x, fitted.scores).cpu().numpy()
        sizes = np.bincount(predicted, weighted_rows.weights.cpu().numpy(), clusters.count)
        is_small = (sizes < constraints.least_size) & (np.arange(len(sizes)) >= n_known)
        if not is_small.any() or clusters.count == 1 or not retries_left:
            break
        scores = clusters.log_probabilities(sample.x).cpu().numpy()
        shortfalls = (constraints.least_size - sizes) * is_small
        is_small[np.argsort(-sizes)[: constraints.fewest]] = False
        if is_small.any():
            labels = labelings.compact(np.where(is_small, -np.inf, scores).argmax(1))
        else:
            labels = _topped_up(labels, scores, shortfalls)
    # Projected rows are scored in a lower precision later, and their labels must stay the same.
    is_exact = space.projection is None
    return clusters, fitted.scores if is_exact else clusters.mixture.scores(sample.x, 0)


def group(
    user_mixture: FittedMixture,
    member: int,
    space: Space,
    reference: Reference,
    finding: Finding,
    constraints: Constraints,
) -> Clusters:
    """Clusters on the user's mixture: each of its components goes where most of its rows are."""
    weights = user_mixture.weights[member if len(user_mixture.weights) > 1 else 0]
    n_used = int((weights > 0).sum())
    if constraints.fewest > n_used:
        raise ValueError(too_many(constraints.fewest, n_used))
    scores = user_mixture.scores(reference.sample.x, member)[
        (weights > 0).to(reference.labels.device)
    ]
    shares = scores.softmax(0).double().cpu().numpy() + 1e-12
    levels = [
        (shares @ labelings.one_hot(level).T).argmax(1)
        for level in (finding.labels, *finding.alternatives)
    ]
    centres = shares @ space.values / shares.sum(1, keepdims=True)
    metric = (
        "cosine"
        if user_mixture.projection is not None and user_mixture.projection.cosine
        else "euclidean"
    )
    clusters = _join(user_mixture, member, centres, np.zeros(n_used, bool), levels, metric)
    count = min(max(clusters.count, constraints.fewest), constraints.most)
    least_share = constraints.least_size / len(space.points.rows)
    cut = clusters.tree.cut(count)
    while count > constraints.fewest and cut.weights.min() < least_share:
        count -= 1
        cut = clusters.tree.cut(count)
    return dataclasses.replace(clusters, cut=cut)


def too_many(wanted: int, most: int) -> str:
    return (
        f"{wanted} clusters cannot be made from the mixture's {most} component(s). Ask for "
        f"at most {most}; or, if there are enough distinct rows, fit "
        f"Clustering(n_clusters={wanted}) with no mixture, which makes a finer one."
    )


def as_mixture(
    prior: Family, statistics: Summary, recipe: Recipe, projection: Projection | None, data: Data
) -> SVDPMixture:
    """A fitted ``SVDPMixture`` with these components (B, K), which takes rows like the ``data``."""
    mixture = SVDPMixture(
        covariance=recipe.covariance, max_clusters=max(200, 2 * statistics.count.shape[1])
    )
    fit: VariationalFit = {
        "prior": prior,
        "statistics": statistics,
        "process": DirichletProcess(torch.ones_like(statistics.count[:, 0])),
        "projection": projection,
        "history": {},
        "notes": [],
        "seed": 0,
    }
    fit["calibration"] = None
    mixture.adopt(fit, data)
    return mixture


def _topped_up(labels: Array, scores: Array, shortfalls: Array) -> Array:
    """Clusters that are asked for and too small take the likeliest rows of much larger ones."""
    labels = labels.copy()
    for cluster in np.flatnonzero(shortfalls):
        sizes, wanted = np.bincount(labels), 2 * int(np.ceil(shortfalls[cluster]))
        spare = np.flatnonzero(sizes[labels] > sizes[cluster] + 2 * wanted)
        labels[spare[np.argsort(-scores[spare, cluster])[:wanted]]] = cluster
    return labels


def _noise(reference: Reference) -> Array:
    """The outliers (n,) of no known class. One or two are hidden among the next most isolated."""
    excess = (reference.log_isolation - reference.fences).cpu().numpy()
    is_free = (reference.sample.classes < 0).cpu().numpy()
    is_noise = is_free & (excess > 0)
    if is_noise.any() and is_free.sum() >= FEWEST_POINTS:
        is_noise[np.argsort(np.where(is_free, -excess, np.inf))[:LEAST_ROWS]] = True
    return is_noise


def _first_assignments(values: Array, labels: Array, finding: Finding) -> Array:
    """Components (n,) inside the clusters, of which the finer alternatives are groups too."""
    if finding.components is not None:
        return labelings.intersect(labels, finding.components)
    assignments = labels
    for level in sorted(finding.alternatives, key=labelings.count):
        if labelings.count(level) > labelings.count(assignments):
            assignments = components.nest(values, assignments, level)
    return assignments


def _join(
    mixture: FittedMixture,
    member: int,
    centres: Array,
    is_noise: Array,
    levels: list[Array],
    metric: str,
) -> Clusters:
    """Clusters that are the groups in the first of the ``levels``, under their numbers there."""
    weights = mixture.weights[member if len(mixture.weights) > 1 else 0]
    tree = hierarchy.build_tree(weights, centres, is_noise, levels)
    return Clusters(
        mixture,
        member,
        Cut.of(weights, labelings.compact(levels[0]), is_noise),
        tree,
        metric == "cosine",
    )


def _prior_choice(weighted_rows: WeightedRows, recipe: Recipe, data: Data) -> PriorChoice:
    x = weighted_rows.x[None].double()
    rows = Rows.of(x, weighted_rows.weights[None], bool(x.isnan().any()))
    if recipe.kind == "vectors":
        return PriorChoice(None, recipe.covariance, Data(rows, (), None, x.dtype))
    # A spike or a long tail would win components of its own, and outweigh any category.
    floored = "skewed" if data.kinds else "spiked" if data.n_features > LOW_DIMENSIONS else None
    sample_data = dataclasses.replace(data, rows=rows, batch=(), floored=floored, cache={})
    choice = PriorChoice(None, recipe.covariance, sample_data)
    choice.require_room(FEWEST_POINTS)
    return choice


def _kinds_of(family: Family, dim: int) -> Kinds | None:
    """Which columns a user's own prior takes for codes of categories."""
    blocks = (
        zip(family.blocks, family.columns, strict=True)
        if isinstance(family, Product)
        else [(family, range(dim))]
    )
    kinds: Kinds = ["number"] * dim
    for block, columns in blocks:
        if isinstance(block, DirichletCategorical):
            for column in columns:
                kinds[column] = list(range(block.concentration.shape[-1]))
    return None if kinds == ["number"] * dim else kinds
