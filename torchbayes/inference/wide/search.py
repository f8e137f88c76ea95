"""The search for one data set's components: choose their number, join some, and move the rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.core.special import TINY, student_constant
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.shared import Shrinkage
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import evidence, pool
from torchbayes.inference.wide.pool import Pool

#: Partitions are tried down to this many rows for each component,
FEWEST_ROWS = 5
#: and each gets this many steps of k-means.
KMEANS_STEPS = 5
#: Numbers of components that always get a try, since clusters may not show among fewer.
ALWAYS_TRIED = 16
#: The shrinkage is taken from a partition with at least so many rows in each cell.
REFERENCE_ROWS = 15
#: Under this kappa clusters lie so far apart that a cell which holds two is worth looking for.
APART_KAPPA = 0.5
#: The nats by which a finer start must end higher to have found something else.
LEAST_GAIN = 1.0
#: The cap binds if the finest partition wins, and merges leave over this share of its cells.
CAPPED_SHARE = 0.75
#: The rounds end once one gains under this many nats a held-out row for each feature,
TOLERANCE = 2e-3
#: or with a warning after so many.
MOST_ROUNDS = 12
#: The degrees of freedom that a learned tail is chosen among.
TAILS = (3.0, 6.0, 12.0, 24.0, 48.0, 96.0, 1000.0)


@dataclass(eq=False)
class WideSearch(Record):
    """One data set's search.

    Attributes:
        prior: (1, 1).
        labels: (N,) of the pool's rows, numbered without gaps.
        trusted: (N,), how much each row counts towards its component's shape.
        statistics: (1, K) of the pool's rows, once there has been a round.
        score: the mean log density of a row under the other half's components.
        is_capped: whether the evidence was still rising at ``max_clusters``.
        done: whether the rounds have ended.
    """

    prior: NormalLowRank
    labels: Tensor
    trusted: Tensor
    statistics: Sketch | None
    score: float
    is_capped: bool
    done: bool


class Level(NamedTuple):
    """A partition, the prior that it teaches, and the evidence for both."""

    evidence: float
    prior: NormalLowRank
    labels: Tensor


def begin(rows: Pool, settings: Settings, generator: Generator) -> WideSearch:
    """The best of k-means at 1, 2, 4 and more components, after any merges that gain."""
    most = max(min(settings.max_clusters, len(rows.x) // FEWEST_ROWS), 1)
    counts = sorted({min(2**power, most) for power in range(most.bit_length() + 1)})
    last = len(counts) - 1
    # All partitions shrink their covariance alike, or the evidence would compare those choices.
    n_cells = max(min(ALWAYS_TRIED, len(rows.x) // REFERENCE_ROWS), 1)
    shrinkage = pool.shrinkage_within(rows, pool.cells(rows, n_cells, KMEANS_STEPS, generator))
    levels: dict[int, Level] = {}

    def level(place: int) -> Level:
        if place not in levels:
            labels = pool.cells(rows, counts[place], KMEANS_STEPS * bool(place), generator)
            levels[place] = _judged(rows, labels, shrinkage, settings)
        return levels[place]

    def best_of(*places: int) -> int:
        return max(
            (place for place in places if 0 <= place <= last), key=lambda p: level(p).evidence
        )

    def after_merges(place: int) -> Level:
        unmerged = level(place)
        groups = _joined(rows, unmerged, settings)
        if int(groups.max()) + 1 == len(groups):
            return unmerged
        merged = _judged(rows, groups[unmerged.labels], shrinkage, settings)
        return max(unmerged, merged, key=lambda one: one.evidence)

    # Every other count for as long as the evidence rises, and then the two beside the best.
    place = 0
    for further in range(2, last + 2, 2):
        place = best_of(place, min(further, last))
        if place < further and 2**further >= ALWAYS_TRIED:
            break
    place = best_of(place, place - 1, place + 1)

    # One cell may hold two clusters that a finer partition parts, if that is merged in its turn.
    best = after_merges(place)
    for finer in range(place + 1, last + 1) if best.prior.kappa < APART_KAPPA else ():
        rival = after_merges(finer)
        if rival.evidence <= best.evidence + LEAST_GAIN:
            break
        best, place = rival, finer

    is_capped = int(best.labels.max()) + 1 > CAPPED_SHARE * settings.max_clusters > 1
    prior = pool.learned(rows, best.prior, best.labels) if settings.learn else best.prior
    is_capped &= counts[place] == settings.max_clusters
    return WideSearch(prior, best.labels, rows.trusted, None, -torch.inf, is_capped, False)


def step(search: WideSearch, rows: Pool, settings: Settings, generator: Generator) -> WideSearch:
    """Move each half of the rows to its best components, as the other half describes them."""
    prior = search.prior
    z = prior.whitened(rows.x[None])[0]
    choice = cross_fit(z, rows.weights, search.labels, search.trusted, prior, None, generator)
    labels = pool.compact(choice.labels)
    score = float(choice.scores @ rows.weights / rows.weights.sum())
    has_moved = bool((choice.labels != search.labels).any())
    done = not has_moved or not score - search.score > TOLERANCE * z.shape[1]
    if settings.learn and has_moved:
        prior = pool.learned(rows, prior, labels)
    if settings.learns_tail and done:
        prior = prior.replace(tail=_best_tail(choice.distances, rows.weights, z.shape[1]))
    trusted = nearest.trust(choice.distances, z.shape[1])
    moved = WideSearch(prior, labels, trusted, None, score, search.is_capped, done)
    return moved.replace(statistics=statistics_of(moved, rows))


def run(rows: Pool, settings: Settings, generator: Generator, rounds: int) -> WideSearch:
    search = begin(rows, settings, generator)
    for _ in range(rounds):
        search = search if search.done else step(search, rows, settings, generator)
    return search


def statistics_of(search: WideSearch, rows: Pool) -> Sketch:
    """The statistics (1, K) of the pool's rows."""
    if search.statistics is not None:
        return search.statistics
    prior = search.prior
    z = prior.whitened(rows.x[None])[0]
    width = int(search.labels.max()) + 1
    return nearest.sketch(z, search.labels, rows.weights, search.trusted, width, prior.rank)[None]


