"""Gibbs sweeps for a mixture with no fixed number of components.

A sweep draws the hyperparameters, updates the labels by one of the ``METHODS``, and may end with
split-merge proposals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops import conjugate
from torchbayes.backend.ops.allocation import sequential_allocation
from torchbayes.backend.ops.assign import assign, label_statistics
from torchbayes.backend.ops.assignment import FUSED_ROWS, Summed
from torchbayes.core import draws, linalg
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference import neal
from torchbayes.inference.mcmc import split_merge
from torchbayes.partitions import PartitionPrior
from torchbayes.partitions.base import slots_in_use


@dataclass(eq=False)
class Chain(Record):
    """``labels`` (S, N) with ``statistics`` (S, K), under a ``prior`` (S, 1) and ``partition``.

    ``base`` is the prior whose scale is the mean of a learned scale, or None if that is fixed.
    """

    prior: Family
    base: Family | None
    partition: PartitionPrior
    statistics: Summary
    labels: Tensor
    log_joint: Tensor


METHODS = ("polya", "collapsed", "blocked")
#: The collapsed sampler gives more effective samples a second on few rows. Around this many the
#: two samplers are about level, and only the blocked one shares a chain's rows among threads.
COLLAPSED_ROWS = 100_000
#: Sequential allocation is accepted less often as rows grow. With few features it gives more
#: effective samples a second than the variational proposal at 40,000 rows, and half at 100,000.
ALLOCATED_ROWS = 50_000
#: On few rows, the rest of a sweep takes longer than the kernels take over the labels. So a sweep
#: then makes several scans of those, over about so many rows of all its chains,
SCANNED_ROWS = 8000
MOST_SCANS = 8
#: and so many split-merge proposals over the number of those rows.
PROPOSAL_ROWS = 50_000
MOST_PROPOSALS = 60
#: Up to ``FUSED_ROWS`` it makes at least these.
USUAL_PROPOSALS = 10
#: On more rows these hold one split on average. More add time, and few effective samples.
FEWEST_PROPOSALS = 5


class Sweep(NamedTuple):
    """What a sweep does.

    Attributes:
        method: one of the ``METHODS``, or None to leave the labels to the proposals.
        moves: whether it ends with split-merge proposals.
        scans: of the labels, if the method is "collapsed".
        allocations: the proposals by sequential allocation. With 0 there is one variational one.
    """

    method: str | None
    moves: bool
    learns_alpha: bool
    scans: int = 1
    allocations: int = 0

    def on_kernels(self, members: int, size: int) -> Sweep:
        """The sweep that suits kernels which move one row at a time, for ``size`` rows."""
        scans = min(max(SCANNED_ROWS // (members * size), 1), MOST_SCANS)
        fewest = FEWEST_PROPOSALS if size > FUSED_ROWS else USUAL_PROPOSALS
        proposals = min(max(PROPOSAL_ROWS // (members * size), fewest), MOST_PROPOSALS)
        is_allocated = size <= (ALLOCATED_ROWS if self.method == "collapsed" else FUSED_ROWS)
        return self._replace(scans=scans, allocations=proposals if is_allocated else 0)


def init(
    prior: Family,
    base: Family | None,
    partition: PartitionPrior,
    statistics: Summary,
    labels: Tensor,
    evidence: Tensor | None = None,
    trims: bool = True,
) -> Chain:
    """A chain whose log joint is log p(rows, partition | alpha, prior).

    If it ``trims``, the slots that no member uses are dropped. Counting them waits for the device.
    """
    if evidence is None:
        statistics, labels = _by_size(statistics, labels)
        if trims:
            statistics = statistics[:, : int(slots_in_use(statistics.count))]
        evidence = conjugate.log_marginal(prior, statistics).sum(-1)
    log_joint = evidence + partition.log_prob(statistics.count)
    return Chain(prior, base, partition, statistics, labels, log_joint)


def step(
    chain: Chain, rows: Rows, sweep: Sweep, generator: Generator | None
) -> tuple[Chain, dict[str, Tensor]]:
    """One sweep, and the splits and merges (S,) in it."""
    prior = redrawn_prior(chain, generator)
    partition, count = chain.partition, chain.statistics.count
    if sweep.learns_alpha:
        partition = partition.resample(count, generator)

    summed = Summed(chain.statistics, chain.labels)
    if sweep.method == "blocked" or rows.missing:  # only a blocked update draws the missing cells
        rows, summed = blocked(rows, prior, partition, summed.statistics, generator)
    if sweep.method == "polya":
        labels = neal.algorithm_1(rows, prior, partition, *summed[:2], generator)
        summed = sum_clusters(rows, prior, labels, summed.statistics)
    if sweep.method == "collapsed":
        keys = draws.new_keys(len(count), generator, rows.device)
        labels = neal.algorithm_3(rows, prior, partition, summed.labels, keys, sweep.scans)
        summed = sum_clusters(rows, prior, labels, summed.statistics)

    events = {}
    if sweep.moves:
        if sweep.allocations:
            keys = draws.new_keys(len(count), generator, rows.device)
            labels, counted = sequential_allocation(
                rows, prior, partition, summed, keys, sweep.allocations
            )
            summed = sum_clusters(rows, prior, labels, summed.statistics)
        else:
            summed, counted = split_merge.split_or_merge(rows, prior, partition, summed, generator)
        events = dict(zip(split_merge.EVENTS, counted.unbind(1), strict=True))
    # The next blocked update drops the free slots, in a wait that it has to make anyway.
    trims = sweep.method != "blocked" or linalg.can_sync(count)
    return init(prior, chain.base, partition, *summed, trims), events


def redrawn_prior(chain: Chain, generator: Generator | None) -> Family:
    """A draw of the hyperparameters, given a draw of the clusters' parameters."""
    prior, statistics = chain.prior, chain.statistics
    if chain.base is None:
        return prior
    drawn = prior.posterior(statistics).draw(generator)
    return prior.redrawn(drawn, (statistics.count > 0).double(), statistics, chain.base, generator)


