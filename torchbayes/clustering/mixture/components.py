"""The mixture whose components, in groups, give a partition, and which is a density of the rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.partition import kmeans, labelings
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.sizes import FEWEST_POINTS, LEAST_ROWS
from torchbayes.core import repeatable
from torchbayes.data.rows import chunk_length, spans
from torchbayes.families import Family, Product, Statistics, Summary
from torchbayes.families.discrete.base import Totals
from torchbayes.families.gaussian.normal_spherical import NormalSpherical
from torchbayes.families.product import ProductSummary
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational import seeding
from torchbayes.partitions import DirichletProcess

#: Rounds in which components are halved.
ROUNDS = 5
#: The mixture is fine enough once it gives all but this share of the rows their cluster.
TOLERATED_ERRORS = 0.01
#: Halving stops when a round leaves more than this share of the errors: clusters overlap there.
STALLED = 0.85
#: With more components than this, none is halved: every call scores each row under each.
MOST_HALVED = 128
#: The most empirical Bayes steps that bring the prior to the components' scale.
MOST_ADAPTATIONS = 20
#: They end once one gains less than this, in nats a row.
LEAST_GAIN = 0.01
#: For vectors, the shared variance counts as this many rows in each component, which all but ties
#: them.
TIED_ROWS = 100
#: Steps of EM for the missing cells.
FILLING_STEPS = 2


class WeightedRows(NamedTuple):
    """The n rows that components are made from.

    Attributes:
        x: (n, D), as the components see them.
        weights: (n,), in rows of evidence.
        values: (n, F), the same rows as points, by which components are halved.
        is_informative: (D,); in any other column all components are alike.
    """

    x: Tensor
    weights: Tensor
    values: Array
    is_informative: Array


@dataclass
class ComponentFit:
    """The ``prior`` (1, 1) and ``statistics`` (1, K) of rows ``x``, and each row's component."""

    prior: Family
    statistics: Summary
    x: Tensor
    assignments: Array

    @functools.cached_property
    def scores(self) -> Tensor:
        """The rows' log weight plus log density (K, n)."""
        mixture = posterior_predictive(self.prior, self.statistics, None)
        has_missing = bool(self.x.isnan().any())
        return mixture.by_row(self.x[None], has_missing, lambda scores: scores.mT)[0].mT


def fit_components(
    weighted_rows: WeightedRows,
    prior: Family,
    labels: Array,
    assignments: Array,
    is_noise: Array,
    learn: bool,
) -> ComponentFit:
    """Start from ``assignments``, each inside one cluster, and halve where needed or worthwhile.

    The rows that are noise share one last component. The ``prior`` is adapted if it is to
    ``learn``.
    """
    assignments = _without_tiny(_with_noise(assignments, is_noise), np.where(is_noise, -1, labels))
    best = _summarise(weighted_rows, prior, assignments, learn)
    errors = _errors(best, labels, is_noise)
    is_settled = np.zeros(len(labels), bool)
    for _ in range(ROUNDS):
        sizes = np.bincount(best.assignments)
        is_wrong = np.bincount(best.assignments, errors) > TOLERATED_ERRORS * sizes
        is_wrong &= errors.mean() > TOLERATED_ERRORS
        is_open = np.bincount(best.assignments, ~is_settled) > 0
        is_open &= not prior.isotropic  # round ones would always gain by halving
        is_tried = (is_wrong | is_open) & (sizes >= FEWEST_POINTS)
        is_tried[best.assignments[is_noise]] = False
        if not is_tried.any() or len(sizes) > MOST_HALVED:
            break
        sides = _sides(weighted_rows.values, best.assignments, is_tried)
        pays = is_tried & is_open & (_gains(weighted_rows, best, sides) > 0)
        is_halved = pays | (is_tried & is_wrong)
        if not is_halved.any():
            break
        is_settled = ~pays[best.assignments]
        assignments = labelings.intersect(best.assignments, sides * is_halved[best.assignments])
        finer = _summarise(weighted_rows, best.prior, assignments, learn)
        left = _errors(finer, labels, is_noise)
        if (
            not pays.any()
            and left.sum() > STALLED * errors.sum()
            and left.mean() < 5 * TOLERATED_ERRORS
        ):
            break
        best, errors = finer, left
    return best


