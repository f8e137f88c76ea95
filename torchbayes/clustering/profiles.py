"""What each cluster is like, in the user's columns, and what sets it apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.tree import Cut
from torchbayes.core.records import Record
from torchbayes.core.special import lower_median
from torchbayes.data import sparse
from torchbayes.data.frames import Kinds
from torchbayes.data.rows import spans

#: The most columns that are named for a cluster.
NAMED = 3
#: A column sets a cluster apart from this many standard deviations: a medium effect (Cohen 1988).
NOTABLE = 0.5
#: A column separates nothing if the clusters explain less than this share of it, beyond chance.
IDLE = 0.03
#: The columns of ``describe`` that are not the user's.
OWN = ("size", "share", "certainty", "distinguished_by")


@dataclass(eq=False)
class Profile(Record):
    """Sums over a sample's rows for each component, from which any cut can be described.

    A number is one variable, and a category has one for each level.

    Attributes:
        origin: (V,), a value amid each variable's.
        sums: (3, K, V): the weight of the observed cells, their sum, and their squares.
        overlap: (K, K), the rows that components share.
        total: the weight of all the rows, of which the sample is a part.
    """

    origin: Tensor
    sums: Tensor
    overlap: Tensor
    total: Tensor

    @classmethod
    def of(
        cls,
        x: Tensor,
        labels: Tensor,
        weights: Tensor,
        overlap: Tensor,
        total: Tensor,
        dim: int,
        kinds: Kinds | None,
    ) -> Profile:
        """From rows (n, ...) with their components and weights (n,)."""
        origin = lower_median(_variables(x[:256], dim, kinds), 0)[0].nan_to_num(0.0)
        sums = origin.new_zeros(3, len(overlap), len(origin))
        for part in spans(len(x), 2**20 // len(origin)):
            values = _variables(x[part], dim, kinds) - origin
            term, known = ~values.isnan() * weights[part, None], values.nan_to_num(0.0)
            for power in sums:
                power.index_add_(0, labels[part], term)
                term = term * known
        return cls(origin, sums, overlap, total)


def _variables(x: Tensor, dim: int, kinds: Kinds | None) -> Tensor:
    x = (x if x.shape[-1] == dim else sparse.dense(x, dim)).double()
    if kinds is None:
        return x
    column, level = (x.new_tensor(values) for values in zip(*_layout(dim, kinds), strict=True))
    cells = x[:, column.long()]
    return torch.where((level < 0) | cells.isnan(), cells, (cells == level).double())


def _layout(dim: int, kinds: Kinds | None) -> list[tuple[int, int]]:
    """Each variable's column, and its level or -1."""
    return [
        (column, level)
        for column, kind in enumerate(kinds or ["number"] * dim)
        for level in (range(len(kind)) if isinstance(kind, list) else [-1])
    ]


class Description(NamedTuple):
    """Clusters (C) by columns (D).

    Attributes:
        share: (C,) of all rows, outliers included.
        certainty: (C,), the mean probability with which its rows belong to it.
        typical: each cluster's mean, or commonest level, in each column.
        effects: (C, D), how far that lies from the other clusters', in standard deviations.
        reasons: for each cluster, sentences on the columns that most set it apart.
        idle: the columns that separate nothing.
    """

    names: list[str]
    size: np.ndarray
    share: np.ndarray
    certainty: np.ndarray
    typical: list[list[Any]]
    effects: np.ndarray
    reasons: list[list[str]]
    idle: list[str]

    def frame(self) -> Any:
        import pandas as pd

        index = pd.RangeIndex(len(self.size), name="cluster")
        own = self.size, self.share, self.certainty, ["; ".join(own) for own in self.reasons]
        names = [f"{name} (column)" if name in (*OWN, "cluster") else name for name in self.names]
        parts = (
            pd.DataFrame(dict(zip(OWN, own, strict=True)), index),
            pd.DataFrame(self.typical, index, names),
        )
        return pd.concat(parts, axis=1)


