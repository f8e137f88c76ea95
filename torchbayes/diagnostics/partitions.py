"""Summaries of sampled partitions."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchbayes.data.rows import spans

#: Draws that the expected loss is averaged over.
REFERENCES = 256
#: Draws that are tried as starting points.
CANDIDATES = 8
#: The most rounds in which rows move to lower that loss.
ROUNDS = 100
#: Cells of a temporary table.
CELLS = 2**23


def co_clustering(labels: Tensor) -> Tensor:
    """The share (N, N) of draws (T, N) in which two rows have the same label; -1 is no label."""
    size = labels.shape[1]
    slots = torch.arange(int(labels.max()) + 1, device=labels.device)
    together = torch.zeros(size, size, dtype=torch.float64, device=labels.device)
    for part in spans(len(labels), CELLS // (size * len(slots))):
        members = (labels[part, None] == slots[:, None]).flatten(0, 1).double()
        together.addmm_(members.mT, members)
    return together.div_(len(labels))


def point_partition(labels: Tensor) -> Tensor:
    """The partition (N,) of least expected variation of information to draws (T, N).

    Wade and Ghahramani (2018). The best of a few draws is improved by moving rows and joining
    clusters until neither helps. Clusters are numbered from the largest; -1 stays -1.
    """
    counted = labels[0] >= 0
    most = min(REFERENCES, max(CELLS // labels.shape[1], 8))
    loss = _Loss(_spaced(labels, most)[:, counted].long())
    best = min(_spaced(loss.draws, CANDIDATES), key=loss)
    value = loss(best)
    for _ in range(ROUNDS):
        for candidate in loss.neighbours(best):
            if (proposed := loss(candidate)) < value - 1e-9:
                best = candidate.unique(return_inverse=True)[1]
                value = proposed
                break
        else:
            break
    result = torch.full_like(labels[0], -1, dtype=torch.int64)
    result[counted] = best.bincount().argsort(descending=True, stable=True).argsort()[best]
    return result


def _spaced(values: Tensor, most: int) -> Tensor:
    places = torch.linspace(0, len(values) - 1, min(most, len(values)), device=values.device)
    return values[places.long()]


def _f(count: Tensor) -> Tensor:
    count = count.double().clamp(min=0)
    return torch.xlogy(count, count)


class _Loss:
    """N times the expected variation of information, less a constant."""

    def __init__(self, draws: Tensor) -> None:
        self.draws = draws
        width = int(draws.max()) + 1
        # Every cluster of every draw gets a number of its own.
        self.cells = (
            draws + width * torch.arange(len(draws), device=draws.device)[:, None]
        ).mT.contiguous()
        self.height = width * len(draws)
        #: n log n, and what one more row adds to it, for every count that can occur.
        self.entropy = _f(torch.arange(2 * draws.shape[1] + 2, device=draws.device))
        self.growth = self.entropy.diff()

    def table(self, labels: Tensor) -> Tensor:
        """Rows in each cluster of each draw and each of ``labels``, with one spare cluster."""
        width = int(labels.max()) + 2
        pairs = (self.cells * width + labels[:, None]).flatten()
        return pairs.bincount(minlength=self.height * width).view(self.height, width)

    def __call__(self, labels: Tensor) -> float:
        # The sum of n log n over the table's cells is the sum of log n over the rows in them.
        own = self.table(labels)[self.cells, labels[:, None]]
        return float(_f(labels.bincount()).sum() - 2 * own.double().log().sum() / len(self.draws))

    def neighbours(self, labels: Tensor) -> list[Tensor]:
        """The best merge, then all helpful moves of a row, a few of them, and the best one."""
        table = self.table(labels)
        sizes = labels.bincount(minlength=table.shape[1])
        return self._merged(labels, table, sizes) + self._moved(labels, table, sizes)

    def _moved(self, labels: Tensor, table: Tensor, sizes: Tensor) -> list[Tensor]:
        share = 2 / len(self.draws)
        join = self.growth[sizes] - share * embedding_bag(
            self.cells, self.growth[table], mode="sum"
        )
        leave = self.growth[table[self.cells, labels[:, None]] - 1].sum(-1)
        stay = self.growth[sizes[labels] - 1] - share * leave
        change, target = (join - stay[:, None]).scatter(1, labels[:, None], 0.0).min(-1)
        helpful = int((change < -1e-9).sum())
        rank = change.argsort(stable=True).argsort()
        return [
            torch.where(rank < count, target, labels)
            for count in (helpful, helpful // 4, 1)
            if 0 < count <= helpful
        ]

    def _merged(self, labels: Tensor, table: Tensor, sizes: Tensor) -> list[Tensor]:
        """Only the drawn clusters that overlap both of a pair count, and those are few."""
        split = table[(table > 0).sum(-1) > 1]
        overlaps = [split[column > 0] for column in split.mT]
        shared = torch.stack(
            [self._pooling(rows[:, [first]], rows).sum(0) for first, rows in enumerate(overlaps)]
        )
        change = self._pooling(sizes[:, None], sizes) - 2 * shared / len(self.draws)
        change.fill_diagonal_(0)
        first, second = divmod(int(change.argmin()), len(sizes))
        return [labels.masked_fill(labels == second, first)] if change.min() < -1e-9 else []

    def _pooling(self, first: Tensor, second: Tensor) -> Tensor:
        return self.entropy[first + second] - self.entropy[first] - self.entropy[second]
