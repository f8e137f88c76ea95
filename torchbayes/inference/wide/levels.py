"""The first partition of one data set's rows: k-means at several counts, judged by the evidence."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.shared import Shrinkage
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
#: Merges that leave under this share of the cells suggest that k-means sliced the clusters.
SLICED_SHARE = 0.6
#: The covariance within at most so many cells says in which directions the clusters are narrow.
#: Many more leave too few rows to show it.
METRIC_CELLS = 64
#: The cells are drawn so many times, each under the last covariance. More rounds found little more.
METRIC_ROUNDS = 3


class Level(NamedTuple):
    """A partition, the prior that it teaches, and the evidence for both.

    It was made from ``n_cells`` cells of k-means, of which some may have been merged.
    """

    evidence: float
    prior: NormalLowRank
    labels: Tensor
    n_cells: int


def best_level(rows: Pool, settings: Settings, generator: Generator) -> Level:
    """The partition of most evidence that k-means and merges find."""
    # All partitions shrink their covariance alike, or the evidence would compare those choices.
    n_cells = max(min(ALWAYS_TRIED, len(rows.x) // REFERENCE_ROWS), 1)
    shrinkage = pool.shrinkage_within(rows, pool.cells(rows, n_cells, KMEANS_STEPS, generator))
    best, is_coarse = _best_by_k_means(rows, rows, shrinkage, settings, generator)
    is_sliced = int(best.labels.max()) + 1 < SLICED_SHARE * best.n_cells
    if not (is_coarse or is_sliced) or n_cells == 1 or settings.max_clusters == 1:
        return best

    # K-means slices along the directions in which rows vary most. If clusters differ in others, a
    # coarse partition wins for want of a good fine one. So it is run again on whitened rows.
    whitened = _whitened_within_cells(rows, shrinkage, settings, generator)
    rival, _ = _best_by_k_means(rows, whitened, shrinkage, settings, generator)
    return rival if rival.evidence > best.evidence + LEAST_GAIN else best


def _whitened_within_cells(
    rows: Pool, shrinkage: Shrinkage, settings: Settings, generator: Generator
) -> Pool:
    """The pool with its points whitened by the covariance within small cells, or a given one."""
    if not settings.learn:
        z = rows.prior.whitened(rows.x[None])[0]
        return rows._replace(points=z - z.median(0).values)
    n_cells = min(METRIC_CELLS, len(rows.x) // REFERENCE_ROWS)
    whitened = rows
    for _ in range(METRIC_ROUNDS):
        labels = pool.cells(whitened, n_cells, KMEANS_STEPS, generator)
        prior = pool.learned(rows, rows.prior, labels, shrinkage)
        whitened = rows._replace(points=prior.whitened(rows.x[None])[0])
    return whitened


def _best_by_k_means(
    rows: Pool, placed: Pool, shrinkage: Shrinkage, settings: Settings, generator: Generator
) -> tuple[Level, bool]:
    """The best of 1, 2, 4 and more cells among the ``placed`` points, after any merges that gain.

    Also says whether few cells were best before the merges.
    """
    most = max(min(settings.max_clusters, len(rows.x) // FEWEST_ROWS), 1)
    counts = sorted({min(2**power, most) for power in range(most.bit_length() + 1)})
    last = len(counts) - 1
    levels: dict[int, Level] = {}

    def level(place: int) -> Level:
        if place not in levels:
            labels = pool.cells(placed, counts[place], KMEANS_STEPS * bool(place), generator)
            levels[place] = _judged(rows, labels, counts[place], shrinkage, settings)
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
        merged = _judged(rows, groups[unmerged.labels], counts[place], shrinkage, settings)
        return max(unmerged, merged, key=lambda one: one.evidence)

    # Every other count for as long as the evidence rises, and then the two beside the best.
    place = 0
    for further in range(2, last + 2, 2):
        place = best_of(place, min(further, last))
        if place < further and 2**further >= ALWAYS_TRIED:
            break
    place = best_of(place, place - 1, place + 1)

    # Too many cells lose to too few by the cost of their parameters, which merges take back.
    best = after_merges(place)
    finest = max(levels)
    is_coarse = counts[place] < ALWAYS_TRIED
    if is_coarse and finest > place:
        rival = after_merges(finest)
        if rival.evidence > best.evidence + LEAST_GAIN:
            best, place = rival, finest

    # One cell may hold two clusters that a finer partition parts, if that is merged in its turn.
    for finer in range(place + 1, last + 1) if best.prior.kappa < APART_KAPPA else ():
        rival = after_merges(finer)
        if rival.evidence <= best.evidence + LEAST_GAIN:
            break
        best, place = rival, finer
    return best, is_coarse


def _judged(
    rows: Pool, labels: Tensor, n_cells: int, shrinkage: Shrinkage, settings: Settings
) -> Level:
    prior = pool.learned(rows, rows.prior, labels, shrinkage) if settings.learn else rows.prior
    z = pool.clipped_rows(rows, prior)
    components = evidence.components_of(z, rows.weights, labels)
    if settings.learn:
        prior, total = evidence.with_best_weights(prior, components, settings.partition)
    else:
        count = torch.stack([component.weights.sum() for component in components])
        total = sum(evidence.log_marginal(prior, component) for component in components)
        total += float(settings.partition.log_prob(count[None]))
    return Level(total, prior, labels, n_cells)


def _joined(rows: Pool, level: Level, settings: Settings) -> Tensor:
    """Each component's group (K,), after merging for as long as that raises the exact evidence."""
    z = pool.clipped_rows(rows, level.prior)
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
