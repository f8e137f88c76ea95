"""How far two partitions agree."""

from __future__ import annotations

import numpy as np


def adjusted_rand_index(table: np.ndarray) -> float:
    """From their cross-table: 1 for a match and 0 for chance (Hubert and Arabie, 1985)."""
    both, first, second, total = (
        float(np.sum(count * (count - 1.0)))
        for count in (table, table.sum(0), table.sum(1), table.sum())
    )
    chance = first * second / max(total, 1)
    most = (first + second) / 2
    return 1.0 if most == chance else (both - chance) / (most - chance)
