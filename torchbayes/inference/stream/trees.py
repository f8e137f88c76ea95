"""The part of a stream's search that runs on the host: trees over one stream's cells, and cuts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.inference.stream.cells import STRAY, TURNOVER

Array = np.ndarray
#: A cluster has at least so many rows, since its mean is saved. The cells of a smaller one stray.
FEWEST_ROWS = 3.5
#: A cluster has faded once it weighs less than a row, and a cell is forgotten at this weight.
FORGOTTEN = 1e-3
#: When places are short, a cluster with less than this share of the mean weight gives its own up.
FADED_SHARE = 0.05
#: The most stray cells that are kept, as a share of all cells.
STRAY_SHARE = 1 / 8


class Tree(NamedTuple):
    """The top M splits of a tree over n cells, each after its parent.

    Node 0 is the root, and split m has the nodes 2m + 1 and 2m + 2.

    Attributes:
        members: (2M + 1, n), whether each cell is in each node.
        parents: (M,), the node that each split divides.
    """

    members: Array
    parents: Array

    def cut(self, gains: Array, price: float = 0.0) -> tuple[Array, float]:
        """The labels (n,) whose splits have the highest sum of ``gains`` (M,) less a ``price``."""
        values = [0.0] * len(self.members)
        for split in reversed(range(len(self.parents))):
            below = values[2 * split + 1] + values[2 * split + 2]
            values[self.parents[split]] = max(gains[split] - price + below, 0.0)
        is_reached = [True] + [False] * (len(self.members) - 1)
        for split, parent in enumerate(self.parents):
            is_made = is_reached[parent] and values[parent] > 0
            is_reached[2 * split + 1] = is_reached[2 * split + 2] = is_made
        return self.labels(np.array(is_reached)), values[0]

    def labels(self, is_reached: Array) -> Array:
        """Each cell's lowest node among those that are reached, numbered from 0."""
        nodes = self.members[is_reached]
        return np.unique(nodes[::-1].argmax(0), return_inverse=True)[1]


