"""Groups that are joined two at a time, under any linkage. The tables are small, on the host."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

Array = np.ndarray
#: A group's affinity (K,) to every other. It must be symmetric.
Linkage = Callable[["Forest", int], Array]


class Forest:
    """K leaves in groups. A group lives in the slot of one of its leaves.

    Attributes:
        sums: arrays (K, ...) that add up when groups join; ``size`` is one of them.
        links: arrays (K, K) that do so along both axes.
        slots: (K,), each leaf's group.
        live: (K,), whether a slot holds a group.
    """

    def __init__(self, sums: dict[str, Array], links: dict[str, Array] | None = None) -> None:
        self.sums = {name: np.array(value, np.float64) for name, value in sums.items()}
        self.links = {name: np.array(value, np.float64) for name, value in (links or {}).items()}
        self.size = self.sums["size"]
        self.slots = np.arange(len(self.size))
        self.live = np.ones(len(self.size), bool)

    def join(self, kept: int, absorbed: int) -> None:
        for table in self.sums.values():
            table[kept] += table[absorbed]
        for table in self.links.values():
            table[kept] += table[absorbed]
            table[:, kept] += table[:, absorbed]
        self.live[absorbed] = False
        self.slots[self.slots == absorbed] = kept

    def affinity(self, linkage: Linkage, slot: int) -> Array:
        values = np.where(self.live, linkage(self, slot), -np.inf)
        values[slot] = -np.inf
        return values

    def agglomerate(
        self, linkage: Linkage, *, least: float = -np.inf, fewest: int = 1
    ) -> Iterator[tuple[int, int, float]]:
        """Join the two groups of highest affinity, again and again.

        After each join it yields the slot kept, the slot absorbed, and their affinity. It ends at
        the ``fewest`` groups, or once no affinity is at ``least`` so high.
        """
        joins = int(self.live.sum()) - fewest
        table = np.full((len(self.size),) * 2, -np.inf)
        for slot in np.flatnonzero(self.live) if joins > 0 else ():
            table[slot] = self.affinity(linkage, int(slot))
        for _ in range(joins):
            kept, absorbed = divmod(int(table.argmax()), len(table))
            affinity = float(table[kept, absorbed])
            if affinity < least:
                return
            self.join(kept, absorbed)
            table[absorbed] = table[:, absorbed] = -np.inf
            table[kept] = table[:, kept] = self.affinity(linkage, kept)
            yield kept, absorbed, affinity
