"""The fit of a ``Clustering``, as steps that the fit loop can drive."""

from __future__ import annotations

import copy
import dataclasses
from typing import NamedTuple, TypedDict, cast

import torch
from torch import Generator, Tensor

from torchbayes.clustering import options, state
from torchbayes.clustering.clusters import Clusters, KnownRows
from torchbayes.clustering.method import Request, find_clusters
from torchbayes.clustering.mixture import assembly
from torchbayes.clustering.prepare import rare_groups, sample
from torchbayes.clustering.prepare.recipe import Recipe, choose_recipe
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.state import ClusteringFit
from torchbayes.clustering.steer.continuity import Predecessor
from torchbayes.core import ranks
from torchbayes.core.records import concatenate
from torchbayes.data.copies import row_hashes
from torchbayes.data.prepared import Data
from torchbayes.data.projection import Projection
from torchbayes.data.rows import spans
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.models.bases.mixture import FittedMixture, MixtureModel

#: Data sets that are clustered together, which bounds the memory that their graphs take.
TOGETHER = 64


class ClusteringOptions(NamedTuple):
    """The options of a ``Clustering``."""

    n_clusters: options.Count
    min_cluster_size: float | None
    resamples: int
    mixture: MixtureModel | None
    metric: str


class Guidance(NamedTuple):
    """What one call of ``fit`` adds to those.

    ``marks`` (B, N) holds the known classes, and flags the rows that the sample must keep.
    """

    marks: Tensor | None = None
    predecessors: list[Predecessor] | None = None


class ClusteringState(TypedDict):
    #: The state of the user's mixture, while that is being fitted.
    mixture_state: object
    result: ClusteringFit | None