def log_joint(search: WideSearch, rows: Pool, settings: Settings) -> Tensor:
    """The log probability of the pool's rows and labels, as far as the statistics can tell it."""
    statistics = statistics_of(search, rows)
    labelling = settings.partition.log_prob(statistics.count)
    return search.prior.log_marginal(statistics).sum() + labelling[0]


def cross_fit(
    z: Tensor,
    weights: Tensor,
    labels: Tensor,
    trusted: Tensor,
    prior: NormalLowRank,
    frozen: Sketch | None,
    generator: Generator,
) -> nearest.Choice:
    """Each whitened row's (N, D) choice, under statistics that leave out its half of the rows.

    Any ``frozen`` statistics (K,), of rows that cannot be revisited, are part of both halves'.
    """
    width = int(labels.max()) + 1 if frozen is None else len(frozen.count)
    result = nearest.Choice(
        labels.clone(), torch.zeros_like(weights), torch.full_like(weights, z.shape[1])
    )
    # The rows of each component are dealt out in turn, so that both halves know every component.
    order = (labels + draws.uniform(weights, generator)).argsort()
    halves = order[::2], order[1::2]
    for own, other in (halves, halves[::-1]) if len(z) > 1 else ():
        statistics = nearest.sketch(
            z[other], result.labels[other], weights[other], trusted[other], width, prior.rank
        )
        statistics = statistics if frozen is None else frozen.plus(statistics)
        mixture = posterior_predictive(prior, statistics[None], None)[0]
        assert isinstance(mixture.components, LowRankStudents)
        choice = nearest.choose(z[own], mixture.components, mixture.log_weights)
        for whole, part in zip(result, choice, strict=True):
            whole[own] = part
    return result


def _judged(rows: Pool, labels: Tensor, shrinkage: Shrinkage, settings: Settings) -> Level:
    prior = pool.learned(rows, rows.prior, labels, shrinkage) if settings.learn else rows.prior
    z = pool.drawn_in(rows, prior)
    components = evidence.components_of(z, rows.weights, labels)
    if settings.learn:
        prior, total = evidence.with_best_weights(prior, components, settings.partition)
    else:
        count = torch.stack([component.weights.sum() for component in components])
        total = sum(evidence.log_marginal(prior, component) for component in components)
        total += float(settings.partition.log_prob(count[None]))
    return Level(total, prior, labels)


def _joined(rows: Pool, level: Level, settings: Settings) -> Tensor:
    """Each component's group (K,), after merging for as long as that raises the exact evidence."""
    z = pool.drawn_in(rows, level.prior)
    cells = evidence.components_of(z, rows.weights, level.labels)
    parts: dict[tuple[int, ...], evidence.Component] = {
        (slot,): component for slot, component in enumerate(cells)
    }

    @functools.cache
    def log_marginal(slots: tuple[int, ...]) -> float:
        together = functools.reduce(evidence.Component.joined, (cells[s] for s in slots))
        return evidence.log_marginal(level.prior, together)

    @functools.cache
    def gain(first: tuple[int, ...], second: tuple[int, ...]) -> float:
        sizes = (parts[slots].weights.sum()[None] for slots in (first, second))
        labelling = float(settings.partition.merge_gain(*sizes))
        return log_marginal(first + second) - log_marginal(first) - log_marginal(second) + labelling

    while len(parts) > 1:
        keys = list(parts)
        means = torch.stack([part.mean for part in parts.values()])
        gaps = torch.cdist(means, means).fill_diagonal_(torch.inf)
        nearest_keys = [keys[other] for other in gaps.argmin(1).tolist()]
        pairs = {(min(pair), max(pair)) for pair in zip(keys, nearest_keys, strict=True)}
        gaining = sorted((-gain(*pair), pair) for pair in pairs if gain(*pair) > 0)
        if not gaining:
            break
        for _, (first, second) in gaining:
            if first in parts and second in parts:
                parts[first + second] = parts.pop(first).joined(parts.pop(second))

    group_of = {slot: group for group, slots in enumerate(parts) for slot in slots}
    return level.labels.new_tensor([group_of[slot] for slot in range(len(group_of))])


def _best_tail(distances: Tensor, weights: Tensor, dim: int) -> Tensor:
    """The degrees of freedom (1, 1) that best explain these held-out squared distances (N,)."""
    df = distances.new_tensor(TAILS)[:, None]
    each = student_constant(df, dim) - (df + dim) / 2 * torch.log1p(distances.clamp(min=TINY) / df)
    return df[(each @ weights).argmax(), None]
