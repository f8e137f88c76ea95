"""How a ``Clustering`` is fitted, stored and shown. Its public members are in ``model.py``."""

from __future__ import annotations

import copy
import dataclasses
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar, cast

import torch
from torch import Generator, Tensor

from torchbayes.clustering import options, state
from torchbayes.clustering.algorithm import ClusteringOptions, FindClusters, Guidance
from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.explain import description, figures, text
from torchbayes.clustering.explain.description import Description
from torchbayes.clustering.state import ClusteringFit
from torchbayes.clustering.steer import editing
from torchbayes.clustering.steer.continuity import Predecessor
from torchbayes.clustering.steer.numbering import Change
from torchbayes.core import wording
from torchbayes.core.aliases import Options, UserNumbers, UserObject, UserRows
from torchbayes.data import inputs, ragged, sources
from torchbayes.data.prepared import Data, prepare_any
from torchbayes.data.projection import WIDE
from torchbayes.data.rows import Rows
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.inference.algorithm import Fit
from torchbayes.inference.predictive import Mixture
from torchbayes.models import Handle
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.fitted_mixture import FittedMixture
from torchbayes.models.bases.mixture import MixtureModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Rows that are labelled at a time.
BLOCK_ROWS = 2**15
T = TypeVar("T")


class ClusteringBase(DensityModel, registered=False):
    """Everything about a ``Clustering`` that its users do not call."""

    #: The buffers and function that the clusters were last read with, and those clusters.
    _cache: tuple[list[object], list[Clusters]] | None = None
    fixed_n_clusters: options.Count
    fixed_mixture: UserObject
    min_cluster_size: float | None
    resamples: int
    metric: str

    if TYPE_CHECKING:

        @property
        def _fitted(self) -> ClusteringFit: ...

    # Fitting.

    def _prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        user_mixture = self._given_mixture()
        device = self._device_for(x, device)
        if user_mixture is None:
            return prepare_any(x, sample_weight, device)
        if not Handle(user_mixture).is_fitted:
            return Handle(user_mixture).prepare(x, sample_weight, device)
        fit = Handle(user_mixture).state
        x = x if sources.is_streamed(x) else inputs.match_columns(x, fit["columns"])
        data = prepare_any(x, sample_weight, device, True, fit.get("kinds"))
        if data.n_features != fit["n_features"] or list(data.batch) != fit["batch"]:
            raise ValueError(
                f"The mixture was fitted on {fit['n_features']} features with batch shape "
                f"{tuple(fit['batch'])}, but x has {data.n_features} and {data.batch}; "
                "pass such rows."
            )
        return data

    def _algorithm(self, data: Data) -> FindClusters:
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

    def _adopt(self, fit: Fit, data: Data) -> None:
        named = cast(ClusteringFit, {**fit, "class_names": data.cache.get("class_names", [])})
        super()._adopt(named, data)

    def _guided(self, data: Data, marks: Tensor | None, previous: ClusteringBase | None) -> Data:
        """The ``data`` with the rows' marks, and the model whose numbers carry over."""
        predecessors = None if previous is None else previous._as_predecessors(data)
        guidance = Guidance(marks, predecessors)
        names = [] if previous is None else previous._class_names
        return dataclasses.replace(
            data, cache={"class_names": names, **data.cache, "guidance": guidance}
        )

    def _as_predecessors(self, data: Data) -> list[Predecessor]:
        fit = self._fitted
        are_categories = [
            [isinstance(kind, list) for kind in kinds or ["number"] * data.n_features]
            for kinds in (fit.get("kinds"), data.kinds)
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
            Predecessor(clusters, self._first_free(clusters.member), (fit.get("kinds"), data.kinds))
            for clusters in self._members
        ]

    def _given_mixture(self) -> MixtureModel | None:
        user_mixture = self.fixed_mixture
        return user_mixture.to_mixture() if hasattr(user_mixture, "to_mixture") else user_mixture

    def _takes_few_steps(self) -> bool:
        user_mixture = self._given_mixture()
        return user_mixture is not None and Handle(user_mixture).takes_few_steps

    # State.

    def _options(self) -> Options:
        return {**super()._options(), "mixture": self._given_mixture()}

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_cache": None}

    @property
    def _members(self) -> list[Clusters]:
        """Each data set's clusters, which are read again only when the state has changed."""
        likelihood = getattr(self.fixed_mixture, "likelihood", None)
        stamp = [self._outline, likelihood, *self._buffers.values()]
        cache = self._cache
        if (
            cache is None
            or len(cache[0]) != len(stamp)
            or not all(map(operator.is_, cache[0], stamp))
        ):
            with torch.inference_mode(False):
                cache = self._cache = stamp, state.read_clusters(self._fitted, likelihood)
        return cache[1]

    @property
    def _mixture(self) -> FittedMixture:
        return self._members[0].mixture

    @property
    def _class_names(self) -> list[str]:
        return self._fitted.get("class_names", [])

    def _first_free(self, member: int) -> int:
        width = max(self._members[member].numbers) + 1
        return (
            max(self._fitted["first_free"][member], width)
            if "first_free" in self._fitted
            else width
        )

    def _single(self, what: str) -> Clusters:
        if self._fitted["batch"]:
            raise ValueError(f"{what} is for one data set; call it on model[i].")
        return self._members[0]

    def _layout(self) -> Data:
        """Data with no rows, but with the fitted ones' columns."""
        fit = self._fitted
        none = self._mixture.weights.new_zeros(1, 0, fit["n_features"])
        words = fit["n_features"] if self._mixture.takes_sparse else None
        rows = Rows.of(none).replace(shape=(1, fit["n_rows"], fit["n_features"]))
        return Data(
            rows,
            (),
            fit["columns"],
            getattr(torch, fit["dtype"]),
            kinds=fit.get("kinds"),
            words=words,
        )

    def _judged_again(self, edited: list[Clusters]) -> list[Clusters]:
        """This model's clusters after an edit, with whether they lie apart worked out anew."""
        if "recipe" not in self._fitted:  # format 2 kept no rows to judge by
            return edited
        recipe, layout = self._fitted["recipe"], self._layout()
        with plain_arithmetic(layout.rows.device):
            pairs = zip(self._members, edited, strict=True)
            return [editing.judged_again(before, after, recipe, layout) for before, after in pairs]

    def _with_clusters(self, members: list[Clusters], **changes: object) -> Self:
        """A new model with these clusters, and with any options changed."""
        model = type(self)(**{**self._options(), **changes})
        fit = self._fitted
        stored = state.store_clusters(members, members[0].mixture.model)
        first_free = [max(self._first_free(one.member), len(one.cut.weights)) for one in members]
        model._write({**fit, **stored, "first_free": first_free, "changes": [[] for _ in members]})
        return model

    def _member_state(self, member: int) -> ClusteringFit:
        fit = self._fitted
        clusters = self._members[member]
        mixture = clusters.mixture.model[member]
        n_components = int(FittedMixture(mixture).weights.shape[1])
        cut = clusters.cut
        cut = cut.replace(
            groups=cut.groups[:n_components],
            aside=cut.aside[:n_components],
            weights=cut.weights[: max(clusters.numbers) + 1],
        )
        alone = dataclasses.replace(clusters, cut=cut)
        result: ClusteringFit = {**fit, **state.store_clusters([alone], mixture)}
        result["outliers"] = fit["outliers"][member, None]
        result["first_free"] = [self._first_free(member)]
        result["changes"] = [fit["changes"][member]] if "changes" in fit else [[]]
        if "typical" in fit:
            result["typical"] = fit["typical"][member, None]
        result.pop("reservoir", None)
        return result

    def _member_options(self, member: int) -> Options:
        count = self.fixed_n_clusters
        count = int(count.flatten()[member]) if isinstance(count, Tensor) else count
        user_mixture = self._given_mixture()
        user_mixture = (
            user_mixture[member]
            if user_mixture is not None and Handle(user_mixture).is_fitted
            else user_mixture
        )
        return {**self._options(), "n_clusters": count, "mixture": user_mixture}

    def _each(self, values: list[T]) -> T | list[T]:
        return values if self._fitted["batch"] else values[0]

    # Answers for rows.

    def _answer(self, x: UserRows, answer: Callable[[Clusters, Tensor], Tensor]) -> Tensor:
        """The ``answer`` (N, ...) of each data set's clusters for its rows, as (*batch, N, ...)."""
        if (parts := sources.parts_of(x)) is not None:
            answers = [self._answer(part, answer) for part in parts]
            return torch.cat(answers, len(self._fitted["batch"]))
        if ragged.is_ragged(x):
            each = ragged.answer_each(
                x, self._mixture.rows, lambda rows: self._answer(rows, answer)
            )
            return cast(Tensor, each)  # a list in, a list out

        def in_blocks(clusters: Clusters, rows: Tensor) -> Tensor:
            return torch.cat([answer(clusters, block) for block in rows.split(BLOCK_ROWS)])

        x = self._checked_rows(x)
        if len(self._members) == 1:
            flat = in_blocks(self._members[0], x.reshape(-1, x.shape[-1]))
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
        owners = torch.arange(len(members), device="cpu").view(self._fitted["batch"]).expand(batch)
        rows = x.expand(batch + x.shape[-2:]).reshape(math.prod(batch), *x.shape[-2:])
        pairs = zip(owners.flatten().tolist(), rows, strict=True)
        stacked = torch.stack([answer(members[owner], member_rows) for owner, member_rows in pairs])
        return stacked.reshape(batch + stacked.shape[1:])

    def _checked_rows(self, x: UserRows) -> Tensor:
        x = self._mixture.rows(x)
        self._inspect(x)
        return x

    def _density(self) -> Mixture:
        return self._mixture.density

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
        return self._mixture.projection is not None and self._fitted["n_features"] >= WIDE

    @property
    def _has_rules(self) -> bool:
        """Whether single columns mean enough for rules to be written on them."""
        return not (
            self._takes_sparse() or (self._has_vectors and description.are_nameless(self._names))
        )

    @property
    def _names(self) -> list[str]:
        return self.columns or [f"x{index}" for index in range(self._fitted["n_features"])]

    def _description(self, clusters: Clusters) -> Description:
        return description.describe(clusters, self._names, self._fitted.get("kinds"))

    def _shown_description(self, clusters: Clusters) -> Description:
        """Without reasons that would name the nameless features of an embedding."""
        described = self._description(clusters)
        if self._has_vectors and description.are_nameless(self._names):
            return described._replace(reasons=[[] for _ in described.numbers], idle=[])
        return described

    def _final_scalars(self) -> dict[str, float]:
        count = sum(clusters.count for clusters in self._members) / len(self._members)
        return {
            "clusters/number": count,
            "clusters/outliers": float(self._fitted["outliers"].mean()),
        }

    def _headline(self) -> str:
        fit = self._fitted
        mixture = self._mixture.model
        components = wording.count_of(int((self._mixture.weights > 0).sum(-1).max()), "component")
        form = (
            getattr(mixture, "covariance", None)
            if getattr(mixture, "prior", None) is None
            else None
        )
        has_numbers = "number" in (fit.get("kinds") or ["number"]) and not self._takes_sparse()
        covariances = f", {form} covariances" if form and has_numbers else ""
        return (
            f"{self._size()}; {fit['metric']} metric; {type(mixture).__name__} with "
            f"{components}{covariances}"
        )

    def _table(self, member: int) -> str:
        clusters = self._members[member]
        fit = self._fitted
        lines = [
            f"{wording.count_of(clusters.count, 'cluster')}; {float(fit['outliers'][member]):.1%} "
            "of "
            "the rows are outliers",
            text.verdict_sentence(clusters),
            *text.listing(
                self._shown_description(clusters), self._class_names, not self._has_vectors
            ),
        ]
        if others := clusters.alternatives:
            lines.append(f"Other numbers of clusters worth a look: {', '.join(map(str, others))}")
        if changes := self._changes(member):
            lines.append(f"Since the previous fit: {'; '.join(map(str, changes))}")
        return "\n".join(lines)

    def _changes(self, member: int) -> list[Change]:
        fit = self._fitted
        return [Change(*change) for change in fit["changes"][member]] if "changes" in fit else []

    def _projector_labels(self, rows: Tensor) -> Tensor | None:
        is_dense = rows.shape[-1] == self._fitted["n_features"]
        is_shown = self._has_vectors and is_dense and not self._fitted["batch"]
        return self._members[0].labels(rows) if is_shown else None

    def _figure(self, x: Tensor) -> Figure:
        x = x[~x.isnan().all(-1)]
        clusters = self._members[0]
        is_plain = x.shape[-1] <= 2 and not self._fitted.get("kinds") and not self._takes_sparse()
        points = x if is_plain else clusters.coordinates(x)
        is_outlier = clusters.outlier_probability(x) > 0.5
        return figures.rows(
            points, clusters.labels(x), is_outlier, self.columns if is_plain else None, is_plain
        )
