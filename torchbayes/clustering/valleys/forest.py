"""Groups of components that are joined two at a time. The tables are small, and on the host."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Array = np.ndarray
#: A group's affinity (K,) to every other.
Linkage = Callable[["Forest", int], Array]


class Forest:
    """A group lives in the slot of one of its components.

    Attributes:
        sums: arrays (K,) and (K, K) that add up when groups join; ``size`` is one of them.
        slots: (K,), each component's group.
    """

    def __init__(self, **sums: Array) -> None:
        self.sums = {name: np.array(value, np.float64) for name, value in sums.items()}
        self.size = self.sums["size"]
        self.slots, self.live = np.arange(len(self.size)), np.ones(len(self.size), bool)

    def join(self, kept: int, absorbed: int) -> None:
        for table in self.sums.values():
            table[kept] += table[absorbed]
            if table.ndim == 2:
                table[:, kept] += table[:, absorbed]
        self.live[absorbed] = False
        self.slots[self.slots == absorbed] = kept

    def affinity(self, linkage: Linkage, slot: int) -> Array:
        values = np.where(self.live, linkage(self, slot), -np.inf)
        values[slot] = -np.inf
        return values

    def agglomerate(self, linkage: Linkage, least: float) -> None:
        """Join the two groups of highest affinity, again and again while that is at ``least``."""
        table = np.full((len(self.size),) * 2, -np.inf)
        for slot in np.flatnonzero(self.live):
            table[slot] = self.affinity(linkage, int(slot))
        while self.live.sum() > 1:
            a, b = divmod(int(table.argmax()), len(table))
            if table[a, b] < least:
                return
            self.join(a, b)
            table[b] = table[:, b] = -np.inf
            table[a] = table[:, a] = self.affinity(linkage, a)
