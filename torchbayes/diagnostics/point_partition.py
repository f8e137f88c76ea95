"""The partition of least expected variation of information (Wade and Ghahramani, 2018).

With h(n) = n log n, sizes n_k, and n_tjk rows that cluster k shares with cluster j of draw t,
N times that expectation is, but for a constant,

    loss = sum_k h(n_k) - 2 / T sum_tjk h(n_tjk).
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchbayes.core import repeatable

#: Draws that the expected loss is averaged over.
REFERENCES = 256
#: Draws that are tried as starting points.
CANDIDATES = 8
#: The most rounds in which rows move to lower that loss.
ROUNDS = 100
#: Cells of a temporary table.
CELLS = 2**23
#: A smaller gain is rounding.
LEAST_GAIN = 1e-9


def point_partition(labels: Tensor) -> Tensor:
    """That partition (B, N) for each data set's draws (B, T, N).

    The best of a few draws is improved by moving rows and joining clusters until neither helps.
    Clusters are numbered from the largest; -1 stays -1.
    """
    cells = max(labels.shape[2], (int(labels.max()) + 2) ** 2)
    draws = _spaced(labels, min(REFERENCES, max(CELLS // cells, CANDIDATES)))
    parts = draws.split(max(CELLS // (cells * draws.shape[1]), 1))
    return torch.cat([_searched(part.long()) for part in parts])


def _searched(draws: Tensor) -> Tensor:
    loss = _Loss(draws)
    starts = _spaced(draws, CANDIDATES).clamp(min=0)
    best = _least(loss, starts.unbind(1))[0]
    active = torch.arange(len(draws), device=draws.device)
    for _ in range(ROUNDS):
        improved, has_moved = loss.improved(best[active])
        best[active] = improved
        active = active[has_moved]
        if not len(active):
            break
        loss = _Loss(draws[active])
    is_counted = draws[:, 0] >= 0
    sizes = _counted(best, is_counted, int(best.max()) + 1)
    places = sizes.argsort(dim=1, descending=True, stable=True).argsort(1)
    return places.gather(1, best).masked_fill(~is_counted, -1)


class _Loss:
    """Of partitions (B, N), against ``draws`` (B, T, N)."""

    def __init__(self, draws: Tensor) -> None:
        sets, n_draws, _ = draws.shape
        self.is_counted = draws[:, 0] >= 0
        self.drawn = draws.clamp(min=0)
        self.width = int(draws.max()) + 1
        self.share = 2 / n_draws
        firsts = self.width * torch.arange(sets * n_draws, device=draws.device)
        #: (B N, T). Every cluster of every draw of every data set has a number of its own.
        self.numbered = (self.drawn + firsts.view(sets, n_draws, 1)).mT.flatten(0, 1)

    def __call__(self, labels: Tensor) -> Tensor:
        return self._of(*self._tables(labels))

    def improved(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The best of the labels' neighbours, and whether (B,) it is better than they are."""
        sizes, overlaps = self._tables(labels)
        neighbours = [self._merged(labels, sizes, overlaps), *self._moved(labels, sizes, overlaps)]
        changed = [other for other in neighbours if not torch.equal(other, labels)]
        best, value = _least(self, changed or [labels])
        is_better = value < self._of(sizes, overlaps) - LEAST_GAIN
        return torch.where(is_better[:, None], best, labels), is_better

    def _tables(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """n_k (B, K) and n_tjk (B, T J, K), with one spare cluster."""
        slots = int(labels.max()) + 2
        pairs = torch.add(labels[:, None], self.drawn, alpha=slots)
        overlaps = _counted(pairs, self.is_counted[:, None], self.width * slots)
        return _counted(labels, self.is_counted, slots), overlaps.view(len(labels), -1, slots)

    def _of(self, sizes: Tensor, overlaps: Tensor) -> Tensor:
        return _h(sizes).sum(1) - self.share * _h(overlaps).sum((1, 2))

    def _moved(self, labels: Tensor, sizes: Tensor, overlaps: Tensor) -> list[Tensor]:
        """All helpful moves of a row, the best quarter of them, and the best one."""

        def cost_of_joining(absent: int) -> Tensor:
            """(B, N, K), if so many of each cluster's rows are taken out first."""
            growth = _growth(overlaps - absent).flatten(0, 1)
            shared = torch.nn.functional.embedding_bag(self.numbered, growth, mode="sum")
            return _growth(sizes - absent)[:, None] - self.share * shared.view(*labels.shape, -1)

        own = labels[..., None]
        changes = cost_of_joining(0) - cost_of_joining(1).gather(2, own)
        change, target = changes.scatter(2, own, 0.0).min(2)
        change = change * self.is_counted
        helpful = (change < -LEAST_GAIN).sum(1, keepdim=True)
        rank = change.argsort(dim=1, stable=True).argsort(1)
        counts = helpful, helpful // 4, helpful.clamp(max=1)
        return [torch.where(rank < count, target, labels) for count in counts]

    def _merged(self, labels: Tensor, sizes: Tensor, overlaps: Tensor) -> Tensor:
        """The best merge. Only drawn clusters that overlap both of a pair count, which are few."""
        slots = sizes.shape[1]
        change = _pooling(sizes[:, :, None], sizes[:, None]).flatten()
        table = overlaps.flatten(0, 1)
        drawn, cluster = table.nonzero().unbind(1)
        shared = table[drawn, cluster]
        for apart in itertools.count(1):
            first = (drawn[:-apart] == drawn[apart:]).nonzero()[:, 0]
            if not len(first):
                break
            second, owner = first + apart, drawn[first] // overlaps.shape[1]
            pair = (owner * slots + cluster[first]) * slots + cluster[second]
            saving = self.share * _pooling(shared[first], shared[second])
            change = repeatable.index_add(change, 0, pair, -saving)
        least, pair = change.view(-1, slots, slots).triu(1).flatten(1).min(1, keepdim=True)
        is_joined = (labels == pair % slots) & (least < -LEAST_GAIN)
        return torch.where(is_joined, pair // slots, labels)


def _least(loss: _Loss, candidates: tuple[Tensor, ...] | list[Tensor]) -> tuple[Tensor, Tensor]:
    """Each data set's best candidate (B, N), and its loss (B,)."""
    value, chosen = torch.stack([loss(labels) for labels in candidates]).min(0)
    return torch.stack(candidates).take_along_dim(chosen[None, :, None], 0)[0], value


def _spaced(draws: Tensor, most: int) -> Tensor:
    count = draws.shape[1]
    return draws[:, torch.linspace(0, count - 1, min(most, count), device=draws.device).long()]


def _counted(labels: Tensor, is_counted: Tensor, slots: int) -> Tensor:
    """The rows (..., slots) under each label. Whole numbers add up alike in any order."""
    counts = labels.new_zeros(*labels.shape[:-1], slots, dtype=torch.int32)
    return counts.scatter_add_(-1, labels, is_counted.int().expand_as(labels)).double()


def _h(count: Tensor) -> Tensor:
    return count * count.clamp(min=1).log()


def _growth(count: Tensor) -> Tensor:
    return _h(count + 1) - _h(count)


def _pooling(first: Tensor, second: Tensor) -> Tensor:
    return _h(first + second) - _h(first) - _h(second)