def described(profile: Profile, cut: Cut, names: Sequence[str], kinds: Kinds | None) -> Description:
    count = int((cut.weights > 0).sum())
    inside = (cut.groups == torch.arange(count, device=cut.groups.device)[:, None]) & ~cut.aside
    member, overlap = inside.cpu().double().numpy(), profile.overlap.cpu().numpy()
    sums = member @ profile.sums.cpu().numpy()
    (mean, variance), (rest, rest_variance) = (
        _moments(sums),
        _moments(sums.sum(1, keepdims=True) - sums),
    )
    whole_mean, whole_variance = _moments(sums.sum(1, keepdims=True))
    # A tenth of the whole variance keeps a column that is constant on both sides from ruling.
    pooled = np.sqrt((variance + rest_variance) / 2 + whole_variance / 10)
    effects = np.nan_to_num((mean - rest) / np.maximum(pooled, 1e-300))
    chance = count - 1 + 4 * np.sqrt(2 * (count - 1))  # far in the tail of its chi-squared
    between = np.nansum(sums[0] * np.square(mean - whole_mean), 0)
    explained = (between / np.maximum(whole_variance[0], 1e-300) - chance) / np.maximum(
        sums[0].sum(0), 1e-300
    )
    mean, rest = (value + profile.origin.cpu().numpy() for value in (mean, rest))

    columns, levels = np.array(_layout(len(names), kinds)).T
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    typical, strongest = mean[:, starts].tolist(), np.tile(starts, (count, 1))
    for column, kind in enumerate(kinds or ()):
        if isinstance(kind, list):
            own = slice(starts[column], starts[column] + len(kind))
            strongest[:, column] += effects[:, own].argmax(1)
            for row, chances in zip(typical, mean[:, own], strict=True):
                row[column] = None if np.isnan(chances).all() else kind[int(chances.argmax())]
    effects = np.take_along_axis(effects, strongest, 1)
    idle = ~(np.fmax.reduceat(explained, starts) > IDLE) & (count > 1)

    def sentence(cluster: int, column: int) -> str:
        variable = strongest[cluster, column]
        own, others = mean[cluster, variable], rest[cluster, variable]
        if kinds and levels[variable] >= 0:
            level = kinds[column][levels[variable]]
            return f"{names[column]} is {level}: {own:.0%}, against {abs(others):.0%} in the rest"
        own_text, others_text = _distinguishable(own, others)
        side = "high" if own > others else "low"
        return f"{names[column]} is {side}: {own_text}, against {others_text} in the rest"

    notable = np.abs(effects) * ~idle
    reasons = [
        [sentence(cluster, c) for c in np.argsort(-own, kind="stable")[:NAMED] if own[c] >= NOTABLE]
        for cluster, own in enumerate(notable)
    ]
    shared = member @ overlap @ member.T
    share = member @ overlap.sum(1) / overlap.sum()
    certainty = shared.diagonal() / np.maximum(shared.sum(1), 1e-300)
    size = (share * float(profile.total)).round().astype(int)
    idle_names = [name for name, flag in zip(names, idle, strict=True) if flag]
    if idle.all():  # as with one ring inside another
        reasons, idle_names = [["no single column sets it apart, only its shape"]] * count, []
    return Description(list(names), size, share, certainty, typical, effects, reasons, idle_names)


def _moments(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = np.where(sums[0] > 1e-6, sums[0], np.nan)
    mean = sums[1] / count
    return mean, np.maximum(sums[2] / count - np.square(mean), 0)


def _distinguishable(first: float, second: float) -> tuple[str, str]:
    """Both numbers with the decimals that show their difference to two figures."""
    decimals = 1 - int(np.floor(np.log10(abs(first - second))))
    if decimals > 6:
        return f"{first:.4g}", f"{second:.4g}"
    texts = [
        f"{round(value, max(decimals, 0)) + 0.0:,.{max(decimals, 0)}f}" for value in (first, second)
    ]
    return texts[0], texts[1]
