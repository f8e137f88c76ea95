"""Which number each cluster gets: by size, by its known class, or from an earlier fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.clustering.partition.labelings import Array

#: A cluster inherits a number only if the two share this much of the smaller one's rows,
SHARED_PART = 0.5
#: and it is new if the earlier clusters account for less than this share of its rows.
EXPLAINED_PART = 0.5


class Change(NamedTuple):
    """What became of a cluster between two fits.

    Attributes:
        kind: "born", "split", "merged" or "gone".
        cluster: the new cluster that was born or split off, or the old one that has ended.
        other: the cluster that it split from or merged into; otherwise None.
    """

    kind: str
    cluster: int
    other: int | None = None

    def __str__(self) -> str:
        endings = {
            "born": "is new",
            "split": f"split from {self.other}",
            "merged": f"merged into {self.other}",
            "gone": "is gone",
        }
        return f"cluster {self.cluster} {endings[self.kind]}"


def by_size(sizes: Array, fixed: Array, first_free: int = 0) -> Array:
    """Numbers (K,): the ``fixed`` ones that are not -1, and unused ones for the rest by size."""
    numbers = fixed.copy()
    free = [index for index in np.argsort(-sizes, kind="stable") if fixed[index] < 0]
    numbers[free] = max(first_free, fixed.max() + 1) + np.arange(len(free))
    return numbers


def inherit(
    shared: Array, sizes: Array, old_numbers: list[int], fixed: Array, first_free: int
) -> tuple[Array, list[Change]]:
    """Numbers (K,) that carry over from earlier clusters, and what has changed.

    Args:
        shared: (earlier numbers, K), the present rows that each earlier cluster would have taken.
        sizes: (K,), with the rows that were outliers to the earlier model.
        old_numbers: those that were in use.
        fixed: (K,), numbers that are settled already, or -1.
        first_free: the first number that has never been used.
    """
    from scipy.optimize import linear_sum_assignment

    old_sizes, fixed = shared.sum(1), fixed.copy()
    is_born = shared.sum(0) < EXPLAINED_PART * sizes
    is_close = shared >= SHARED_PART * np.minimum(old_sizes[:, None], sizes)
    # A cluster that has moved is mostly outliers, but keeps its number if no other wants it.
    claims = shared * is_close * np.where(is_born, 1e-6, 1) * (fixed < 0)
    claims *= (shared > 0.1 * sizes) * ~np.isin(np.arange(len(shared)), fixed)[:, None]
    for old, new in zip(*linear_sum_assignment(claims, maximize=True), strict=True):
        if claims[old, new] > 0:
            fixed[new] = old
    numbers = by_size(sizes, fixed, first_free)

    changes = []
    for new in np.argsort(numbers):
        if numbers[new] not in old_numbers:
            source = None if is_born[new] else int(shared[:, new].argmax())
            changes.append(Change("born" if source is None else "split", int(numbers[new]), source))
    for old in old_numbers:
        if old not in numbers:
            heir = int(numbers[shared[old].argmax()])
            has_rows = old_sizes[old] > 0.05 * sizes.min()
            changes.append(Change("merged", old, heir) if has_rows else Change("gone", old))
    return numbers, changes
