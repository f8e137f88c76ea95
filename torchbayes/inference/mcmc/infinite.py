"""Gibbs sweeps for a mixture with no fixed number of components.

A sweep draws the hyperparameters, updates the labels by one of the ``METHODS``, and may end with
split-merge proposals.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops import conjugate
from torchbayes.backend.ops.assign import assign, label_statistics
from torchbayes.backend.ops.assignment import Summed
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
    chain: Chain,
    rows: Rows,
    method: str,
    moves: bool,
    learn_alpha: bool,
    generator: Generator | None,
    scans: int = 1,
) -> tuple[Chain, dict[str, Tensor]]:
    """One sweep, and the splits and merges (S,) in it. A collapsed one makes so many ``scans``."""
    prior, partition, count = chain.prior, chain.partition, chain.statistics.count
    if chain.base is not None:
        drawn = prior.posterior(chain.statistics).draw(generator)
        prior = prior.redrawn(drawn, (count > 0).double(), chain.statistics, chain.base, generator)
    if learn_alpha:
        partition = partition.resample(count, generator)

    summed = Summed(chain.statistics, chain.labels)
    if method == "blocked" or rows.missing:  # only a blocked update draws the missing cells
        rows, summed = blocked(rows, prior, partition, summed.statistics, generator)
    if method == "polya":
        labels = neal.algorithm_1(rows, prior, partition, *summed[:2], generator)
        summed = sum_clusters(rows, prior, labels, summed.statistics)
    if method == "collapsed":
        keys = draws.new_keys(len(count), generator, rows.device)
        labels = neal.algorithm_3(rows, prior, partition, summed.labels, keys, scans)
        summed = sum_clusters(rows, prior, labels, summed.statistics)

    events = {}
    if moves:
        statistics, labels, counted = split_merge.split_or_merge(
            rows, prior, partition, summed, method == "collapsed", generator
        )
        events = dict(zip(split_merge.EVENTS, counted.unbind(1), strict=True))
        if statistics is None:
            summed = sum_clusters(rows, prior, labels, summed.statistics)
        else:
            summed = Summed(statistics, labels)
    # The next blocked update drops the free slots, in a wait that it has to make anyway.
    trims = method != "blocked" or linalg.can_sync(count)
    return init(prior, chain.base, partition, *summed, trims), events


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
def quickest_update(prior: Family, rows: Rows) -> str:
    """The method that gives the most effective samples a second."""
    return "blocked"


def _by_size(statistics: Summary, labels: Tensor) -> tuple[Summary, Tensor]:
    """Renumber the clusters from the largest."""
    order = statistics.order()
    place = torch.nn.functional.pad(order.argsort(-1), (1, 0), value=-1).int()
    starts = torch.arange(len(place), device=place.device, dtype=torch.int32) * place.shape[1] + 1
    renumbered = place.flatten().index_select(0, (labels + starts[:, None]).flatten())
    return statistics.take(order), renumbered.view_as(labels)
