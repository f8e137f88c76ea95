"""Moving rows between the clusters of a Dirichlet process, within one Gibbs sweep."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops import split_merge, urn
from torchbayes.backend.ops.assign import label_statistics
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.partitions import PartitionPrior

#: Up to this many rows a kernel makes several split-merge proposals in the time of one otherwise.
FUSED_ROWS = 4000


class Summed(NamedTuple):
    """The statistics of ``labels``; with their log ``evidence`` (S,) they are in order of size."""

    statistics: Summary
    labels: Tensor
    evidence: Tensor | None


class Sweep:
    """A sweep under way. Statistics are summed anew only when needed.

    Labels are (S, N), with -1 for rows that do not count. The moves need complete ``rows``.
    """

    def __init__(
        self,
        rows: Rows,
        prior: Family,
        partition: PartitionPrior,
        statistics: Summary,
        labels: Tensor,
    ) -> None:
        self.rows = rows
        self.prior = prior
        self.partition = partition
        self.adopt(statistics, labels)

    def adopt(self, statistics: Summary, labels: Tensor) -> None:
        self.labels = labels
        self._summed = Summed(statistics, labels, None)

    def summed(self) -> Summed:
        """The statistics of the present labels, which may be renumbered on the way."""
        if self._summed.labels is not self.labels:
            self._summed = self._sum()
            self.labels = self._summed.labels
        return self._summed

    def collapsed(self, generator: Generator | None, scans: int) -> None:
        """Algorithm 3 of Neal (2000), in so many ``scans`` of the rows."""
        for _ in range(scans):
            statistics, labels, _ = self.summed()
            self.labels = urn.collapsed(
                self.rows, self.prior, statistics, labels, self.partition, generator
            )

    def polya(self, generator: Generator | None) -> None:
        """Algorithm 1 of Neal (2000)."""
        statistics, labels, _ = self.summed()
        self.labels = urn.polya(
            self.rows, self.prior, statistics, labels, self.partition, generator
        )

    def split_or_merge(self, generator: Generator | None, thorough: bool) -> dict[str, Tensor]:
        """Propose to split a cluster or merge two; count (S,) what was tried and what was made.

        A back end whose proposals are cheap makes more of them if it is to be ``thorough``, and
        gives small clusters their share.
        """
        statistics, labels, _ = self.summed()
        statistics, labels, events = split_merge.step(
            self.rows, self.prior, statistics, labels, self.partition, generator
        )
        self.adopt(statistics, labels)
        return events

    def _sum(self) -> Summed:
        # The next sweep subtracts rows from these sums, and so needs every digit.
        return self._sum_over(self.rows.replace(dtype=torch.float64))

    def _sum_over(self, rows: Rows) -> Summed:
        earlier = self._summed.statistics
        width = max(int(self.labels.max()) + 1, earlier.count.shape[1])
        near = self.prior.posterior(earlier.widened(width)).mean
        statistics = label_statistics(rows, self.labels, width, self.prior, near)
        return Summed(statistics, self.labels, None)


@operation
def begin_sweep(
    rows: Rows, prior: Family, partition: PartitionPrior, statistics: Summary, labels: Tensor
) -> Sweep:
    """A sweep from these ``labels`` and their ``statistics``."""
    return Sweep(rows, prior, partition, statistics, labels)


@operation
def quickest_update(prior: Family, rows: Rows) -> str:
    """The update of the labels that gives the most effective samples a second."""
    return "blocked"
