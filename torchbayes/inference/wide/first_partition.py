"""The partition that the search starts from: the one that gains most evidence over one component.

The centres may differ in all directions, or only within a subspace. For the first, k-means is run
at several counts, and for the second there is ``subspaces``. Both partitions are merged for as long
as that gains, and each is judged in the space in which it gains more.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.core import constants, ragged
from torchbayes.core.records import Record, concatenate
from torchbayes.families import NormalLowRank
from torchbayes.families.defaults import wide_prior
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.shared import Shrinkage
from torchbayes.inference import subspaces
from torchbayes.inference.subspaces import Subspace
from torchbayes.inference.variational import merges
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import pool
from torchbayes.inference.wide.evidence import Evidence
from torchbayes.inference.wide.pool import Pool

#: Partitions are tried down to this many rows for each component,
FEWEST_ROWS = 5
#: and each gets this many steps of k-means.
KMEANS_STEPS = 5
#: Counts up to this always get a try, since clusters may not show among fewer.
ALWAYS_TRIED = 16
#: The cells that cover a subspace. More groups than that show in all directions.
SUBSPACE_CELLS = 32
#: The fewest cells of a finer partition. So many groups are too many for a subspace.
FINE_CELLS = 64
#: The nats by which another partition must end higher to have found something else.
LEAST_GAIN = 1.0
#: Cells that are cut in the metric that judges them gain about so many nats a row by that alone.
CHANCE_GAIN = 0.5
#: The shrinkage is taken from a partition with at least so many rows in each cell.
REFERENCE_ROWS = 15


@dataclass(eq=False)
class Partition(Record):
    """The ``labels`` (S, N), the ``prior`` (S, 1) that they teach, and the ``evidence`` for both.

    They were made from ``n_cells`` (S,) cells, of which some may have been merged.
    """

    evidence: Tensor
    prior: NormalLowRank
    labels: Tensor
    n_cells: Tensor

    def or_better(self, other: Partition, is_allowed: Tensor | bool = True) -> Partition:
        return other.where((other.evidence > self.evidence) & is_allowed, self)


def best_partition(rows: Pool, settings: Settings, most: Tensor, generator: Generator) -> Partition:
    """Each data set's, of at ``most`` (S,) components."""
    if settings.learn:
        rows = pool.without_redundant_columns(rows)
    n_rows = rows.weights.count_nonzero(1)
    # All partitions shrink their covariance alike, or the evidence would compare those choices.
    counts = (n_rows // REFERENCE_ROWS).clamp(1, ALWAYS_TRIED)
    reference = pool.cells(rows, counts, ALWAYS_TRIED, KMEANS_STEPS, generator)
    shrinkage = shared.shrinkage_for(rows.prior, *pool.within(rows, reference, ALWAYS_TRIED))
    judge = _Judge(rows, shrinkage, settings)
    whole = judge(torch.zeros_like(reference))
    most_cells = most.minimum(n_rows // FEWEST_ROWS).clamp(min=1)
    plain = _by_k_means(judge, whole, most_cells, generator)
    best, to_beat = _or_in_subspace(judge, whole, plain, most, generator)

    # Too many cells lose to too few by the cost of their parameters, which merges take back. They
    # are cut under the covariance within the best partition, which shows where its noise lies.
    finest, is_open = best, best.n_cells < most_cells
    while is_open.any():
        counts = (2 * finest.n_cells).clamp(min=FINE_CELLS).minimum(most_cells).where(is_open, 1)
        whitened = rows.replace(points=finest.prior.whitened(rows.x))
        labels = pool.cells(whitened, counts, int(counts.max()), KMEANS_STEPS, generator)
        finer = judge.after_merges(judge(labels, counts), finest).replace(n_cells=counts)
        is_better = is_open & (finer.evidence > finest.evidence + CHANCE_GAIN * n_rows)
        finest = finer.where(is_better, finest)
        is_open = is_better & (finest.n_cells < most_cells)
    return finest.where(finest.evidence > to_beat, best)


class _Judge:
    """Works out the evidence for partitions of one pool."""

    def __init__(self, rows: Pool, shrinkage: Shrinkage, settings: Settings) -> None:
        self.rows, self.shrinkage, self.settings = rows, shrinkage, settings

    def __call__(self, labels: Tensor, n_cells: Tensor | None = None) -> Partition:
        rows, width = self.rows, int(labels.max()) + 1
        if self.settings.learn:
            evidence = Evidence(rows, pool.learned(rows, rows.prior, labels, width, self.shrinkage))
            prior, total = evidence.at_best_weights(labels, width)
        else:
            evidence, prior = Evidence(rows, rows.prior), rows.prior
            alone = constants.slots(width, labels).expand(len(labels), -1)
            total = evidence.of_unions(labels, alone, alone >= 0).sum(1)
        labelling = self.settings.partition.log_prob(ragged.sums(rows.weights, labels, width))
        n_cells = torch.ones_like(labels[:, 0]) if n_cells is None else n_cells
        return Partition(total + evidence.for_whitening + labelling, prior, labels, n_cells)

    def after_merges(self, start: Partition, known: Partition | None = None) -> Partition:
        """A result that is the ``known`` partition again is not judged again."""
        labels, known = self._merged(start), known or start
        if torch.equal(labels, _renumbered(known.labels, self.rows.weights)):
            return start.or_better(known)
        return start.or_better(self(labels, start.n_cells))

    def _merged(self, start: Partition) -> Tensor:
        """Components join their nearest, by Ward's distance, for as long as that gains."""
        labels, weights = start.labels, self.rows.weights
        width = int(labels.max()) + 1
        if width == 1:
            return labels
        evidence = Evidence(self.rows, start.prior)
        slots = constants.slots(width, labels).expand(len(labels), -1)
        count = ragged.sums(weights, labels, width)
        sums = ragged.sums(evidence.z * weights.to(evidence.z.dtype)[..., None], labels, width)
        own = evidence.of_unions(labels, slots, count > 0)
        # The evidence for each pair together, where it has been worked out.
        unions = own.new_full((*slots.shape, width), torch.nan)
        while True:
            partners, is_paired = _nearest(count, sums)
            known = unions.gather(2, partners[..., None])[..., 0]
            # Of two that are each other's nearest, one is enough.
            is_paired &= (partners.gather(1, partners) != slots) | (slots > partners)
            is_new = is_paired & known.isnan()
            together = evidence.of_unions(labels, partners, is_new).where(is_new, known)
            unions = unions.scatter(2, partners[..., None], together[..., None])
            labelling = self.settings.partition.merge_gain(count, count.gather(1, partners))
            change = together - own - own.gather(1, partners)
            gain = (change + labelling).nan_to_num(-1.0).where(is_paired, -1.0)
            is_folded = merges.disjoint(partners, gain)
            if not is_folded.any():
                return _renumbered(labels, weights)
            target = partners.where(is_folded, slots)
            labels = target.gather(1, labels)
            own = ragged.sums(own + change.where(is_folded, 0), target, width)
            is_changed = ragged.sums(is_folded.double(), target, width) > 0
            count, sums = (ragged.sums(values, target, width) for values in (count, sums))
            unions = unions.masked_fill(is_changed[..., None] | is_changed[:, None], torch.nan)


def _by_k_means(judge: _Judge, whole: Partition, most: Tensor, generator: Generator) -> Partition:
    """The best of 1, 2, 4 and more cells, after any merges that gain."""
    levels: dict[tuple[int, ...], Partition] = {(1,) * len(most): whole}

    def level(counts: Tensor) -> Partition:
        counts = counts.minimum(most).clamp(min=1)
        if (key := tuple(counts.tolist())) not in levels:
            labels = pool.cells(judge.rows, counts, max(key), KMEANS_STEPS, generator)
            levels[key] = judge(labels, counts)
        return levels[key]

    # Every other count for as long as the evidence rises, and then the two beside the best.
    best, count, is_open = whole, 1, most > 1
    while is_open.any():
        count *= 4
        tried = level(torch.full_like(most, count))
        is_rising = (tried.evidence > best.evidence) | (count < ALWAYS_TRIED)
        best = best.or_better(tried, is_open)
        is_open = is_open & is_rising & (count < most)
    coarser = (best.n_cells.log2().ceil() - 1).exp2().long()
    best = best.or_better(level(coarser)).or_better(level(2 * best.n_cells))

    return judge.after_merges(best)


def _or_in_subspace(
    judge: _Judge, whole: Partition, plain: Partition, most: Tensor, generator: Generator
) -> tuple[Partition, Tensor]:
    """The ``plain`` partition or a subspace's, and its evidence (S,) where it gains most."""
    rows, settings = judge.rows, judge.settings
    is_coarse = plain.labels.amax(1) < SUBSPACE_CELLS
    if not is_coarse.any():
        return plain, plain.evidence
    weights, generator = rows.weights * rows.trusted, pool.twin(generator)
    groups = subspaces.best_groups(
        _subspaces(rows), weights, settings.partition, most, SUBSPACE_CELLS, generator
    )
    if not groups.labels.any():
        return plain, plain.evidence
    inside = _judge_within(groups.subspace, rows, settings)
    found = inside(_renumbered(groups.labels, rows.weights))
    # Slices of a group hold one another up under the prior that they teach, so it is learned anew.
    while (merged := inside.after_merges(found)).evidence.gt(found.evidence).any():
        found = merged
    is_same = torch.equal(found.labels, _renumbered(plain.labels, rows.weights))
    rival = plain if is_same else judge(found.labels, found.labels.amax(1) + 1)
    of_rival, of_plain = rival.evidence, plain.evidence
    if settings.learn:  # a given prior says itself where the centres lie
        outside = whole.evidence - inside(whole.labels).evidence
        of_rival = of_rival.maximum(found.evidence + outside)
        of_plain = of_plain.maximum(inside(plain.labels).evidence + outside)
    is_better = (of_rival > of_plain + LEAST_GAIN) & found.labels.any(1) & is_coarse
    of_plain = of_plain.where(is_coarse & found.labels.any(1), plain.evidence)
    return rival.where(is_better, plain), of_rival.where(is_better, of_plain)


def _subspaces(rows: Pool) -> Subspace:
    """The leading components of the rows as they are suit columns of one unit, and those of the
    standardised rows any others.
    """
    weights = rows.weights * rows.trusted
    floor, units = rows.floor / rows.spread.square(), rows.spread / rows.spread.amax(1, True)
    standardised = subspaces.leading(rows.points, floor, weights)
    points = rows.points * units.to(rows.points.dtype)[:, None]
    unscaled = subspaces.leading(points, floor * units.square(), weights)
    lengths = subspaces.of_lengths(rows.points, weights, standardised.floor.shape[1])
    columns = subspaces.flattest_columns(rows.points, floor, weights)
    return concatenate([standardised, unscaled, columns, lengths])


def _judge_within(space: Subspace, rows: Pool, settings: Settings) -> _Judge:
    """It lets groups have shapes and tails of their own. A subspace needs no shrinkage."""
    sets, _, dim = space.scores.shape
    prior = wide_prior(sets, dim, None, space.scores.device).replace(floor=space.floor[:, None])
    zeros = torch.zeros_like(space.floor)
    inside = rows.replace(
        x=space.scores,
        points=space.scores,
        centre=zeros,
        spread=zeros + 1,
        prior=prior,
        floor=space.floor,
        is_used=space.is_used,
    )
    return _Judge(inside, Shrinkage(zeros[:, 0], zeros), settings.replace(learn=True))


def _nearest(count: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's nearest other (S, K), and whether it has one."""
    means = sums / count.clamp(min=1e-30).to(sums.dtype)[..., None]
    inverse = count.reciprocal()
    costs = torch.cdist(means, means).square() / (inverse[..., None] + inverse[:, None])
    is_pair = (
        (count[..., None] > 0) & (count[:, None] > 0) & (constants.eye(count.shape[1], count) == 0)
    )
    least, partners = costs.where(is_pair, torch.inf).min(2)
    return partners, least.isfinite()


def _renumbered(labels: Tensor, weights: Tensor) -> Tensor:
    """The labels in the order of their first rows, so that equal partitions have equal labels."""
    size = labels.shape[1]
    places = torch.arange(size, device=labels.device).masked_fill(weights == 0, size)
    firsts = torch.full_like(labels, size).scatter_reduce(1, labels, places, "amin")
    return firsts.argsort(dim=1, stable=True).argsort(1).gather(1, labels) * (weights > 0)