class FindClusters(Algorithm[ClusteringState]):
    """One step finds the clusters. Any steps before it fit the user's own mixture."""

    def __init__(self, data: Data, settings: ClusteringOptions, guidance: Guidance) -> None:
        super().__init__(data)
        self.settings = settings
        self.guidance = guidance
        subsample = sample.read_subsample(data.rows, guidance.marks, bool(data.words))
        if not (data.kinds or data.words):
            subsample = rare_groups.with_rare_groups(subsample, data.rows)
        self.samples = [sample.take_sample(subsample, member) for member in range(len(subsample.x))]
        self.recipe = self._choose_recipe()
        if self.recipe.metric == "cosine" or self.recipe.kind == "words":
            self.samples = [_with_direction(one) for one in self.samples]
        self.constraints = [
            options.constraints_for(
                settings.n_clusters, settings.min_cluster_size, one, data, member
            )
            for member, one in enumerate(self.samples)
        ]
        self.mixture = settings.mixture
        self.projection: Projection | None = None
        self.inner: Algorithm | None = None
        if self.mixture is not None and not self.mixture.is_fitted:
            self.mixture = copy.deepcopy(self.mixture)
            self.inner = self.mixture.algorithm(self._data_for_mixture())
        self.length = 1 if self.inner is None else self.inner.length
        self.resumable = self.inner is None or self.inner.resumable

    def advice(self) -> list[str]:
        return [] if self.inner is None else self.inner.advice()

    def can_continue(self, state: object) -> bool:
        return isinstance(state, dict) and "result" in state

    def holds_rows(self, state: ClusteringState) -> bool:
        return state["result"] is not None

    def start(self, generator: Generator) -> ClusteringState:
        return {
            "mixture_state": None if self.inner is None else self.inner.start(generator),
            "result": None,
        }

    def step(
        self, state: ClusteringState, generator: Generator
    ) -> tuple[ClusteringState, Monitored]:
        mixture_state, monitored = None, Monitored()
        if self.inner is not None:
            mixture_state, monitored = self.inner.step(state["mixture_state"], generator)
            if not self.inner.done(mixture_state):
                return {"mixture_state": mixture_state, "result": None}, monitored
        result = self._cluster(mixture_state, generator)
        counts = self.data.shaped((result["chosen"].weights > 0).sum(-1))
        if self.mixture is None:
            monitored = {"bound": self.data.shaped(_hard_bound(result["mixture"]["fit"]))}
        if self.inner is None or "n_clusters" in monitored:
            monitored["n_clusters"] = counts.expand_as(monitored.get("n_clusters", counts))
        return {"mixture_state": None, "result": result}, monitored

    def done(self, state: ClusteringState) -> bool:
        return state["result"] is not None

    def finish(self, state: ClusteringState, generator: Generator) -> ClusteringFit:
        return state["result"] or self._cluster(state["mixture_state"], generator)

    def _choose_recipe(self) -> Recipe:
        user_mixture = self.settings.mixture
        metric = self.settings.metric
        if user_mixture is None:
            return choose_recipe(self.data, self.samples, metric)
        if user_mixture.is_fitted:
            projection = user_mixture.fitted["projection"]
            is_cosine = projection is not None and projection.cosine
            if metric == "cosine" and not is_cosine:
                raise ValueError(
                    'A fitted mixture keeps its metric; pass it unfitted for "cosine".'
                )
            metric = "cosine" if is_cosine else metric
        return choose_recipe(self.data, self.samples, "euclidean" if metric == "auto" else metric)

    def _data_for_mixture(self) -> Data:
        """The rows, at length 1 if the user asked for the cosine."""
        if self.recipe.metric != "cosine":
            return self.data
        dim = self.data.n_features
        width = assembly.PROJECTED_FEATURES
        self.projection = concatenate(
            [Projection.fit(one.x, dim, width, True) for one in self.samples]
        )
        rows = self.projection.rows(self.data.rows)
        return dataclasses.replace(self.data, rows=rows, columns=None, words=None, cache={})

    def _cluster(self, mixture_state: object, generator: Generator) -> ClusteringFit:
        notes: list[str] = []
        if self.inner is not None and self.mixture is not None:
            fit = self.inner.finish(mixture_state, generator)
            notes = fit.get("notes", [])
            whole: Fit = {"history": {}, **fit, "notes": notes, "seed": generator.initial_seed()}
            whole |= {"projection": self.projection, "calibration": None}
            self.mixture.adopt(whole, self.data)
        user_mixture = None if self.mixture is None else FittedMixture(self.mixture)
        predecessors = self.guidance.predecessors
        requests = [
            Request(
                member=member,
                constraints=self.constraints[member],
                resamples=self.settings.resamples,
                seed=generator.initial_seed(),
                given=user_mixture,
                known=self._known_rows(member),
                predecessor=None if predecessors is None else predecessors[member],
            )
            for member in range(len(self.samples))
        ]
        results = []
        for part in spans(len(requests), TOGETHER):
            results += find_clusters(self.data, self.samples[part], self.recipe, requests[part])
        members, changes, first_free = [], [], []
        for (clusters, changed), request in zip(results, requests, strict=True):
            members.append(clusters)
            changes.append(changed)
            taken = request.predecessor.first_free if request.predecessor else 0
            first_free.append(max(len(clusters.cut.weights), taken))
            notes = notes + _unmet_constraints(clusters, request)
        return {
            **state.store_clusters(members, self.mixture or self._joined_mixture(members)),
            "metric": self.recipe.metric,
            "recipe": self.recipe,
            "outliers": torch.stack([_outlier_share(clusters) for clusters in members]),
            "first_free": first_free,
            "changes": [[list(change) for change in changed] for changed in changes],
            "notes": list(dict.fromkeys(notes)),
        }

    def _known_rows(self, member: int) -> KnownRows | None:
        marks = self.guidance.marks
        rows = self.data.rows
        if marks is None or not (self.samples[member].classes >= 0).any():
            return None
        hashes = [marks.new_zeros(0)]
        labels = [marks.new_zeros(0)]
        for start, x, weights in rows.blocks():
            block_marks = marks[member, start : start + x.shape[1]]
            is_known = (
                (block_marks >= 0)
                if weights is None
                else (block_marks >= 0) & (weights[member] > 0)
            )
            hashes.append(row_hashes(x[member][is_known]))
            labels.append(block_marks[is_known])
        known = KnownRows(torch.cat(hashes), torch.cat(labels))
        known = known.map(lambda values: ranks.gather_rows(values, 0)) if rows.sharded else known
        return known[known.hashes.argsort(stable=True)]

    def _joined_mixture(self, members: list[Clusters]) -> MixtureModel:
        """One mixture with every data set's components."""
        fits = [cast(VariationalFit, one.mixture.model.fitted) for one in members]
        priors = [fit["prior"] for fit in fits]
        statistics = [fit["statistics"] for fit in fits]
        width = max(len(clusters.cut.groups) for clusters in members)
        projections = [projection for fit in fits if (projection := fit["projection"]) is not None]
        return assembly.as_mixture(
            concatenate(priors),
            concatenate([one.widened(width) for one in statistics]),
            self.recipe,
            concatenate(projections) if projections else None,
            self.data,
        )


def _hard_bound(fit: VariationalFit) -> Tensor:
    """A mixture's evidence bound (B,), when each row is wholly in one component."""
    statistics = fit["statistics"]
    return fit["prior"].log_marginal(statistics).sum(-1) + fit["process"].elbo_term(
        statistics.count
    )


def _with_direction(rows: Sample) -> Sample:
    """The sample without its row of zeros."""
    is_pointing = rows.x.any(-1)
    if not is_pointing.any():
        raise ValueError('Every row is zero, and so has no direction; use metric="euclidean".')
    if is_pointing.all():
        return rows
    kept = rows[is_pointing]
    return kept.replace(
        weights=kept.weights * (rows.weights.sum() / kept.weights.sum()), is_whole=False
    )


def _outlier_share(clusters: Clusters) -> Tensor:
    reference = clusters.require_reference("outliers")
    return reference.is_outlier.double() @ reference.sample.weights / reference.sample.weights.sum()


def _unmet_constraints(clusters: Clusters, request: Request) -> list[str]:
    if request.constraints.fewest <= clusters.count <= request.constraints.most:
        return []
    return [
        f"There are {clusters.count} clusters, outside the n_clusters asked for, since "
        "min_cluster_size or the known classes allow no other. Loosen one of them."
    ]