def blocked(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    statistics: Summary,
    generator: Generator | None,
) -> tuple[Rows, Summed]:
    """Draw the random measure given the partition, then all labels and missing cells given that."""
    log_weights = partition.draw_log_weights(statistics.count, generator)
    components = prior.posterior(statistics.resized(log_weights.shape[1])).draw(generator)
    keys = draws.new_keys(len(log_weights), generator, rows.device)
    result = assign(rows, components, log_weights, prior, keys=keys, generator=generator)
    assert result.labels is not None
    if result.completed is not None:  # each member goes on with its own copy of the rows
        counted = (result.labels >= 0).double()
        rows = rows.holding(result.completed, counted, missing=False, owners=None)
    return rows, Summed(result.statistics, result.labels)


@operation
def sum_clusters(rows: Rows, prior: Family, labels: Tensor, earlier: Summary) -> Summed:
    """The statistics of new ``labels``, summed about the ``earlier`` means. It may renumber."""
    width = max(int(labels.max()) + 1, earlier.count.shape[1])
    near = prior.posterior(earlier.widened(width)).mean
    return Summed(label_statistics(rows, labels, width, prior, near), labels)


@operation
def has_row_kernels(prior: Family, rows: Rows) -> bool:
    """Whether kernels take the collapsed scan and sequential allocation. Tensors are too slow."""
    return False


def _by_size(statistics: Summary, labels: Tensor) -> tuple[Summary, Tensor]:
    """Renumber the clusters from the largest."""
    order = statistics.order()
    place = torch.nn.functional.pad(order.argsort(-1), (1, 0), value=-1).int()
    starts = torch.arange(len(place), device=place.device, dtype=torch.int32) * place.shape[1] + 1
    renumbered = place.flatten().index_select(0, (labels + starts[:, None]).flatten())
    return statistics.take(order), renumbered.view_as(labels)
