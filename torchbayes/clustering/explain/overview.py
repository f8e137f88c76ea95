"""All that the report and the command line show of a fitted ``Clustering``, as plain values."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering import options
from torchbayes.clustering.explain import description, figures, profiles, text
from torchbayes.clustering.explain.description import Description
from torchbayes.clustering.explain.rules import Rules
from torchbayes.clustering.model import Clustering
from torchbayes.clustering.prepare.encoding import TableEncoding, layout
from torchbayes.data.prepared import Data
from torchbayes.engine.stateful import plain_arithmetic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchbayes.clustering.clusters import Clusters

Array = np.ndarray
#: Depth of the rules that are written out.
RULE_DEPTH = 4
#: Rows whose scores and neighbours are held at a time.
RESULT_ROWS = 2**13
#: A column has moved if its mean has changed by this many of the fitted rows' standard deviations,
MOVED = 0.25
#: and by this many standard errors.
STANDARD_ERRORS = 4.0
#: New rows no longer fit if more than this share of them have an outlier p-value below ``RARE``.
UNFIT_SHARE = 0.2
RARE = 0.05


class Level(NamedTuple):
    """One way to cluster the rows: the answer, or an alternative."""

    model: Clustering
    description: Description
    sentence: str
    names: list[str]
    #: Whether single columns mean enough to be shown.
    has_columns: bool


class Overview:
    """The view of one data set's ``model``."""

    def __init__(self, model: Clustering) -> None:
        self.model = model
        self.clusters: Clusters = model._single("An overview")
        self.class_names = model.fitted["class_names"]
        self.headline = model._headline()
        self.has_vectors = model._has_vectors
        self.kinds = model.fitted["kinds"]
        self.notes = model.fitted["notes"]

    @property
    def verdict(self) -> str | None:
        return None if self.clusters.structure is None else self.clusters.verdict

    def levels(self) -> list[Level]:
        """The answer, and then its alternatives."""
        levels = []
        for model in [self.model, *map(self.model.cut, self.clusters.alternatives)]:
            clusters = model._members[0]
            names = [
                text.cluster_name(number, model.fitted["class_names"])
                for number in clusters.numbers
            ]
            levels.append(
                Level(
                    model,
                    model._shown_description(clusters),
                    text.verdict_sentence(clusters),
                    names,
                    model._has_rules and clusters.count > 1,
                )
            )
        return levels

    def rules(self) -> Rules | None:
        """None where they do not apply."""
        return self._rules

    @functools.cached_property
    def _rules(self) -> Rules | None:
        return self.model._rules(RULE_DEPTH) if self.model._has_rules else None

    def names_so_far(self) -> list[str]:
        """A name for every number that has been used, after which new classes can be numbered."""
        return [
            text.cluster_name(number, self.class_names)
            for number in range(self.model.fitted["first_free"][0])
        ]

    def isolation(self, x: Tensor) -> Array:
        """How many times as far from their neighbours the rows are as is usual near them."""
        landmarks = self.clusters.require(self.clusters.landmarks, "isolation")
        cells, _, log_isolation = landmarks.nearest(x)
        return (log_isolation - landmarks.medians[cells[:, 0]]).exp().cpu().numpy()

    def most_unusual_column(self, row: Tensor) -> int | None:
        """The column in which a row (D,) lies furthest from its nearest rows; None for vectors."""
        landmarks = self.clusters.require(self.clusters.landmarks, "outliers")
        encoding = landmarks.encoding
        if not isinstance(encoding, TableEncoding):
            return None
        neighbours = landmarks.cells.centres[landmarks.nearest(row[None]).indices[0]]
        gaps = (encoding(row[None]) - neighbours[0]).nan_to_num(0.0).abs()
        return int(encoding.columns[gaps.argmax()])

    def results(self, x: Tensor) -> dict[str, Tensor]:
        """All that is written for each of the rows (N, D), by name."""
        parts = [
            self.clusters.results(self.model._checked_rows(one)) for one in x.split(RESULT_ROWS)
        ]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def number_of(self, name: str) -> int:
        """The cluster that is printed under this name, with or without the word "cluster"."""
        numbers = {text.cluster_name(one, self.class_names): one for one in self.clusters.numbers}
        for spelling in name, f"cluster {name}":
            if spelling in numbers:
                return numbers[spelling]
        if name.isdigit() and not any(map(str.isdigit, self.class_names)):
            return int(name)  # a named class also has its number, where no name is one
        raise ValueError(f"There is no cluster {name!r}; the clusters are {', '.join(numbers)}.")

    def tree_figure(self) -> Figure:
        return figures.tree(self.clusters.tree, self.clusters.cut)

    def label(self, number: int) -> int | str:
        """What the output files call a cluster."""
        return text.cluster_name(number, self.class_names) if self.class_names else number

    def map(self, x: Tensor, labels: Tensor, is_outlier: Tensor) -> Array:
        """The rows' places (N, 2) in a picture that parts the clusters."""
        points = self.clusters.coordinates(x).cpu().double().numpy()
        if points.shape[1] > 2:
            return figures.plane(points, labels.cpu().numpy(), ~is_outlier.cpu().numpy())
        return (
            points
            if points.shape[1] == 2
            else np.c_[points, np.random.default_rng(0).random(len(points))]
        )

    def axes(self, x: Tensor, names: list[str]) -> str:
        """What the directions on the :meth:`map` are."""
        landmarks, width = self.clusters.landmarks, self.clusters.coordinates(x[:1]).shape[1]
        are_columns = self.clusters.mixture.projection is None and not self.kinds
        if width > 2 or landmarks is None or not are_columns:
            return "The axes have no units: they are blends of the columns that part the clusters."
        used = [name for name, flag in zip(names, landmarks.is_informative, strict=True) if flag]
        if len(used) == 1:
            return f"{used[0]} runs from left to right. The height only spreads the points out."
        return f"{used[0]} runs from left to right, and {used[1]} from bottom to top."

    def drift(
        self, blocks: Iterable[Tensor], results: dict[str, Array]
    ) -> tuple[list[str], str | None]:
        """How new rows with these ``results`` differ from the fitted ones, and any warning."""
        fitted = self.model._description(self.clusters)
        size = len(results["cluster"])
        if not size:
            return [], None
        shares = np.bincount(results["cluster"], minlength=len(self.clusters.cut.weights)) / size
        lines = [
            f"{text.cluster_name(number, self.class_names)}: {shares[number]:.0%} of the rows, "
            f"against {share:.0%} in the fit"
            for number, share in list(zip(fitted.numbers, fitted.share, strict=True))[
                : text.LISTED_CLUSTERS
            ]
        ]
        outliers = results["outlier"].mean()
        before = float(self.model.fitted["outliers"][0])
        lines.append(f"outliers: {outliers:.1%} of the rows, against {before:.1%} in the fit")
        if not (self.has_vectors and description.are_nameless(fitted.names)):
            lines += self._moved_columns(blocks, fitted.names)
        rare = (
            (results["outlier_p_value"] < RARE).mean() if "outlier_p_value" in results else outliers
        )
        if rare <= max(UNFIT_SHARE, RARE + STANDARD_ERRORS * np.sqrt(RARE / size)):
            return lines, None
        return lines, (
            f"{rare:.0%} of the new rows are unlike the fitted ones, so these clusters no longer "
            "describe them. Check their units, or cluster them anew with --previous."
        )

    def _moved_columns(self, blocks: Iterable[Tensor], names: list[str]) -> list[str]:
        profile = self.clusters.profile
        assert profile is not None
        origin = profile.origin.cpu()
        sums = torch.zeros(2, len(origin), dtype=torch.float64)
        for x in blocks:
            values = profiles.variables(x, len(names), self.kinds).cpu() - origin
            sums += torch.stack([(~values.isnan()).sum(0), values.nansum(0)])
        count = sums[0].clamp(min=1).numpy()
        old, variance = description.moments(profile.sums.sum(1).cpu().numpy())
        new = np.where(sums[0].numpy() > 0, sums[1].numpy() / count, old)
        shifts = np.nan_to_num(
            np.abs(new - old) / np.sqrt(variance + 1e-12 * np.square(origin.numpy()) + 1e-300)
        )
        shifts *= shifts > np.maximum(MOVED, STANDARD_ERRORS / np.sqrt(count))
        places = layout(len(names), self.kinds)
        observed = {column for (column, _), size in zip(places, sums[0], strict=True) if size}
        lines = [f"{name} has no value" for i, name in enumerate(names) if i not in observed]
        for index in np.argsort(-shifts)[: min(np.count_nonzero(shifts), 2 * description.NAMED)]:
            column, level = places[index]
            start = float(origin[index])
            now = new[index] + start
            then = old[index] + start
            if level >= 0 and self.kinds:
                lines.append(
                    f"{names[column]} is {self.kinds[column][level]} in {now:.0%}, against "
                    f"{then:.0%} in the fit"
                )
            else:
                now_text, then_text = description.distinguishable(now, then)
                lines.append(f"{names[column]} averages {now_text}, against {then_text} in the fit")
        return lines or ["no column's mean has moved"]


def guide(
    model: Clustering,
    data: Data,
    classes: Array | None,
    names: list[str],
    previous: Clustering | None,
) -> Data:
    """The ``data`` with known ``classes`` (N,), the classes' ``names``, and an earlier model."""
    marks = None if classes is None else options.checked_labels(classes, data)
    return model._guided(dataclasses.replace(data, cache={"class_names": names}), marks, previous)


def recount(model: Clustering, data: Data, fitted: Clustering) -> Clustering:
    """An edit of the ``fitted`` model, with that one's changes, and sizes from all the rows."""
    clusters = model._single("An edit")
    sample = clusters.require_reference("an edit").sample
    with plain_arithmetic(data.rows.device):
        profile = profiles.measure(clusters, sample, clusters.scores(sample.x), data, 0)
    counted = model._with_clusters([dataclasses.replace(clusters, profile=profile)])
    counted._write({**counted.fitted, "changes": fitted.fitted["changes"]})
    return counted
