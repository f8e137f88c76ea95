"""The rows that a cluster's card shows: dense ones that also bear out what the card says."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.explain.description import NAMED, Description

#: Rows on a card, and the densest rows that they are chosen among.
SHOWN = 3
CANDIDATES = 40


def named_columns(described: Description, cluster: int) -> np.ndarray:
    """The columns that most set the cluster apart, from the strongest."""
    return np.argsort(-np.abs(described.effects[cluster]), kind="stable")[:NAMED]


def choose(x: np.ndarray, candidates: list[int], described: Description, cluster: int) -> list[int]:
    """The ``candidates`` among rows ``x`` that lie nearest the cluster in its named columns."""
    rows = np.array([row for row in candidates if row >= 0], int)
    gaps = np.zeros(len(rows))
    for column in named_columns(described, cluster) if len(rows) else ():
        cells = x[rows, column]
        if described.levels[cluster][column] is None:
            spread = np.nanstd(x[:, column]) if np.isfinite(cells).any() else 0.0
            gap = np.abs(cells - described.own[cluster, column]) / (spread or 1.0)
        else:
            codes, counts = np.unique(cells, return_counts=True)
            gap = cells != codes[counts.argmax()]
        gaps += np.nan_to_num(gap, nan=1.0)  # a missing cell bears out nothing
    return [int(row) for row in rows[gaps.argsort(kind="stable")[:SHOWN]]]
