"""Summaries of sampled partitions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchbayes.data.rows import spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array = np.ndarray

#: Draws that the expected loss is averaged over.
REFERENCES = 256
#: Draws that are tried as starting points.
CANDIDATES = 8
#: The most rounds in which rows move to lower that loss.
ROUNDS = 100
#: Cells of a temporary table.
CELLS = 2**23
#: The most rounds in which draws are permuted to match their mean.
ALIGNMENT_ROUNDS = 20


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
    draws = _spaced(labels, most)[:, counted].long().cpu()
    loss = _Loss(draws.numpy())
    best = min(_spaced(draws, CANDIDATES).numpy(), key=loss)
    value = loss(best)
    for _ in range(ROUNDS):
        for candidate in loss.neighbours(best):
            if (proposed := loss(candidate)) < value - 1e-9:
                best = np.unique(candidate, return_inverse=True)[1]
                value = proposed
                break
        else:
            break
    places = np.argsort(-np.bincount(best), kind="stable").argsort()
    result = torch.full_like(labels[0], -1, dtype=torch.int64)
    result[counted] = torch.from_numpy(places[best]).to(labels.device)
    return result


def _spaced(values: Tensor, most: int) -> Tensor:
    places = torch.linspace(0, len(values) - 1, min(most, len(values)), device=values.device)
    return values[places.long()]


def _memberships(labels: Array, width: int) -> csr_array:
    """(N, width), with a 1 at each of a row's ``labels`` (N, T)."""
    from scipy.sparse import csr_array

    starts = np.arange(len(labels) + 1) * labels.shape[1]
    ones = np.ones(labels.size, np.int32)
    return csr_array((ones, labels.ravel(), starts), shape=(len(labels), width))


class _Loss:
    """N times the expected variation of information, less a constant."""

    def __init__(self, draws: Array) -> None:
        n_draws, size = draws.shape
        width = draws.max() + 1
        # Every cluster of every draw gets a number of its own.
        self.drawn = _memberships(draws.T + width * np.arange(n_draws), width * n_draws)
        self.share = 2 / n_draws
        #: n log n, and what one more row adds to it, for every count that can occur.
        counts = np.arange(2 * size + 2)
        self.entropy = counts * np.log(counts.clip(1))
        self.growth = np.diff(self.entropy)

    def overlaps(self, labels: Array) -> csr_array:
        """The rows that each of ``labels``, and one spare cluster, shares with each drawn one."""
        return _memberships(labels[:, None], labels.max() + 2).T.tocsr() @ self.drawn

    def __call__(self, labels: Array) -> float:
        shared = self.entropy[self.overlaps(labels).data].sum()
        return float(self.entropy[np.bincount(labels)].sum() - self.share * shared)

    def neighbours(self, labels: Array) -> list[Array]:
        """The best merge, then all helpful moves of a row, a few of them, and the best one."""
        overlaps = self.overlaps(labels).T.tocsr()
        sizes = np.bincount(labels, minlength=overlaps.shape[1])
        return self._merged(labels, overlaps, sizes) + self._moved(labels, overlaps, sizes)

    def _moved(self, labels: Array, overlaps: csr_array, sizes: Array) -> list[Array]:
        def cost_of_joining(absent: int) -> Array:
            """(N, K), if so many of each cluster's rows are taken out first."""
            growth = overlaps.astype(float)
            growth.data = self.growth[overlaps.data - absent]
            return self.growth[sizes - absent] - self.share * (self.drawn @ growth).toarray()

        own = np.arange(len(labels)), labels
        changes = cost_of_joining(0) - cost_of_joining(1)[own][:, None]
        changes[own] = 0
        change, target = changes.min(1), changes.argmin(1)
        helpful = int((change < -1e-9).sum())
        rank = change.argsort(kind="stable").argsort()
        return [
            np.where(rank < count, target, labels)
            for count in (helpful, helpful // 4, 1)
            if 0 < count <= helpful
        ]

    def _merged(self, labels: Array, overlaps: csr_array, sizes: Array) -> list[Array]:
        """Only the drawn clusters that overlap both of a pair count, and those are few."""
        change = self._pooling(sizes[:, None], sizes)
        widths = np.diff(overlaps.indptr)
        for width in np.unique(widths[widths > 1]):
            pairs = np.array(np.triu_indices(width, 1))
            first, second = pairs[:, None] + overlaps.indptr[:-1][widths == width, None]
            shared = self._pooling(overlaps.data[first], overlaps.data[second])
            clusters = overlaps.indices[first], overlaps.indices[second]
            np.subtract.at(change, clusters, self.share * shared)
        kept, joined = np.unravel_index(np.triu(change, 1).argmin(), change.shape)
        is_better = kept < joined and change[kept, joined] < -1e-9
        return [np.where(labels == joined, kept, labels)] if is_better else []

    def _pooling(self, first: Array, second: Array) -> Array:
        return self.entropy[first + second] - self.entropy[first] - self.entropy[second]


def adjusted_rand_index(table: np.ndarray) -> float:
    """From their cross-table: 1 for a match and 0 for chance (Hubert and Arabie, 1985)."""
    both, first, second, total = (
        float(np.sum(count * (count - 1.0)))
        for count in (table, table.sum(0), table.sum(1), table.sum())
    )
    chance = first * second / max(total, 1)
    most = (first + second) / 2
    return 1.0 if most == chance else (both - chance) / (most - chance)


def alignment(probabilities: Tensor, pivot: int) -> Tensor:
    """For each of T draws, the components (T, K) that play the parts 0, 1, ... K - 1.

    ``probabilities`` (T, K, n) classify the same n points under each draw. Each draw is permuted
    to lie closest, in Kullback-Leibler divergence, to the mean of the permuted draws. The search
    starts from the draw ``pivot``.
    """
    reference, order = probabilities[pivot], None
    for _ in range(ALIGNMENT_ROUNDS):
        previous = order
        order = _matched((reference + 1e-12).log() @ probabilities.mT)
        if previous is not None and torch.equal(previous, order):
            break
        reference = probabilities.take_along_dim(order[..., None], 1).mean(0)
    assert order is not None
    return order


def _matched(gain: Tensor) -> Tensor:
    """The best one-to-one choice of a column for each row of ``gain`` (T, K, K)."""
    from scipy.optimize import linear_sum_assignment

    choices = gain.argmax(1).sort(-1)
    order = choices.indices
    clashing = (choices.values.diff(dim=-1) == 0).any(-1)
    if clashing.any():
        tables = gain[clashing].cpu().numpy()
        solved = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in tables]
        order[clashing] = order.new_tensor(solved)
    return order
