"""Clusters of any shape, as groups of a mixture's components."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbayes.clustering import figures, picking, profiles, reservoir
from torchbayes.clustering.grouping import GroupedFit, Grouping, Plan
from torchbayes.clustering.tiles import MOST_TILES, Tiling
from torchbayes.clustering.tree import ALTERNATIVES, Cut, Tree
from torchbayes.core import checks, draws
from torchbayes.data import inputs, sources
from torchbayes.data.prepared import Data, prepare_any
from torchbayes.data.projection import WIDE, Projection
from torchbayes.data.rows import Rows
from torchbayes.inference.predictive import Mixture
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.models.bases.model import Handle, TableUse, from_values
from torchbayes.models.svdp import SVDPMixture
from torchbayes.report import dashboard, reporting

METRICS = ("auto", "euclidean", "cosine")
#: Clusters that a summary lists.
LISTED = 30


class Clustering(DensityModel):
    """The clusters that a person would draw: rings, skewed classes, categories and embeddings.

    A mixture is fitted, its components are joined into a tree, and the tree is cut. Small, sparse
    components are set aside as outliers.

    Args:
        n_clusters: the number of clusters; None finds it.
        mixture: any mixture of this library, or a ``DPMixtureLayer``. A fitted one is grouped as
            it is, and of an unfitted one a copy is fitted. None picks one for the data.
        metric: "euclidean", "cosine", or "auto", which is cosine for embeddings.
        seed: for a private generator; None follows ``torch.manual_seed``.
    """

    _fitted: GroupedFit
    _table_use = TableUse("labels.csv", names_rows=True)

    def __init__(
        self,
        *,
        n_clusters: int | None = None,
        mixture: Any = None,
        metric: str = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        if not (isinstance(mixture, MixtureModel | None) or hasattr(mixture, "to_mixture")):
            raise TypeError(
                f"mixture must be a mixture such as SVDPMixture(), or None, not {mixture!r}."
            )
        self.fixed_n_clusters = (
            None if n_clusters is None else checks.whole("n_clusters", n_clusters)
        )
        self.metric = checks.choice("metric", metric, METRICS)
        # An option and no child: the fitted mixture's buffers are among this model's own.
        vars(self)["fixed_mixture"] = mixture

    def partial_fit(self, x: Any, *, sample_weight: Any = None) -> Self:
        """Continue a stream with more rows (*batch, N, D), in constant memory.

        A uniform sample of 16,384 rows is kept, and clustered anew whenever a twentieth of it has
        changed. A cluster's number can change in any call.
        """
        fit: GroupedFit = {} if self._outline is None else self._fitted
        if fit and "reservoir" not in fit:
            raise ValueError(
                "fit keeps no rows to go on from; use partial_fit from the first rows on."
            )
        if fit and not sources.is_streamed(x):
            x = inputs.matched(x, fit["columns"])
        data = prepare_any(x, sample_weight, None, not fit, fit.get("kinds"))
        if fit and (list(data.batch), data.n_features) != (fit["batch"], fit["n_features"]):
            raise ValueError(
                f"The stream has {fit['n_features']} features and batch shape "
                f"{tuple(fit['batch'])}; pass rows like those."
            )
        held, model = reservoir.added(fit.get("reservoir"), data), self._twin()
        if reservoir.is_stale(held):
            rows = Rows.of(held["x"], held["weights"], bool(held["x"].isnan().any()))
            columns = fit.get("columns", data.columns)
            Handle(model).fit(
                dataclasses.replace(data, rows=rows, columns=columns, cache={}), None, False
            )
            fit, held["fresh"] = model._fitted, 0
        total = held["weights"].sum(-1) * held["seen"] / len(held["priority"])
        counted = [own.replace(total=t) for own, t in zip(fit["profiles"], total, strict=True)]
        self._write({**fit, "profiles": counted, "n_rows": held["seen"], "reservoir": held})
        return self

    def predict(self, x: Any) -> Tensor:
        """The most probable cluster (*batch, N) of each row, outlier or not."""
        return self._by_cluster(x, lambda cut, scores: cut["chosen"].pooled(scores).argmax(1))

    def predict_proba(self, x: Any) -> Tensor:
        """The probability (*batch, N, K) of each cluster, if any; differentiable in ``x``."""
        return self._by_cluster(x, lambda cut, scores: cut["chosen"].pooled(scores).softmax(1).mT)

    def outlier_probability(self, x: Any) -> Tensor:
        """The probability (*batch, N) that a row belongs to no cluster; differentiable in ``x``."""
        return self._by_cluster(
            x,
            lambda cut, scores: cut["typical"].outlier_probability(scores, cut["chosen"]),
            zero=1.0,
        )

    @property
    def n_clusters(self) -> Tensor:
        """(*batch,)."""
        return (self.weights > 0).sum(-1)

    @property
    def weights(self) -> Tensor:
        """(*batch, K), largest first, of the rows that are no outliers."""
        return self._shaped(self._fitted["chosen"].weights)

    @property
    def groups(self) -> Tensor:
        """Each component's cluster (*batch, components); -1 for an unused place."""
        return self._shaped(self._fitted["chosen"].groups)

    @property
    def mixture(self) -> MixtureModel:
        """The fitted mixture, which takes the same rows as this model."""
        fit = self._fitted
        mixture: Any = from_values(fit["mixture"], fit["history"])
        if hasattr(given := vars(self)["fixed_mixture"], "likelihood"):  # no state holds code
            mixture.likelihood = given.likelihood
        return mixture

    @property
    def alternatives(self) -> list[Any]:
        """The few best other numbers of clusters, best first; for a batch, a list for each."""
        counts = self.n_clusters.flatten().tolist()
        return self._each(
            [
                [k for k in tree.ranked() if k != count][:ALTERNATIVES]
                for tree, count in zip(self._fitted["trees"], counts, strict=True)
            ]
        )

    @property
    def linkage(self) -> Any:
        """The merges of the used components for SciPy's ``dendrogram``; for a batch, a list."""
        return self._each([tree.linkage() for tree in self._fitted["trees"]])

    def cut(self, k: int) -> Clustering:
        """A ``Clustering`` with ``k`` clusters from the same tree, without refitting."""
        options = {**self._options(), "n_clusters": checks.whole("k", k)}
        model, fit = Clustering(**options), self._fitted
        model._write({**fit, "chosen": model._cut(fit["trees"])})
        return model

    def describe(self) -> Any:
        """A data frame: each cluster's size, what sets it apart, and its typical value by column.

        For a batch, the first level of the index is the data set.
        """
        tables = [self._description(member).frame() for member in range(len(self._fitted["trees"]))]
        if not self._fitted["batch"]:
            return tables[0]
        import pandas as pd

        return pd.concat(tables, keys=range(len(tables)), names=["data set"])

    def plot_tree(self) -> Any:
        """A matplotlib figure of the tree and its cut; for a batch, of the first data set."""
        fit = self._fitted
        return figures.tree(fit["trees"][0], fit["chosen"][0])

    def _prepare(self, x: Any, sample_weight: Any, device: torch.device | None = None) -> Data:
        given = self._given()
        if given is None:
            return prepare_any(x, sample_weight, device)
        if given._outline is None:
            return given._prepare(x, sample_weight, device)
        fit = given._fitted
        x = x if sources.is_streamed(x) else inputs.matched(x, fit["columns"])
        data = prepare_any(x, sample_weight, device, True, fit.get("kinds"))
        if data.n_features != fit["n_features"] or list(data.batch) != fit["batch"]:
            raise ValueError(
                f"The mixture was fitted on {fit['n_features']} features with batch shape "
                f"{tuple(fit['batch'])}, but x has {data.n_features} and {data.batch}; "
                "pass such rows."
            )
        return data

    def _given(self) -> MixtureModel | None:
        given = vars(self)["fixed_mixture"]
        return given.to_mixture() if hasattr(given, "to_mixture") else given

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "mixture": self._given()}

    def _algorithm(self, data: Data) -> Grouping:
        return Grouping(data, self._plan(data), self._cut)

    def _plan(self, data: Data) -> Plan:
        given, least = self._given(), self.fixed_n_clusters or 1
        if least > data.rows.size:
            raise ValueError(
                f"{least} clusters cannot be made from n_samples={data.rows.size} rows; "
                "ask for fewer."
            )
        if given is not None and given._outline is not None:
            projection = given._fitted.get("projection")
            cosine = projection is not None and projection.cosine
            if self.metric == "cosine" and not cosine:
                raise ValueError(
                    'A fitted mixture keeps its metric; pass it unfitted for "cosine".'
                )
            return Plan(given, None, projection, "cosine" if cosine else "euclidean", False)
        if self.metric == "cosine" and (data.kinds or data.words):
            raise ValueError(
                'metric="cosine" is for dense numbers; leave it at "auto" for these rows.'
            )
        wide = given is None and picking.is_embedding(data)
        cosine = self.metric == "cosine" or (self.metric == "auto" and wide)
        wide |= given is None and cosine and data.rows.shape[-1] >= WIDE
        projection, metric = None, "cosine" if cosine else "euclidean"
        if cosine or wide:
            projection = Projection.fitted(data.rows, picking.COMPONENTS, cosine)
            data = dataclasses.replace(
                data, rows=projection.rows(data.rows), columns=None, cache={}
            )
        if given is not None:
            mixture = copy.deepcopy(given)
            return Plan(mixture, mixture._algorithm(data), projection, metric, False)
        room = max(2 * MOST_TILES if wide else 200, 4 * least)
        if wide:
            own = SVDPMixture(covariance="spherical", max_clusters=room, seed=self.seed)
            tiling = Tiling(own._choice(data), own._settings(data), least)
            return Plan(own, tiling, projection, metric, True)
        own = SVDPMixture(covariance=picking.covariance(data), max_clusters=room, seed=self.seed)
        data = dataclasses.replace(data, blunted=picking.blunted(data), cache={})
        return Plan(own, own._algorithm(data, least), projection, metric, False)

    def _cut(self, trees: list[Tree]) -> Cut:
        wanted, most = self.fixed_n_clusters, min(len(tree.scores) for tree in trees)
        if wanted is not None and wanted > most:
            raise ValueError(
                f"{wanted} clusters cannot be made from the mixture's {most} component(s). Ask for "
                f"at most {most}; or, if there are enough distinct rows, fit "
                f"Clustering(n_clusters={wanted}) with no mixture, which makes a finer one."
            )
        return Cut.stacked([tree.cut(wanted or tree.ranked()[0]) for tree in trees])

    def _each(self, values: list[Any]) -> Any:
        return values if self._fitted["batch"] else values[0]

    def _by_cluster(
        self, x: Any, reduce: Callable[[dict[str, Any], Tensor], Tensor], zero: float | None = None
    ) -> Tensor:
        """``reduce`` of the components' scores; a row with no direction gets ``zero``."""
        if sources.is_streamed(x):
            return torch.cat([self._by_cluster(part, reduce, zero) for part in sources.reader(x)()])
        fit, mixture = self._fitted, self.mixture
        x = mixture._rows(x)
        cut = {name: self._paired(fit[name], x)[0] for name in ("chosen", "typical")}  # type: ignore[literal-required]
        result = mixture._by_row(
            x, mixture._clusters(), lambda s: reduce(cut, mixture._pooled(s)), True
        )
        if zero is None or fit["metric"] != "cosine":
            return result
        return torch.where(x.any(-1), result, zero)

    def _density(self) -> Mixture:
        return self.mixture._density()

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        return self.mixture._draw(index, count, generator)

    def _seeing_rows(self, mixture: Mixture) -> Mixture:
        return self.mixture._seeing_rows(mixture)

    def _inspect(self, x: Tensor) -> bool:
        return self.mixture._inspect(x)

    def _takes_sparse(self) -> bool:
        return self.mixture._takes_sparse()

    def _is_projected(self) -> bool:
        """Whether the rows are vectors, whose single columns mean nothing."""
        fit = self._fitted
        return fit["mixture"]["fit"].get("projection") is not None and fit["n_features"] >= WIDE

    def _final_scalars(self) -> dict[str, float]:
        outliers, count = self._fitted["outliers"].mean(), self.n_clusters.double().mean()
        return {"clusters/number": float(count), "clusters/outliers": float(outliers)}

    def _description(self, member: int) -> profiles.Description:
        fit = self._fitted
        names = fit["columns"] or [f"x{index}" for index in range(fit["n_features"])]
        return profiles.described(
            fit["profiles"][member], fit["chosen"][member], names, fit.get("kinds")
        )

    def _headline(self) -> str:
        mixture = self.mixture
        form = (
            getattr(mixture, "covariance", None)
            if getattr(mixture, "prior", None) is None
            else None
        )
        numbers = (
            "number" in (self._fitted.get("kinds") or ["number"]) and not mixture._takes_sparse()
        )
        covariance = f", {form} covariances" if form and numbers else ""
        components = int(mixture.n_clusters.max())
        return (
            f"{self._size()}; {self._fitted['metric']} metric; {type(mixture).__name__} with "
            f"{components} component{'s' * (components != 1)}{covariance}"
        )

    def _table(self, member: int) -> str:
        found, fit = self._description(member), self._fitted
        count, embedding = len(found.size), self._is_projected()
        lines = [
            f"{count} cluster{'s' * (count != 1)}; "
            f"{float(fit['outliers'][member]):.1%} of the rows are outliers"
        ]
        for k in range(min(count, LISTED)):
            lines.append(
                f"cluster {k}: {found.size[k]:,} rows ({found.share[k]:.0%}), "
                f"{found.certainty[k]:.0%} sure"
            )
            lines += [f"    {reason}" for reason in found.reasons[k] if not embedding]
        lines += [f"... and {count - LISTED} smaller ones"] * (count > LISTED)
        if found.idle and not embedding:
            more = f" and {len(found.idle) - 20} more" * (len(found.idle) > 20)
            lines.append(f"Columns that separate nothing: {', '.join(found.idle[:20])}{more}")
        if others := (self.alternatives[member] if fit["batch"] else self.alternatives):
            lines.append(f"Other numbers of clusters worth a look: {', '.join(map(str, others))}")
        return "\n".join(lines)

    def _results(self, x: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        def best(cut: dict[str, Any], scores: Tensor) -> Tensor:
            top = cut["chosen"].pooled(scores).softmax(1).max(1)
            return torch.stack(
                [*top, cut["typical"].outlier_probability(scores, cut["chosen"])], -1
            )

        probability, cluster, outlier = self._by_cluster(x, best).unbind(-1)
        if self._fitted["metric"] == "cosine":
            outlier = outlier.where(x.any(-1), 1.0)
        results = {"cluster": cluster.long(), "probability": probability.round(decimals=6)}
        return {**results, "outlier": (outlier > 0.5).long()}, ~x.isnan().all(-1)

    def _report(self, logger: Any, data: Data, step: int) -> None:
        writer = dashboard.writer_of(logger)
        if writer is not None and self._is_projected() and not data.batch and data.rows.shape[1]:
            rows = reporting.figure_rows(data)
            dashboard.project(writer, rows, self.predict(rows), step)
        super()._report(logger, data, step)

    def _figures(self, rows: Tensor) -> dict[str, Any]:
        return {**super()._figures(rows), "tree": self.plot_tree()}

    def _figure(self, x: Tensor) -> Any:
        x = x[~x.isnan().all(-1)]
        fit, mixture = self._fitted, self.mixture
        scores, cut = mixture._member_scores(x)[None], fit["chosen"][:1].to(x.device)
        outliers = fit["typical"][:1].to(x.device).outlier_probability(scores, cut)[0] > 0.5
        labels = cut.pooled(scores)[0].argmax(0)
        plain = x.shape[-1] <= 2 and not fit.get("kinds") and not mixture._takes_sparse()
        generator = draws.new_generator(0, 0, x.device)
        points = x if plain else mixture._features(x, scores[0].softmax(0).mT, 0, generator)[0]
        return figures.rows(points, labels, outliers, fit["columns"] if plain else None, plain)
