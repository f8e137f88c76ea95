"""What each cluster is like, in the user's columns, and what sets it apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.prepare.encoding import layout
from torchbayes.data.frames import Kinds

if TYPE_CHECKING:
    from pandas import DataFrame

Array = np.ndarray
#: The most columns that are named for a cluster.
NAMED = 3
#: A column sets a cluster apart from this many standard deviations: a medium effect (Cohen 1988).
NOTABLE = 0.5
#: A column separates nothing if the clusters explain less than this share of it, beyond chance.
IDLE = 0.03
#: The columns of ``describe`` that are not the user's.
OWN = ("cluster", "size", "share", "certainty", "distinguished_by", "stability")
SHAPE_ONLY = "no single column sets it apart, only its shape"


class Description(NamedTuple):
    """Clusters (C) by columns (D).

    Attributes:
        numbers: the clusters' own.
        share: (C,) of all rows.
        certainty: (C,), the mean probability with which its rows belong to it, under the mixture.
        stability: (C,), or NaN if it was not measured.
        typical: each cluster's mean, or commonest level, in each column.
        effects: (C, D), how far that lies from the other clusters', in standard deviations.
        reasons: for each cluster, sentences on the columns that most set it apart.
        idle: the columns that separate nothing.
        importances: (D,), which add up to 1.
    """

    numbers: list[int]
    names: list[str]
    size: Array
    share: Array
    certainty: Array
    stability: Array
    typical: list[list[object]]
    effects: Array
    reasons: list[list[str]]
    idle: list[str]
    importances: Array
    #: (C, D): the value in the cluster and in the rest, and the level that they are shares of, if
    #: any.
    own: Array
    rest: Array
    levels: list[list[object]]

    def contrasts(self, cluster: int, most: int) -> list[tuple[str, str, str, float]]:
        """The columns where a cluster differs most: the name, its value, the rest's, and
        the effect.
        """
        lines = []
        for column in np.argsort(-np.abs(self.effects[cluster]), kind="stable")[:most]:
            inside = self.own[cluster, column]
            rest = self.rest[cluster, column]
            level = self.levels[cluster][column]
            if not abs(inside - rest) > 0:
                continue
            name = self.names[column] if level is None else f"{self.names[column]} is {level}"
            texts = (
                distinguishable(inside, rest)
                if level is None
                else (f"{inside:.0%}", f"{abs(rest):.0%}")
            )
            lines.append((name, *texts, round(float(self.effects[cluster, column]), 2)))
        return lines

    def frame(self) -> DataFrame:
        import pandas as pd

        index = pd.Index(self.numbers, name="cluster")
        facts = {
            "size": self.size,
            "share": self.share,
            "certainty": self.certainty,
            "distinguished_by": ["; ".join(sentences) for sentences in self.reasons],
        }
        names = [f"{name} (column)" if name in OWN else name for name in self.names]
        parts = [pd.DataFrame(facts, index), pd.DataFrame(self.typical, index, names)]
        return pd.concat([*parts, pd.DataFrame({"stability": self.stability}, index)], axis=1)


class Contrast(NamedTuple):
    """For clusters (C) by variables (V): their ``means``, the ``rest``'s, and the gap's size."""

    means: Array
    rest: Array
    effects: Array


def describe(clusters: Clusters, names: Sequence[str], kinds: Kinds | None) -> Description:
    profile = clusters.profile
    numbers = clusters.numbers
    assert profile is not None
    cut = clusters.cut
    members = (cut.groups.cpu().numpy() == np.array(numbers)[:, None]).astype(float)
    inliers = members * ~cut.aside.cpu().numpy()
    overlap = profile.overlap.cpu().numpy()
    counts = profile.counts.cpu().numpy()
    by_component = profile.sums.cpu().numpy()
    sums = members @ by_component

    columns, levels = np.array(layout(len(names), kinds)).T
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    contrast = _contrast(sums, profile.origin.cpu().numpy())
    typical, strongest = _typical_values(contrast, starts, kinds)
    effects = np.take_along_axis(contrast.effects, strongest, 1)
    explained = np.fmax.reduceat(_explained(sums), starts)
    is_idle = ~(explained > IDLE) & (len(numbers) > 1)

    def sentence(cluster: int, column: int) -> str:
        variable = strongest[cluster, column]
        inside = contrast.means[cluster, variable]
        rest = contrast.rest[cluster, variable]
        if kinds and levels[variable] >= 0:
            level = kinds[column][levels[variable]]
            return f"{names[column]} is {level}: {inside:.0%}, against {abs(rest):.0%} in the rest"
        own_text, rest_text = distinguishable(inside, rest)
        side = "high" if inside > rest else "low"
        return f"{names[column]} is {side}: {own_text}, against {rest_text} in the rest"

    reasons = [
        [
            sentence(cluster, column)
            for column in np.argsort(-sizes, kind="stable")[:NAMED]
            if sizes[column] >= NOTABLE
        ]
        for cluster, sizes in enumerate(np.abs(effects) * ~is_idle)
    ]
    idle = [name for name, flag in zip(names, is_idle, strict=True) if flag]
    if is_idle.all():  # as with one ring inside another
        reasons = [[SHAPE_ONLY]] * len(numbers)
        idle = []
        explained = np.fmax.reduceat(_explained(by_component[:, by_component[0].any(1)]), starts)
    if clusters.landmarks is not None:
        explained = explained * clusters.landmarks.is_informative.cpu().numpy()
    importances = np.nan_to_num(explained).clip(0) + 1e-12

    shared = inliers @ overlap @ inliers.T
    share = members @ counts / counts.sum()
    doubt = clusters.doubt
    return Description(
        numbers=numbers,
        names=list(names),
        size=(share * float(profile.total)).round().astype(int),
        share=share,
        certainty=shared.diagonal() / np.maximum(shared.sum(1), 1e-300),
        stability=np.full(len(numbers), np.nan)
        if doubt is None
        else doubt.stability.cpu().numpy()[numbers],
        typical=typical,
        effects=effects,
        reasons=reasons,
        idle=idle,
        importances=importances / importances.sum(),
        own=np.take_along_axis(contrast.means, strongest, 1),
        rest=np.take_along_axis(contrast.rest, strongest, 1),
        levels=[
            [kinds[j][level] if kinds and level >= 0 else None for j, level in enumerate(row)]
            for row in levels[strongest]
        ],
    )


def are_nameless(names: Sequence[str]) -> bool:
    """Whether the columns are only numbered, as x0, x1 or vector[0], vector[1] are."""
    return all(re.fullmatch(r"x?\d+|.*\[\d+\]", name) for name in names)


def moments(sums: Array) -> tuple[Array, Array]:
    """Means and variances from weights, sums and squares (3, ...); NaN where there is no weight."""
    count = np.where(sums[0] > 1e-6, sums[0], np.nan)
    mean = sums[1] / count
    return mean, np.maximum(sums[2] / count - np.square(mean), 0)


def distinguishable(first: float, second: float) -> tuple[str, str]:
    """Both numbers with the decimals that show their difference, and the first, to two figures.

    A first number that is next to nothing beside that difference counts as 0.
    """
    gap = abs(first - second)
    decimals = max(1 - int(np.floor(np.log10(gap))), 0)
    if decimals > 6:
        return f"{first:.4g}", f"{second:.4g}"
    own, rest = (f"{round(value, decimals) + 0.0:,.{decimals}f}" for value in (first, second))
    is_lost = 1e-6 * gap < abs(first) < 10.0**-decimals
    return f"{first:.2g}" if is_lost else own, rest


def _contrast(sums: Array, origin: Array) -> Contrast:
    whole = sums.sum(1, keepdims=True)
    means, variances = moments(sums)
    rest, rest_variances = moments(whole - sums)
    # A tenth of the whole variance keeps a column that is constant on both sides from ruling.
    pooled = np.sqrt((variances + rest_variances) / 2 + moments(whole)[1] / 10)
    effects = np.nan_to_num((means - rest) / np.maximum(pooled, 1e-300))
    return Contrast(means + origin, rest + origin, effects)


def _explained(sums: Array) -> Array:
    """The share (V,) of each variable's variance that lies between the groups, less chance's."""
    freedom = sums.shape[1] - 1
    whole_mean, whole_variance = moments(sums.sum(1))
    between = np.nansum(sums[0] * np.square(moments(sums)[0] - whole_mean), 0)
    by_chance = freedom + 4 * np.sqrt(2 * freedom)  # far in the tail of its chi-squared
    statistic = between / np.maximum(whole_variance, 1e-300)
    return (statistic - by_chance) / np.maximum(sums[0].sum(0), 1e-300)


def _typical_values(
    contrast: Contrast, starts: Array, kinds: Kinds | None
) -> tuple[list[list[object]], Array]:
    """Each cluster's mean or commonest level, and the variable (C, D) where it stands out most."""
    typical = contrast.means[:, starts].tolist()
    strongest = np.tile(starts, (len(typical), 1))
    for column, kind in enumerate(kinds or ()):
        if isinstance(kind, list):
            levels = slice(starts[column], starts[column] + len(kind))
            strongest[:, column] += contrast.effects[:, levels].argmax(1)
            for row, chances in zip(typical, contrast.means[:, levels], strict=True):
                row[column] = None if np.isnan(chances).all() else kind[int(chances.argmax())]
    return typical, strongest
