"""Gibbs sweeps for a mixture with no fixed number of components.

A sweep draws the hyperparameters, updates the labels by one of :data:`UPDATES`, and may end with
split-merge proposals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import conjugate
from torchbayes.backend.ops.assign import assign
from torchbayes.backend.ops.labels import Sweep, begin_sweep
from torchbayes.core import draws, linalg
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.partitions import PartitionPrior
from torchbayes.partitions.base import slots_in_use


@dataclass(eq=False)
class Chain(Record):
    """``labels`` (S, N) with ``statistics`` (S, K), under a ``prior`` (S, 1) and ``partition``.

    ``base`` is the prior whose scale is the mean of a learned scale, or None if that is fixed.
    Chains that were saved in formats 1 to 3 lack ``learns_all``, and go on drawing the diagonal of
    that scale alone, so that all their draws are from one posterior. They keep their shorter
    sweeps too, and so end as they would have.
    """

    prior: Family
    base: Family | None
    partition: PartitionPrior
    statistics: Summary
    labels: Tensor
    log_joint: Tensor
    learns_all: bool = False


Update = Callable[[Sweep, Generator | None], None]


def init(
    prior: Family,
    base: Family | None,
    partition: PartitionPrior,
    statistics: Summary,
    labels: Tensor,
    evidence: Tensor | None = None,
    learns_all: bool = True,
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
    return Chain(prior, base, partition, statistics, labels, log_joint, learns_all)


def step(
    chain: Chain,
    rows: Rows,
    update: Update,
    moves: bool,
    learn_alpha: bool,
    generator: Generator | None,
) -> tuple[Chain, dict[str, Tensor]]:
    """One sweep, and the splits and merges (S,) in it."""
    count = chain.statistics.count
    if chain.base is not None:
        drawn = chain.prior.posterior(chain.statistics).draw(generator)
        used = (count > 0).double()
        if chain.learns_all:
            prior = chain.prior.redrawn(drawn, used, chain.statistics, chain.base, generator)
        else:
            prior = chain.prior.rescaled(drawn, used, chain.base, generator)
        chain = chain.replace(prior=prior)
    if learn_alpha:
        chain = chain.replace(partition=chain.partition.resample(count, generator))
    sweep = begin_sweep(rows, chain.prior, chain.partition, chain.statistics, chain.labels)
    if rows.missing and update is not blocked:  # only a blocked update draws the missing cells
        blocked(sweep, generator)
    update(sweep, generator)
    events = sweep.split_or_merge(generator, thorough=chain.learns_all) if moves else {}
    # The next blocked update drops the free slots, in a wait that it has to make anyway.
    trims = update is not blocked or linalg.can_sync(count)
    priors = chain.prior, chain.base, chain.partition
    return init(*priors, *sweep.summed(), chain.learns_all, trims), events


def blocked(sweep: Sweep, generator: Generator | None) -> None:
    """Draw the random measure given the partition, then all labels and missing cells given that."""
    statistics = sweep.summed().statistics
    rows = sweep.rows
    prior = sweep.prior
    log_weights = sweep.partition.draw_log_weights(statistics.count, generator)
    components = prior.posterior(statistics.resized(log_weights.shape[1])).draw(generator)
    keys = draws.new_keys(len(log_weights), generator, rows.device)
    result = assign(rows, components, log_weights, prior, keys=keys, generator=generator)
    assert result.labels is not None
    sweep.adopt(result.statistics, result.labels)
    if result.completed is not None:  # each member goes on with its own copy of the rows
        counted = (result.labels >= 0).double()
        sweep.rows = rows.holding(result.completed, counted, missing=False, owners=None)


def collapsed(sweep: Sweep, generator: Generator | None, scans: int = 1) -> None:
    """Algorithm 3 of Neal (2000), in so many ``scans`` of the rows."""
    sweep.collapsed(generator, scans)


def polya(sweep: Sweep, generator: Generator | None) -> None:
    """Algorithm 1 of Neal (2000)."""
    sweep.polya(generator)


UPDATES: dict[str, Update] = {"polya": polya, "collapsed": collapsed, "blocked": blocked}


def _by_size(statistics: Summary, labels: Tensor) -> tuple[Summary, Tensor]:
    """Renumber the clusters from the largest."""
    order = statistics.order()
    place = torch.nn.functional.pad(order.argsort(-1), (1, 0), value=-1).int()
    starts = torch.arange(len(place), device=place.device, dtype=torch.int32) * place.shape[1] + 1
    renumbered = place.flatten().index_select(0, (labels + starts[:, None]).flatten())
    return statistics.take(order), renumbered.view_as(labels)