class Live(NamedTuple):
    """One stream's n cells in use: their ``places`` among all, and their ``gram`` (n, n)."""

    places: Array
    labels: Array
    count: Array  # type: ignore[assignment]
    squares: Array
    is_mass: Array
    gram: Array
    #: Another grouping of them that may be better, if one was looked for.
    hint: Array | None = None

    @classmethod
    def of(cls, table: Array, has_hint: bool) -> Live:
        """From the rows (5 + C, C) of the labels, counts, squares, masses, hint and Gram matrix."""
        count = table[1]
        places = np.flatnonzero(count >= FORGOTTEN * min(count.max(), 1))
        places = places if count.any() else places[:1]
        labels, count, squares, is_mass, hint = table[:5, places]
        gram, hinted = table[5 + places][:, places], hint.astype(int) if has_hint else None
        return cls(
            places, labels.astype(int), count.clip(1e-100), squares, is_mass > 0, gram, hinted
        )

    def trees(self, most_splits: int) -> list[Tree]:
        """One that holds the present clusters, one that owes them nothing, and one for any hint."""
        splits = most_splits + int((self.labels == STRAY).sum())
        each = [self.labels, None] if self.hint is None else [self.labels, None, self.hint]
        return [_top(self._joins(groups), splits) for groups in each]

    def cut(self, tree: Tree, gains: Array, most: int) -> tuple[Array, float, bool]:
        """The best labels (n,) with ``most`` clusters, their gain, and whether more would gain."""
        labels, value = tree.cut(gains)
        kept = self.without_small(labels, most)
        if kept.max() < most:
            return kept, value, False
        low, high = 0.0, value
        for _ in range(24):
            price = (low + high) / 2
            fits = self.without_small(tree.cut(gains, price)[0], most).max() < most
            low, high = (low, price) if fits else (price, high)
        labels, value = tree.cut(gains, high)
        return self.without_small(labels, most), value + high * labels.max(), True

    def without_small(self, labels: Array, most: int) -> Array:
        """The labels, numbered from 0, with the cells of tiny or faded clusters as strays."""
        count, squares = (np.bincount(labels + 1, one)[1:] for one in (self.count, self.squares))
        if not len(count):
            return np.zeros_like(labels)
        is_kept = (count**2 >= FEWEST_ROWS * squares) & (count >= min(1, count.max() / 20))
        if is_kept.sum() > most:
            is_faded = count < FADED_SHARE * count[is_kept].mean()
            lightest = np.flatnonzero(is_kept & is_faded)
            is_kept[lightest[count[lightest].argsort()][: is_kept.sum() - most]] = False
        if not is_kept.any():
            return np.zeros_like(labels)
        return np.append(np.where(is_kept, is_kept.cumsum() - 1, STRAY), STRAY)[labels]

    def moved(self, labels: Array, rounds: int) -> Array:
        """The labels after cells have moved to where they cost least (Hartigan, 1975)."""
        own = np.arange(len(labels))
        for _ in range(rounds):
            masses = (labels == np.arange(labels.max() + 1)[:, None]) * self.count
            sizes = masses.sum(1, keepdims=True)
            shares = masses / np.maximum(sizes, 1e-100)
            products = shares @ self.gram
            distances = self.gram.diagonal() - 2 * products + (products * shares).sum(1)[:, None]
            others = sizes - masses
            costs = (
                distances
                * sizes
                / np.maximum(np.where(masses > 0, others, sizes + self.count), 1e-100)
            )
            costs[sizes[:, 0] == 0] = np.inf
            is_held = (labels == STRAY) | (others[labels, own] < self.count)
            labels = np.where(is_held, labels, costs.argmin(0))
        return labels

    def numbered(self, labels: Array, width: int) -> Array:
        """Each cluster under the number of the present one that it shares most rows with.

        One without a predecessor takes the lowest number that is free, and was not just given up.
        """
        from scipy.optimize import linear_sum_assignment

        shared = np.zeros((labels.max() + 2, max(width, self.labels.max() + 1) + 1))
        np.add.at(shared, (labels, self.labels), self.count / self.count.sum())
        places = np.arange(width)
        merits = shared[:-1, :width] - 1e-12 * (places + width * np.isin(places, self.labels))
        return np.append(linear_sum_assignment(merits, maximize=True)[1], STRAY)[labels]

    def targets(self, labels: Array, size: int) -> Array:
        """The cell (size,) that each one joins, or -1, so that a share of them comes free."""
        strays = np.flatnonzero(labels == STRAY)
        dropped = strays[np.argsort(-self.count[strays], kind="stable")][int(STRAY_SHARE * size) :]
        room = max(size - size // TURNOVER + len(dropped), labels.max() + 1 + len(strays))
        heads = np.arange(len(labels))
        if len(labels) > room:
            for kept, joined in self._joins(labels, room)[: len(labels) - room][::-1].tolist():
                heads[joined] = heads[kept]
        targets = np.full(size, -1)
        targets[self.places] = self.places[heads]
        targets[self.places[dropped]] = -1
        return targets

    def spread_out(self, labels: Array, size: int) -> Array:
        """Labels (n,) as those (size,) of all the cells."""
        result = np.full(size, STRAY)
        result[self.places] = labels
        return result

    def _joins(self, labels: Array | None, n_left: int = 1) -> Array:
        """The pairs of cells (n - 1, 2) that Ward's method joins in turn; each first one lives on.

        Given ``labels``, every cluster is whole before it joins another. It may stop early, once
        fewer than ``n_left`` cells are left.
        """
        alive, count = np.arange(len(self.count)), self.count.copy()
        norms = self.gram.diagonal()
        distances = (norms[:, None] + norms - 2 * self.gram).clip(0, 1e18).astype(np.float32)
        # This small term sets equal cells in pairs.
        distances += (alive[:, None] ^ alive).astype(np.float32) * np.float32(1e-15)
        groups = None if labels is None else np.where(labels == STRAY, -1 - alive, labels)
        heights, floor = np.zeros(len(alive)), 0.0
        pairs, levels = [np.zeros((0, 2), int)], [np.zeros(0)]
        while len(alive) > max(n_left - n_left // TURNOVER, 1):
            inverse = (1 / count).clip(1e-15, 1e15).astype(np.float32)
            costs = distances / (inverse[:, None] + inverse)
            own = np.arange(len(alive))
            costs[own, own] = np.inf
            if groups is not None:
                costs[groups[:, None] != groups] = np.inf
            # Pairs that are each other's nearest can all be joined at once (de Rham, 1980).
            nearest = costs.argmin(1)
            least = costs[own, nearest]
            first = np.flatnonzero((nearest[nearest] == own) & (own < nearest) & (least < np.inf))
            if not len(first):
                groups, floor = None, heights.max()
                continue
            second = nearest[first]
            heights[first] = np.maximum(
                floor + least[first], np.maximum(heights[first], heights[second])
            )
            pairs.append(np.stack([alive[first], alive[second]], 1))
            levels.append(heights[first])

            share = (count[second] / (count[first] + count[second])).astype(np.float32)[:, None]
            inner = share * (1 - share) * distances[first, second, None]
            rows = (1 - share) * distances[first] + share * distances[second] - inner
            block = (1 - share.T) * rows[:, first] + share.T * rows[:, second] - inner.T
            rows[:, first] = (block + block.T) / 2
            distances[first], distances[:, first] = rows, rows.T
            count[first] += count[second]
            left = np.delete(own, second)
            alive, count, heights = alive[left], count[left], heights[left]
            distances = distances[left].take(left, 1)
            groups = None if groups is None else groups[left]
        return np.concatenate(pairs)[np.concatenate(levels).argsort(kind="stable")]


def _top(joins: Array, most_splits: int) -> Tree:
    size = len(joins) + 1
    n_splits = min(most_splits, size - 1)
    heads = np.arange(size)
    for kept, joined in joins[: size - 1 - n_splits][::-1].tolist():
        heads[joined] = heads[kept]
    holds = heads == np.arange(size)[:, None]
    members, parents = np.ones((2 * n_splits + 1, size), bool), np.zeros(n_splits, int)
    made_by: dict[int, int] = {}
    for split, pair in zip(
        reversed(range(n_splits)), joins[size - 1 - n_splits :].tolist(), strict=True
    ):
        for node, cell in enumerate(pair, 2 * split + 1):
            members[node] = holds[cell]
            if cell in made_by:
                parents[made_by[cell]] = node
        holds[pair[0]] |= holds[pair[1]]
        made_by[pair[0]] = split
    return Tree(members, parents)