def with_far_tails(
    weighted_rows: WeightedRows, cover: ComponentFit, labels: Array, is_noise: Array
) -> tuple[ComponentFit, Array]:
    """Give each cluster's stranded rows a component. Also returns the rows that are still noise.

    Far enough out, a broad component outscores a narrow one even on the narrow one's far side. A
    row is stranded if its own cluster lies between it and the component that would take it.
    """
    own = labelings.centres(weighted_rows.values, labels)[labels]
    winners = _winners(cover, is_noise)
    is_lost = labelings.majority(cover.assignments, labels)[winners] != labels
    winning = labelings.centres(weighted_rows.values, cover.assignments)[winners]
    is_stranded = is_lost & (((weighted_rows.values - own) * (winning - own)).sum(1) < 0)
    is_stranded &= np.bincount(labels, is_stranded)[labels] >= LEAST_ROWS
    n_left = np.bincount(cover.assignments, ~is_stranded)
    is_stranded &= ((n_left == 0) | (n_left >= LEAST_ROWS))[cover.assignments]
    if not is_stranded.any():
        return cover, is_noise
    assignments = np.where(
        is_stranded, labelings.count(cover.assignments) + labels, cover.assignments
    )
    cover = _summarise(weighted_rows, cover.prior, labelings.compact(assignments), False)
    return cover, is_noise & ~is_stranded


def nest(values: Array, outer: Array, inner: Array) -> Array:
    """The ``inner`` partition, changed so that each of its clusters lies within an ``outer`` one.

    A row outside its cluster's main part goes to the nearest main part in its own outer cluster.
    """
    hosts = labelings.majority(inner, outer)
    is_stray = hosts[inner] != outer
    if not is_stray.any():
        return inner
    members = labelings.one_hot(inner) * ~is_stray
    centres = members @ values / members.sum(1, keepdims=True)
    gaps = np.square(centres).sum(1) - 2 * values[is_stray] @ centres.T
    gaps[hosts != outer[is_stray, None]] = np.inf
    nested = inner.copy()
    nested[is_stray] = np.where(
        np.isfinite(gaps).any(1), gaps.argmin(1), len(hosts) + outer[is_stray]
    )
    return labelings.compact(nested)


def _with_noise(assignments: Array, is_noise: Array) -> Array:
    return labelings.compact(np.where(is_noise, labelings.count(assignments), assignments))


def _without_tiny(assignments: Array, labels: Array) -> Array:
    """The rows of a tiny component join the largest one in their cluster."""
    clusters = labelings.compact(labels + 1)
    is_tiny = np.bincount(assignments)[assignments] < LEAST_ROWS
    largest = labelings.majority(clusters, assignments)[clusters]
    return labelings.compact(np.where(is_tiny, largest, assignments))


def _errors(components: ComponentFit, labels: Array, is_noise: Array) -> Array:
    """Which rows (n,) the components put in another cluster."""
    if not labels.any():
        return np.zeros(len(labels), bool)
    groups = labelings.majority(components.assignments, labels)
    return (groups[_winners(components, is_noise)] != labels) & ~is_noise


def _winners(components: ComponentFit, is_noise: Array) -> Array:
    """Each row's likeliest component (n,), leaving out that of the noise."""
    scores = components.scores.cpu().numpy().copy()
    scores[components.assignments[is_noise]] = -np.inf
    return scores.argmax(0)


def _sides(values: Array, assignments: Array, is_tried: Array) -> Array:
    sides = np.zeros_like(assignments)
    is_inside = is_tried[assignments]
    groups = labelings.compact(assignments[is_inside])
    sides[is_inside] = kmeans.halves(values[is_inside], groups, LEAST_ROWS)
    return sides


def _gains(weighted_rows: WeightedRows, components: ComponentFit, sides: Array) -> Array:
    """What halving each component (K,) adds to the log evidence."""
    prior = components.prior
    count = labelings.count(components.assignments)
    if prior.isotropic:
        return np.zeros(count)
    halves = _statistics(weighted_rows, prior, 2 * components.assignments + sides, 2 * count)
    apart = prior.log_marginal(halves).view(count, 2).sum(1)
    first, second = halves.count.view(count, 2).clamp(min=1e-9).mT
    gains = apart - prior.log_marginal(components.statistics)[0]
    gains = gains - DirichletProcess(1.0).merge_gain(first[None], second[None])[0]
    return gains.masked_fill(torch.minimum(first, second) < 1, -torch.inf).cpu().numpy()


def _summarise(
    weighted_rows: WeightedRows, prior: Family, assignments: Array, learn: bool
) -> ComponentFit:
    statistics = _statistics(weighted_rows, prior, assignments, labelings.count(assignments))
    if learn and isinstance(prior, NormalSpherical):
        prior = _tie_variances(prior, statistics)
    elif learn:
        prior = _adapt(prior, statistics)
    return ComponentFit(prior, statistics, weighted_rows.x, assignments)


def _adapt(prior: Family, statistics: Summary) -> Family:
    """The prior after empirical Bayes steps, for as long as they pay."""
    evidence = -np.inf
    for _ in range(MOST_ADAPTATIONS):
        prior = prior.adapted(statistics)
        before = evidence
        evidence = float(prior.log_marginal(statistics).sum() / statistics.count.sum())
        if evidence - before < LEAST_GAIN:
            break
    return prior


