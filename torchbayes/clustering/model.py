"""The public ``Clustering``."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar, cast

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.clustering import options, state
from torchbayes.clustering.algorithm import ClusteringOptions, FindClusters, Guidance
from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.explain import description, figures, rules, sql, text
from torchbayes.clustering.explain.description import Description
from torchbayes.clustering.mixture.frozen import FrozenClustering
from torchbayes.clustering.prepare import reservoir
from torchbayes.clustering.prepare.recipe import METRICS
from torchbayes.clustering.state import ClusteringFit
from torchbayes.clustering.steer import editing
from torchbayes.clustering.steer.continuity import Predecessor
from torchbayes.clustering.steer.numbering import Change
from torchbayes.core import checks
from torchbayes.core.aliases import Options, Saved, UserNumbers, UserObject, UserRows
from torchbayes.data import frames, inputs, ragged, sources
from torchbayes.data.prepared import Data, prepare_any
from torchbayes.data.projection import WIDE
from torchbayes.data.rows import Rows
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.inference.algorithm import Fit
from torchbayes.inference.novelty import folds
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.predictive import Mixture
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.mixture import FittedMixture, MixtureModel
from torchbayes.report.reporting import Logger

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

#: Enough resamples to give a cluster's stability to about 0.05.
RESAMPLES = 8
#: Rows that are labelled at a time.
BLOCK_ROWS = 2**15
T = TypeVar("T")


class Clustering(DensityModel):
    """The clusters that a person would draw: rings, skewed classes, categories and embeddings.

    Several methods propose partitions of the rows, and one score ranks them. That is repeated on
    resamples, which shows how far to trust the best. The result is a mixture whose components are
    grouped, so it also labels new rows and is a density.

    Args:
        n_clusters: None finds the number of clusters. Otherwise it is a number, a range
            ``(low, high)``, or for a batch a tensor (*batch,) with a number for each data set.
        min_cluster_size: the fewest rows in a cluster, or, if below 1, their share of all rows.
        resamples: how often the clusters are found again on 80% of the rows. 0 saves that time,
            and leaves out ``stability`` and ``confidence``. The clusters are the same either way.
        mixture: any mixture of this library, or a ``DPMixtureLayer``, whose components are to be
            grouped. Of an unfitted one a copy is fitted. None makes one for the clusters found.
        metric: "euclidean", "cosine", or "auto", which takes the cosine for embeddings unless
            their clusters are clearer without it.
        seed: for the resamples; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(150, 4), torch.randn(100, 4) + 8])
        >>> model = tb.Clustering(seed=0).fit(x)
        >>> model.verdict, model.describe()["size"].tolist()
        ('clear', [150, 100])
    """

    fitted: ClusteringFit
    fixed_mixture: UserObject

    def __init__(
        self,
        *,
        n_clusters: int | tuple[int, int] | Tensor | None = None,
        min_cluster_size: int | float | None = None,
        resamples: int = RESAMPLES,
        mixture: torch.nn.Module | None = None,
        metric: str = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        if not (isinstance(mixture, MixtureModel | None) or hasattr(mixture, "to_mixture")):
            raise TypeError(
                f"mixture must be a mixture such as SVDPMixture(), or None, not {mixture!r}."
            )
        self.fixed_n_clusters = options.checked_count(n_clusters)
        self.min_cluster_size = options.checked_size(min_cluster_size)
        self.resamples = checks.whole("resamples", resamples, 0)
        self.metric = checks.choice("metric", metric, METRICS)
        # An option and no child: the fitted mixture's buffers are among this model's own.
        vars(self)["fixed_mixture"] = mixture

    def fit(
        self,
        x: UserRows,
        *,
        labels: UserNumbers = None,
        previous: Clustering | None = None,
        sample_weight: UserNumbers = None,
        logger: Logger | None = None,
        progress: bool = False,
    ) -> Self:
        """Find the clusters afresh. A call that fails leaves the model as it was.

        Args:
            x: rows (*batch, N, D), with NaN for missing cells: a tensor, array, data frame, sparse
                matrix, DataLoader or memory map, a ``Shard``, or a list of data sets.
            labels: (*batch, N), each row's known class, or -1. Known classes keep their numbers
                and rows, and new ones are looked for beside them.
            previous: a fitted ``Clustering`` of the same columns. A cluster that lives on keeps
                its number, a new one gets a number never used before, and ``changes`` lists them.
            sample_weight: (*batch, N), how many times each row counts.
            logger: any Lightning logger, or a ``SummaryWriter``.
            progress: whether to show a progress bar.

        Returns:
            The model itself.
        """
        if not isinstance(previous, Clustering | None):
            raise TypeError(f"previous must be a fitted Clustering or None, not {previous!r}.")
        if previous is not None and not sources.is_streamed(x):
            x = inputs.match_columns(x, previous.columns)
        self._warn_of_gradients(x)
        data = self.prepare(x, sample_weight)
        marks = None if labels is None else options.checked_labels(labels, data, x)
        data.cache["is_numbered"] = frames.is_frame(x) and data.columns is None
        self.fit_prepared(self._guided(data, marks, previous), logger, progress)
        return self

    def fit_predict(self, x: UserRows, **arguments: UserObject) -> Tensor:
        """Fit, and give each row's cluster (*batch, N). It takes the arguments of ``fit``."""
        return self.fit(x, **arguments).predict(x.x if isinstance(x, sources.Shard) else x)

    def partial_fit(self, x: UserRows, *, sample_weight: UserNumbers = None) -> Self:
        """Continue a stream with more rows, in constant memory.

        A uniform sample of 16,384 rows is kept, with the latest rows that fit no cluster. They are
        clustered anew when enough of them have changed. A cluster keeps its number while it lives,
        so the numbers need not run by size.

        Args:
            x: rows (*batch, N, D), like those before.
            sample_weight: (*batch, N), how many times each row counts.

        Returns:
            The model itself.
        """
        fit: state.ClusteringFit = self.fitted if self.is_fitted else {}
        if fit and "reservoir" not in fit:
            self._members[0].require_reference("partial_fit")
            raise ValueError(
                "fit keeps no stream to go on with; use partial_fit from the first rows on."
            )
        if fit and not sources.is_streamed(x):
            x = inputs.match_columns(x, fit["columns"])
        device = fit["chosen"].groups.device if fit else self._device_for(x, None)
        data = prepare_any(x, sample_weight, device, not fit, fit.get("kinds"))
        if fit and (list(data.batch), data.n_features) != (fit["batch"], fit["n_features"]):
            raise ValueError(
                f"The stream has {fit['n_features']} features and batch shape "
                f"{tuple(fit['batch'])}; pass rows like those."
            )
        with plain_arithmetic(data.rows.device):
            kept = reservoir.add_rows(fit.get("reservoir"), data)
            kept = reservoir.add_novelties(kept, data, self._members) if fit else kept
        if reservoir.is_stale(kept):
            rows, marks = reservoir.as_rows(kept, data)
            data = dataclasses.replace(
                data, rows=rows, columns=fit.get("columns", data.columns), cache={}
            )
            data.cache["is_numbered"] = fit.get(
                "is_numbered", frames.is_frame(x) and not data.columns
            )
            model = self.unfitted_copy()
            model.fit_prepared(self._guided(data, marks, self if fit else None), None, False)
            fit = model.fitted
            kept = {**kept, "fresh": 0, "surprises": 0}
        else:
            fit = {**fit, "changes": [[] for _ in fit["changes"]]}
        pairs = zip(fit["profiles"], reservoir.totals(kept), strict=True)
        profiles = [profile and profile.replace(total=total) for profile, total in pairs]
        self._write({**fit, "profiles": profiles, "n_rows": kept["seen"], "reservoir": kept})
        return self

    # Rows.

    def predict(self, x: UserRows) -> Tensor:
        """The most probable cluster (*batch, N) of each of the rows ``x``, outlier or not."""
        return self._pooled_answer(x, Clusters.labels, lambda pooled: pooled.argmax(1))

    def predict_proba(self, x: UserRows) -> Tensor:
        """The probability (*batch, N, K) of each cluster for each row, differentiable in ``x``.

        It takes the clusters as given. ``confidence`` allows for doubt about them too.
        """
        return self._pooled_answer(x, Clusters.probabilities, lambda pooled: pooled.softmax(1).mT)

    def predict_log_proba(self, x: UserRows) -> Tensor:
        """The log of those probabilities (*batch, N, K), which does not underflow."""
        return self._pooled_answer(
            x, Clusters.log_probabilities, lambda pooled: pooled.log_softmax(1).mT
        )

    def confidence(self, x: UserRows) -> Tensor:
        """The probability (*batch, N) that each row stays with its cluster in a refit on
        other rows.
        """
        return self._answer(x, Clusters.confidence)

    def outlier_probability(self, x: UserRows) -> Tensor:
        """A score (*batch, N) from 0 to 1 that passes 0.5 for a row far from its cluster's others.

        It is differentiable in ``x``. For a calibrated figure, use ``outlier_p_value``.
        """
        return self._answer(x, Clusters.outlier_probability)

    def outlier_p_value(self, x: UserRows) -> Tensor:
        """The share (*batch, N) of the fitted rows that are at least as isolated as each row.

        It is uniform for new rows from the fitted source, and small for others.
        """
        return self._answer(x, Clusters.outlier_p_value)

    def exemplars(self, x: UserRows, n: int = 5) -> Tensor:
        """The most typical rows of each cluster.

        Args:
            x: the rows (*batch, N, D) to choose from.
            n: how many to give for each cluster.

        Returns:
            Indices (*batch, K, n) into ``x``, the most typical first; -1 pads a small cluster.
        """
        count = checks.whole("n", n)
        if ragged.is_ragged(x):
            pairs = zip(self._members, x, strict=True)
            return torch.stack(
                [one.exemplars(self._checked_rows(rows), count) for one, rows in pairs]
            )
        rows = torch.cat(list(sources.reader(x)())) if sources.is_streamed(x) else x
        with torch.no_grad():
            return self._by_member(
                self._checked_rows(rows), lambda one, member_rows: one.exemplars(member_rows, count)
            )

    # Clusters.

    @property
    def n_clusters(self) -> Tensor:
        """The number of clusters found, as a tensor (*batch,)."""
        return (self.weights > 0).sum(-1)

    @property
    def weights(self) -> Tensor:
        """Each cluster's share (*batch, K) of the rows. A number that is not in use has 0."""
        return self._shaped(self.fitted["chosen"].weights)

    @property
    def verdict(self) -> str | list[str]:
        """How far to trust the clusters; for a batch, a list.

        It is "clear" if they lie apart and survive resampling, "weak" if they touch or do not, and
        "none" if the rows are one population, so that any clusters are slices of it.
        """
        return self._each([clusters.verdict for clusters in self._members])

    @property
    def stability(self) -> Tensor:
        """Each cluster's mean Jaccard overlap (*batch, K) with its best match in the resamples.

        Above 0.85 a cluster is solid, and below 0.6 it is not to be trusted. An unused number has
        0.
        """
        each = [clusters.require_doubt("stability").stability for clusters in self._members]
        return self._shaped(torch.stack(each).nan_to_num(0.0))

    @property
    def feature_importances(self) -> Tensor:
        """How much each column (*batch, D) decides the clusters. They add up to 1."""
        each = [torch.from_numpy(self._description(one).importances) for one in self._members]
        return self._shaped(torch.stack(each).to(self.weights.device))

    @property
    def changes(self) -> list:
        """What became of the earlier clusters in the last ``fit(previous=...)`` or ``partial_fit``.

        Each entry has a ``kind`` ("born", "split", "merged" or "gone"), a ``cluster``, and the
        ``other`` one that it split from or merged into. For a batch there is a list for each.
        """
        return list(self._each([self._changes(member) for member in range(len(self._members))]))

    def describe(self) -> DataFrame:
        """A data frame with a row for each cluster.

        It has the cluster's size, what sets it apart, its mean or commonest level in each column,
        and its stability. For a batch, the first level of the index is the data set.
        """
        tables = [self._description(clusters).frame() for clusters in self._members]
        if not self.fitted["batch"]:
            return tables[0]
        import pandas as pd

        return pd.concat(tables, keys=range(len(tables)), names=["data set"])

    def to_sql(self, max_depth: int = 4, *, dialect: str = "ansi") -> str:
        """The clusters as rules over your own columns, for use in a database.

        Args:
            max_depth: the most questions that are asked of a row.
            dialect: "ansi", "mysql", "postgres", "duckdb" or "sqlite". Only MySQL needs its own.

        Returns:
            A ``CASE`` expression that gives the cluster's number. A comment in it says how often
            it agrees with ``predict``.
        """
        return sql.case_expression(self._rules(checks.whole("max_depth", max_depth)), dialect)

    def freeze(self, dtype: torch.dtype = torch.float32) -> torch.nn.Module:
        """A copy made of plain tensor operations, for compiling and export.

        Args:
            dtype: the precision of its results. Its arithmetic has at least float32.

        Returns:
            A module that takes complete numeric rows (*batch, N, D). It gives their log density
            (*batch, N) and their clusters' probabilities (*batch, N, K), and has ``novelty``.
        """
        novelty = self._kept("novelty", self._novelty)
        return FrozenClustering(self._members, novelty, dtype, self.fitted["batch"])

    # Other clusters.

    @property
    def alternatives(self) -> list:
        """Other levels of the structure as numbers for ``cut``, best first; for a batch, lists."""
        return list(self._each([clusters.alternatives for clusters in self._members]))

    def cut(self, k: int) -> Clustering:
        """A new ``Clustering`` with ``k`` clusters from the same tree, numbered from the
        largest.
        """
        count = checks.whole("k", k)
        members = [editing.recut(clusters, count, self._layout()) for clusters in self._members]
        model = self._with_clusters(self._judged_again(members), n_clusters=count)
        model._write({**model.fitted, "class_names": []})
        return model

    def merge(self, a: int, b: int, *more: int) -> Clustering:
        """A new ``Clustering`` in which the clusters with these numbers are one, under the lowest.

        The other clusters keep their rows and numbers.
        """
        numbers = [checks.whole("A cluster's number", number, 0) for number in (a, b, *more)]
        merged = editing.merge(self._single("merge"), numbers)
        return self._with_clusters(self._judged_again([merged]))

    def split(self, cluster: int, k: int | None = None) -> Clustering:
        """Divide one cluster. The other clusters keep their rows and numbers.

        Args:
            cluster: its number, which its largest part keeps. The other parts get new ones.
            k: the number of parts; None chooses from 2 to 8.

        Returns:
            A new ``Clustering``.
        """
        clusters = self._single("split")
        fit = self.fitted
        clusters.require_reference("split")
        number = checks.whole("cluster", cluster, 0)
        count = None if k is None else checks.whole("k", k, 2)
        with plain_arithmetic(self.weights.device):
            parted = editing.split(
                clusters,
                number,
                count,
                self.fitted["first_free"][0],
                fit["recipe"],
                self._layout(),
                fit["seed"],
            )
        return self._with_clusters(self._judged_again([parted]))

    # The mixture beneath.

    @property
    def mixture(self) -> MixtureModel:
        """The fitted mixture whose components are grouped. It takes the same rows as this model."""
        fit = self.fitted
        return state.restore_mixture(
            fit["mixture"], fit, getattr(self.fixed_mixture, "likelihood", None)
        )

    @property
    def groups(self) -> Tensor:
        """The cluster (*batch, components) of each of the mixture's components; -1 for an
        unused one.
        """
        return self._shaped(self.fitted["chosen"].groups)

    @property
    def linkage(self) -> np.ndarray | list[np.ndarray]:
        """The merges of the used components for SciPy's ``dendrogram``; for a batch, a list."""
        return self._each([clusters.tree.linkage() for clusters in self._members])

    def plot_tree(self) -> Figure:
        """A matplotlib figure of the tree and its cut; for a batch, of the first data set."""
        return figures.tree(self._members[0].tree, self._members[0].cut)

    # What the library asks of a model: its fit.

    def prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        user_mixture = self._given_mixture()
        device = self._device_for(x, device)
        if user_mixture is None:
            return prepare_any(x, sample_weight, device)
        if not user_mixture.is_fitted:
            return user_mixture.prepare(x, sample_weight, device)
        fit = user_mixture.fitted
        x = x if sources.is_streamed(x) else inputs.match_columns(x, fit["columns"])
        data = prepare_any(x, sample_weight, device, True, fit["kinds"])
        if data.n_features != fit["n_features"] or list(data.batch) != fit["batch"]:
            raise ValueError(
                f"The mixture was fitted on {fit['n_features']} features with batch shape "
                f"{tuple(fit['batch'])}, but x has {data.n_features} and {data.batch}; "
                "pass such rows."
            )
        return data

    def algorithm(self, data: Data) -> FindClusters:
        user_mixture = self._given_mixture()
        if user_mixture is not None and any(
            buffer.device != data.rows.device for buffer in user_mixture.buffers()
        ):
            user_mixture = copy.deepcopy(user_mixture).to(data.rows.device)
        settings = ClusteringOptions(
            self.fixed_n_clusters, self.min_cluster_size, self.resamples, user_mixture, self.metric
        )
        guidance = cast(Guidance, data.cache.get("guidance", Guidance()))
        return FindClusters(data, settings, guidance)

    def adopt(self, fit: Fit, data: Data) -> None:
        named = cast(ClusteringFit, {**fit, "class_names": data.cache.get("class_names", [])})
        named["is_numbered"] = bool(data.cache.get("is_numbered"))
        super().adopt(named, data)

    def _guided(self, data: Data, marks: Tensor | None, previous: Clustering | None) -> Data:
        """The ``data`` with the rows' marks, and the model whose numbers carry over."""
        predecessors = None if previous is None else previous._as_predecessors(data)
        guidance = Guidance(marks, predecessors)
        names = [] if previous is None else previous.fitted["class_names"]
        return dataclasses.replace(
            data, cache={"class_names": names, **data.cache, "guidance": guidance}
        )

    def _as_predecessors(self, data: Data) -> list[Predecessor]:
        fit = self.fitted
        are_categories = [
            [isinstance(kind, list) for kind in kinds or ["number"] * data.n_features]
            for kinds in (fit["kinds"], data.kinds)
        ]
        if (fit["batch"], fit["n_features"]) != (
            list(data.batch),
            data.n_features,
        ) or are_categories[0] != are_categories[1]:
            raise ValueError(
                f"previous was fitted on {fit['n_features']} features with batch shape "
                f"{tuple(fit['batch'])}; pass rows like those, with categories in the same columns."
            )
        return [
            Predecessor(
                clusters, self.fitted["first_free"][clusters.member], (fit["kinds"], data.kinds)
            )
            for clusters in self._members
        ]

    def _given_mixture(self) -> MixtureModel | None:
        user_mixture = self.fixed_mixture
        return user_mixture.to_mixture() if hasattr(user_mixture, "to_mixture") else user_mixture

    def takes_few_steps(self) -> bool:
        user_mixture = self._given_mixture()
        return user_mixture is not None and user_mixture.takes_few_steps()

    # State.

    def options(self) -> Options:
        return {**super().options(), "mixture": self._given_mixture()}

    def _fit_to_save(self, fit: Saved) -> Saved:
        synopses = self._kept(
            "synopses",
            lambda: [clusters.as_synopsis(self._has_rules) for clusters in self._members],
        )
        return state.without_rows(fit, synopses)

    @property
    def _members(self) -> list[Clusters]:
        """Each data set's clusters, which are read again only when the state has changed."""
        return self._kept("clusters", lambda: state.read_clusters(self.fitted, self._code_in_use()))

    def _code_in_use(self) -> UserObject:
        return getattr(self.fixed_mixture, "likelihood", None)

    @property
    def _mixture(self) -> FittedMixture:
        return self._members[0].mixture

    def _single(self, what: str) -> Clusters:
        if self.fitted["batch"]:
            raise ValueError(f"{what} is for one data set; call it on model[i].")
        return self._members[0]

    def _layout(self) -> Data:
        """Data with no rows, but with the fitted ones' columns."""
        fit = self.fitted
        none = self._mixture.weights.new_zeros(1, 0, fit["n_features"])
        words = fit["n_features"] if self._mixture.takes_sparse else None
        rows = Rows.of(none).replace(shape=(1, fit["n_rows"], fit["n_features"]))
        return Data(
            rows,
            (),
            fit["columns"],
            getattr(torch, fit["dtype"]),
            kinds=fit["kinds"],
            words=words,
        )

    def _judged_again(self, edited: list[Clusters]) -> list[Clusters]:
        """This model's clusters after an edit, with whether they lie apart worked out anew."""
        if self._members[0].reference is None:  # there are no rows to judge by
            return edited
        recipe, layout = self.fitted["recipe"], self._layout()
        with plain_arithmetic(layout.rows.device):
            pairs = zip(self._members, edited, strict=True)
            return [editing.judged_again(before, after, recipe, layout) for before, after in pairs]

    def _with_clusters(self, members: list[Clusters], **changes: object) -> Self:
        """A new model with these clusters, and with any options changed."""
        model = type(self)(**{**self.options(), **changes})
        fit = self.fitted
        stored = state.store_clusters(members, members[0].mixture.model)
        first_free = [
            max(self.fitted["first_free"][one.member], len(one.cut.weights)) for one in members
        ]
        model._write({**fit, **stored, "first_free": first_free, "changes": [[] for _ in members]})
        return model

    def _member_state(self, member: int) -> ClusteringFit:
        return state.of_member(self.fitted, self._members[member])

    def _member_options(self, member: int) -> Options:
        count = self.fixed_n_clusters
        count = int(count.flatten()[member]) if isinstance(count, Tensor) else count
        user_mixture = self._given_mixture()
        user_mixture = (
            user_mixture[member]
            if user_mixture is not None and user_mixture.is_fitted
            else user_mixture
        )
        return {**self.options(), "n_clusters": count, "mixture": user_mixture}

    def _each(self, values: list[T]) -> T | list[T]:
        return values if self.fitted["batch"] else values[0]

    # Answers for rows.

    def _pooled_answer(
        self,
        x: UserRows,
        answer: Callable[[Clusters, Tensor], Tensor],
        reduce: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """The ``answer``, which for a plain batch is to ``reduce`` its clusters' scores at once."""
        members = self._members
        mixture = members[0].mixture
        is_batch = (
            isinstance(x, Tensor) and x.ndim > 2 and list(x.shape[:-2]) == self._part("batch")
        )
        if not is_batch or any(one.known is not None or one.stages for one in members):
            return self._answer(x, answer)
        cut = self._part("chosen").to(x.device)
        return mixture.model._by_row(
            x, mixture.components, lambda scores: reduce(cut.pooled(mixture.model._pooled(scores)))
        )

    def _answer(self, x: UserRows, answer: Callable[[Clusters, Tensor], Tensor]) -> Tensor:
        """The ``answer`` (N, ...) of each data set's clusters for its rows, as (*batch, N, ...)."""
        if (parts := sources.parts_of(x)) is not None:
            answers = [self._answer(part, answer) for part in parts]
            return torch.cat(answers, len(self.fitted["batch"]))
        if ragged.is_ragged(x):
            each = ragged.answer_each(
                x, self._mixture.rows, lambda rows: self._answer(rows, answer)
            )
            return cast(Tensor, each)  # a list in, a list out

        def in_blocks(clusters: Clusters, rows: Tensor) -> Tensor:
            return torch.cat([answer(clusters, block) for block in rows.split(BLOCK_ROWS)])

        x, members = self._checked_rows(x), self._members
        if len(members) == 1:
            flat = in_blocks(members[0], x.reshape(-1, x.shape[-1]))
            result = flat.reshape(self._broadcast(x) + x.shape[-2:-1] + flat.shape[1:])
        else:
            result = self._by_member(x, in_blocks)
        return (
            result.to(torch.promote_types(x.dtype, torch.float32))
            if result.is_floating_point()
            else result
        )

    def _by_member(self, x: Tensor, answer: Callable[[Clusters, Tensor], Tensor]) -> Tensor:
        batch = self._broadcast(x)
        members = self._members
        owners = torch.arange(len(members), device="cpu").view(self._part("batch")).expand(batch)
        rows = x.expand(batch + x.shape[-2:]).reshape(math.prod(batch), *x.shape[-2:])
        pairs = zip(owners.flatten().tolist(), rows, strict=True)
        stacked = torch.stack([answer(members[owner], member_rows) for owner, member_rows in pairs])
        return stacked.reshape(batch + stacked.shape[1:])

    def _checked_rows(self, x: UserRows) -> Tensor:
        mixture = self._mixture
        x = mixture.rows(x)
        mixture.inspect(x)
        return x

    def _density(self) -> Mixture:
        return self._mixture.density

    def _calibration_from(self, data: Data) -> Calibration | None:
        mixture, projection = self._mixture.model, self._mixture.projection
        if (found := mixture.fitted["calibration"]) is not None:
            return found
        rows = data.rows.sample(folds.SAMPLE_ROWS)
        rows = rows if projection is None else projection.rows(rows)
        with backend.without_compiling():  # these few passes would be the only use of a kernel
            return mixture._calibration_from(dataclasses.replace(data, rows=rows))

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        return self._mixture.draw(index, count, generator)

    def _seeing_rows(self, mixture: Mixture) -> Mixture:
        return mixture.replace(projection=self._mixture.projection)

    def _inspect(self, x: Tensor) -> bool:
        return self._mixture.inspect(x)

    def _takes_sparse(self) -> bool:
        return self._mixture.takes_sparse

    # Presentation.

    @property
    def _has_vectors(self) -> bool:
        """Whether the rows are vectors, whose single columns may mean nothing."""
        return self._mixture.projection is not None and self.fitted["n_features"] >= WIDE

    @property
    def _has_rules(self) -> bool:
        """Whether single columns mean enough for rules to be written on them."""
        return not (
            self._takes_sparse() or (self._has_vectors and description.are_nameless(self._names))
        )

    @property
    def _names(self) -> list[str]:
        return self.columns or [f"x{index}" for index in range(self.fitted["n_features"])]

    def _description(self, clusters: Clusters) -> Description:
        return description.describe(clusters, self._names, self.fitted["kinds"])

    def _shown_description(self, clusters: Clusters) -> Description:
        """Without reasons that would name the nameless features of an embedding."""
        described = self._description(clusters)
        if self._has_vectors and description.are_nameless(self._names):
            return described._replace(reasons=[[] for _ in described.numbers], idle=[])
        return described

    def _changes(self, member: int) -> list[Change]:
        fit = self.fitted
        return [Change(*change) for change in fit["changes"][member]]

    def _rules(self, depth: int) -> rules.Rules:
        clusters = self._single("to_sql")
        if not self._has_rules:
            raise ValueError(
                "Rules do not apply to embeddings or sparse rows, whose single columns mean "
                "little. Use exemplars(x) to show what the clusters are, and predict to label rows."
            )
        width = self.fitted["n_features"]
        names = [*map(str, range(width))] if self._part("is_numbered") else self._names
        depth = min(depth, rules.DEEPEST)
        return rules.Rules(clusters.tree_of_rules(depth).leaves(depth), names, self.fitted["kinds"])

    def final_scalars(self) -> dict[str, float]:
        count = sum(clusters.count for clusters in self._members) / len(self._members)
        return {
            "clusters/number": count,
            "clusters/outliers": float(self.fitted["outliers"].mean()),
        }

    def projector_labels(self, rows: Tensor) -> Tensor | None:
        is_dense = rows.shape[-1] == self.fitted["n_features"]
        is_shown = self._has_vectors and is_dense and not self.fitted["batch"]
        return self._members[0].labels(rows) if is_shown else None

    def figure(self, x: Tensor) -> Figure:
        x = x[~x.isnan().all(-1)]
        clusters = self._members[0]
        is_plain = x.shape[-1] <= 2 and not self.fitted["kinds"] and not self._takes_sparse()
        points = x if is_plain else clusters.coordinates(x)
        is_outlier = clusters.outlier_probability(x) > 0.5
        return figures.rows(
            points, clusters.labels(x), is_outlier, self.columns if is_plain else None, is_plain
        )

    def _headline(self) -> str:
        return f"{self._size()}; {text.model_line(self._mixture, self.fitted)}"

    def _table(self, member: int) -> str:
        clusters = self._members[member]
        described = self._shown_description(clusters)
        listing = text.listing(described, self.fitted["class_names"], not self._has_vectors)
        outliers = float(self.fitted["outliers"][member])
        return text.summary(clusters, outliers, listing, self._changes(member))
