"""Gibbs sweeps for a mixture with no fixed number of components.

A sweep draws the hyperparameters, updates the labels by one of :data:`UPDATES`, and may end with
split-merge proposals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.assign import assign, label_statistics
from torchbayes.backend.launchers.launch_labels import LabelKernels, label_kernels
from torchbayes.backend.polya import polya as polya_sweep
from torchbayes.backend.reference import urn
from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.mcmc import split_merge
from torchbayes.partitions import PartitionPrior

#: Up to this many rows a kernel makes several split-merge proposals in the time of one otherwise,
FUSED_ROWS = 4000
#: though no more than so many.
MOST_PROPOSALS = 10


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


class Sweep:
    """A sweep under way, on complete ``rows``. Statistics are summed anew only when needed."""

    def __init__(self, chain: Chain, rows: Rows) -> None:
        self.rows = rows
        self.prior = chain.prior
        self.partition = chain.partition
        self.labels = chain.labels
        self._summed = Summed(chain.statistics, chain.labels, None)
        self._kernels: LabelKernels | None = None

    @property
    def kernels(self) -> LabelKernels | None:
        self._kernels = self._kernels or label_kernels(self.rows, self.prior, self.partition)
        return self._kernels

    @property
    def few_rows(self) -> bool:
        """Whether there are few enough rows for the small kernels to repay their compiling."""
        return self.rows.size <= FUSED_ROWS

    def adopt(self, statistics: Summary, labels: Tensor) -> None:
        self.labels = labels
        self._summed = Summed(statistics, labels, None)

    def summed(self) -> Summed:
        """The statistics of the present labels, which may be renumbered on the way."""
        if self._summed.labels is self.labels:
            return self._summed
        if self.few_rows and self.kernels is not None:
            self._summed = Summed(*self.kernels.tally(self.labels))
        else:
            # Without a kernel, the next sweep subtracts rows from these sums and needs every digit.
            rows = self.rows if self.kernels else self.rows.replace(dtype=torch.float64)
            width = max(int(self.labels.max()) + 1, self._summed.statistics.count.shape[1])
            near = self.prior.posterior(self._summed.statistics.widened(width)).mean
            statistics = label_statistics(rows, self.labels, width, self.prior, near)
            self._summed = Summed(statistics, self.labels, None)
        self.labels = self._summed.labels
        return self._summed


class Summed(NamedTuple):
    """The statistics of ``labels``; with their log ``evidence`` (S,) they are in order of size."""

    statistics: Summary
    labels: Tensor
    evidence: Tensor | None


Update = Callable[[Sweep, Generator | None], None]


def init(
    prior: Family,
    base: Family | None,
    partition: PartitionPrior,
    statistics: Summary,
    labels: Tensor,
    evidence: Tensor | None = None,
) -> Chain:
    """A chain whose log joint is log p(rows, partition | alpha, prior)."""
    if evidence is None:
        statistics, labels = _compact(statistics, labels)
        evidence = prior.log_marginal(statistics).sum(-1)
    log_joint = evidence + partition.log_prob(statistics.count)
    return Chain(prior, base, partition, statistics, labels, log_joint)


def step(
    chain: Chain,
    rows: Rows,
    update: Update,
    moves: bool,
    learn_alpha: bool,
    generator: Generator | None,
) -> tuple[Chain, dict[str, Tensor]]:
    """One sweep, and the splits and merges (S,) that it tried and made."""
    count = chain.statistics.count
    if chain.base is not None:
        drawn = chain.prior.posterior(chain.statistics).draw(generator)
        prior = chain.prior.rescaled(drawn, (count > 0).double(), chain.base, generator)
        chain = chain.replace(prior=prior)
    if learn_alpha:
        chain = chain.replace(partition=chain.partition.resample(count, generator))
    sweep = Sweep(chain, rows)
    if rows.missing and update is not blocked:  # only a blocked update draws the missing cells
        blocked(sweep, generator)
    update(sweep, generator)
    events = _split_or_merge(sweep, generator) if moves else {}
    return init(chain.prior, chain.base, chain.partition, *sweep.summed()), events


def blocked(sweep: Sweep, generator: Generator | None) -> None:
    """Draw the random measure given the partition, then all labels and missing cells given that."""
    statistics = sweep.summed().statistics
    rows = sweep.rows
    prior = sweep.prior
    log_weights = sweep.partition.draw_log_weights(statistics.count, generator)
    components = prior.posterior(statistics.widened(log_weights.shape[1])).draw(generator)
    keys = draws.new_keys(len(log_weights), generator, rows.device)
    result = assign(rows, components, log_weights, prior, keys=keys, generator=generator)
    assert result.labels is not None
    sweep.adopt(result.statistics, result.labels)
    if result.completed is not None:  # each member goes on with its own copy of the rows
        counted = (result.labels >= 0).double()
        sweep.rows = rows.holding(result.completed, counted, missing=False, owners=None)


def collapsed(sweep: Sweep, generator: Generator | None) -> None:
    """Algorithm 3 of Neal (2000)."""
    if sweep.kernels is None:
        _row_by_row(urn.collapsed, sweep, generator)
    else:
        keys = draws.new_keys(len(sweep.labels), generator, sweep.rows.device)
        sweep.labels = sweep.kernels.collapsed(sweep.labels, keys)


def polya(sweep: Sweep, generator: Generator | None) -> None:
    """Algorithm 1 of Neal (2000)."""
    _row_by_row(polya_sweep, sweep, generator)


UPDATES: dict[str, Update] = {"polya": polya, "collapsed": collapsed, "blocked": blocked}


def _row_by_row(update: Callable[..., Tensor], sweep: Sweep, generator: Generator | None) -> None:
    statistics, labels, _ = sweep.summed()
    sweep.labels = update(sweep.rows, sweep.prior, statistics, labels, sweep.partition, generator)


def _split_or_merge(sweep: Sweep, generator: Generator | None) -> dict[str, Tensor]:
    if sweep.few_rows and sweep.kernels is not None:
        proposals = min(FUSED_ROWS // sweep.rows.size, MOST_PROPOSALS)
        sweep.labels, made = sweep.kernels.split_merge(sweep.labels, proposals, generator)
        return dict(zip(split_merge.EVENTS, made.unbind(1), strict=True))
    statistics, labels, _ = sweep.summed()
    statistics, labels, events = split_merge.step(
        sweep.rows, sweep.prior, statistics, labels, sweep.partition, generator
    )
    sweep.adopt(statistics, labels)
    return events


def _compact(statistics: Summary, labels: Tensor) -> tuple[Summary, Tensor]:
    """Renumber the clusters from the largest, and drop the slots that no member uses."""
    place = torch.nn.functional.pad(statistics.order().argsort(-1), (1, 0), value=-1).int()
    starts = torch.arange(len(place), device=place.device, dtype=torch.int32) * place.shape[1] + 1
    renumbered = place.flatten().index_select(0, (labels + starts[:, None]).flatten())
    return statistics.compact(), renumbered.view_as(labels)