def _statistics(
    weighted_rows: WeightedRows, prior: Family, assignments: Array, width: int
) -> Summary:
    """Statistics (1, width) of the rows in each component, with missing cells integrated out."""
    x = weighted_rows.x[None].double()
    slots = torch.arange(width, device=x.device)[:, None]
    responsibilities = (
        (torch.from_numpy(assignments).to(x.device) == slots) * weighted_rows.weights
    )[None]
    has_missing = bool(x.isnan().any())
    if type(prior.empty((0, 0))) is Statistics and not has_missing:
        statistics: Summary = _normal_statistics(
            x[0], weighted_rows.weights, assignments, width, prior.diagonal
        )
    else:
        statistics = prior.summarise(
            seeding.with_medians_for_missing(x) if has_missing else x, responsibilities
        )
    if has_missing:
        for _ in range(FILLING_STEPS):
            densities = prior.posterior(statistics).expected()
            length = chunk_length(
                densities.work_cells(responsibilities.shape[:2], x.shape[-1], True), x.device
            )
            statistics = prior.empty((1, width))
            for part in spans(x.shape[1], length):
                statistics = statistics.merge(
                    densities.observe(x[:, part]).summarise(responsibilities[..., part])
                )
    if weighted_rows.is_informative.all():
        return statistics
    return _share_columns(
        statistics, prior, torch.from_numpy(~weighted_rows.is_informative).to(x.device)
    )


def _normal_statistics(
    x: Tensor, weights: Tensor, assignments: Array, width: int, diagonal: bool
) -> Statistics:
    """Each row is in one component only, so the work does not grow with their number."""
    index = torch.from_numpy(assignments).to(x.device)
    count = repeatable.index_add(weights.new_zeros(width), 0, index, weights)
    sums = repeatable.index_add(x.new_zeros(width, x.shape[1]), 0, index, x * weights[:, None])
    mean = sums / count.clamp(min=1e-300)[:, None]
    scaled = (x - mean[index]) * weights.sqrt()[:, None]
    if diagonal:
        scatter = repeatable.index_add(torch.zeros_like(mean), 0, index, scaled.square())
    else:
        parts = scaled[index.argsort(stable=True)].split(
            np.bincount(assignments, minlength=width).tolist()
        )
        scatter = torch.stack([part.mT @ part for part in parts])
    return Statistics(count[None], mean[None], scatter[None])


def _share_columns(statistics: Summary, prior: Family, is_shared: Tensor) -> Summary:
    """Statistics (1, K) in which every component has the whole sample's values in some columns."""
    if isinstance(statistics, ProductSummary) and isinstance(prior, Product):
        blocks = zip(statistics.blocks, prior.blocks, prior.columns, strict=True)
        return ProductSummary.of_parts(
            [_share_columns(s, p, is_shared[columns]) for s, p, columns in blocks]
        )
    responsibilities = statistics.count / statistics.count.sum()
    if isinstance(statistics, Totals):
        extra = (1,) * (statistics.total.ndim - 3)
        even = statistics.total.sum(1, keepdim=True) * responsibilities.view(1, -1, 1, *extra)
        return statistics.replace(
            total=torch.where(is_shared.view(-1, *extra), even, statistics.total)
        )
    assert isinstance(statistics, Statistics)
    centre = responsibilities[:, None] @ statistics.mean
    within = statistics.scatter if statistics.diagonal else statistics.scatter.diagonal(0, -2, -1)
    whole = (
        within.sum(1, keepdim=True)
        + statistics.count[:, None] @ (statistics.mean - centre).square()
    )
    even = responsibilities[..., None] * whole * is_shared
    if statistics.diagonal:
        scatter = statistics.scatter * ~is_shared + even
    else:
        scatter = statistics.scatter * (~is_shared & ~is_shared[:, None]) + torch.diag_embed(even)
    return Statistics(statistics.count, torch.where(is_shared, centre, statistics.mean), scatter)


def _tie_variances(prior: NormalSpherical, statistics: Summary) -> NormalSpherical:
    """A prior under which all components have about the pooled variance."""
    assert isinstance(statistics, Statistics)
    count = statistics.count
    dim = prior.mean.shape[-1]
    freedom = (count.sum(1, True) - (count > 0).sum(1, True)).clamp(min=1)
    spread = (count[:, None] @ (statistics.mean - prior.mean).square()).sum(-1) / count.sum()
    variance = (statistics.scatter.sum((1, 2))[:, None] / freedom + 1e-3 * spread + 1e-12) / dim
    shape = torch.full_like(variance, TIED_ROWS * dim / 2)
    return prior.replace(shape=shape, rate=shape * variance, kappa=torch.full_like(shape, 0.05))
