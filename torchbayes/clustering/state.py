"""The fitted state of a ``Clustering``, and its translation to and from ``Clusters``."""

from __future__ import annotations

import dataclasses
from typing import TypedDict, cast

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.clusters import Clusters, KnownRows, OutlierScore, Stage, Synopsis
from torchbayes.clustering.doubt.reference import Reference
from torchbayes.clustering.explain.profiles import Profile
from torchbayes.clustering.mixture.tree import Cut, Tree
from torchbayes.clustering.prepare.recipe import Recipe
from torchbayes.clustering.prepare.reservoir import Reservoir
from torchbayes.core.aliases import Saved
from torchbayes.families.user_likelihood import Likelihood
from torchbayes.inference.algorithm import Fit
from torchbayes.models import NonConjugateDPMixture
from torchbayes.models.bases.mixture import FittedMixture, MixtureModel
from torchbayes.models.bases.model import ModelValues, from_values, values_to_save


class StoredStage(TypedDict):
    mixture: ModelValues
    cut: Cut
    successors: Tensor


class ClusteringFit(Fit, total=False):
    """The lists have an entry for each data set. The keys are saved."""

    mixture: ModelValues
    metric: str
    trees: list[Tree]
    profiles: list[Profile | None]
    chosen: Cut
    #: (B,), the share of the rows that are outliers.
    outliers: Tensor
    #: For a stream.
    reservoir: Reservoir
    outlier_scores: list[OutlierScore | None]
    recipe: Recipe
    references: list[Reference | None]
    #: In a saved state they take the place of the references.
    synopses: list[Synopsis | None]
    known: list[KnownRows | None]
    stages: list[StoredStage]
    #: The first number that no cluster has ever had.
    first_free: list[int]
    changes: list[list[Saved]]
    #: The names of the known classes, by number, if the command line was given any.
    class_names: list[str]
    #: Whether the rows came as a data frame whose columns are named 0, 1, 2 and so on.
    is_numbered: bool


def restore_mixture(
    values: ModelValues, fit: ClusteringFit, likelihood: Likelihood | None = None
) -> MixtureModel:
    """No state holds code, so a user's ``likelihood`` is put back."""
    mixture = cast(MixtureModel, from_values(values, fit["history"]))
    if isinstance(mixture, NonConjugateDPMixture):
        mixture.likelihood = likelihood
    return mixture


def read_clusters(fit: ClusteringFit, likelihood: Likelihood | None) -> list[Clusters]:
    mixture = FittedMixture(restore_mixture(fit["mixture"], fit, likelihood))
    stages = tuple(
        Stage(
            FittedMixture(restore_mixture(stage["mixture"], fit, likelihood)),
            stage["cut"],
            stage["successors"],
        )
        for stage in fit["stages"]
    )
    return [
        Clusters(
            mixture=mixture,
            member=member,
            cut=fit["chosen"][member],
            tree=tree,
            cosine=fit["metric"] == "cosine",
            profile=fit["profiles"][member],
            reference=fit["references"][member],
            synopsis=fit["synopses"][member],
            outlier_score=fit["outlier_scores"][member],
            known=fit["known"][member],
            stages=stages,
        )
        for member, tree in enumerate(fit["trees"])
    ]


def store_clusters(members: list[Clusters], mixture: MixtureModel) -> ClusteringFit:
    """The state of data sets whose components are all in the ``mixture``."""
    chosen = Cut.stacked([clusters.cut for clusters in members])
    width = chosen.groups.shape[1]
    return {
        "mixture": mixture.as_values(),
        "trees": [
            clusters.tree.replace(weights=_padded(clusters.tree.weights, width))
            for clusters in members
        ],
        "profiles": [
            clusters.profile and _widened(clusters.profile, width) for clusters in members
        ],
        "chosen": chosen,
        "references": [clusters.reference for clusters in members],
        "synopses": [clusters.synopsis for clusters in members],
        "outlier_scores": [clusters.outlier_score for clusters in members],
        "known": [clusters.known for clusters in members],
        "stages": [
            {
                "mixture": stage.mixture.model.as_values(),
                "cut": stage.cut,
                "successors": stage.successors,
            }
            for stage in members[0].stages
        ],
    }


def without_rows(fit: ClusteringFit, synopses: list[Synopsis | None]) -> ClusteringFit:
    stages: list[StoredStage] = [
        {**stage, "mixture": values_to_save(stage["mixture"])} for stage in fit["stages"]
    ]
    result: ClusteringFit = {
        **fit,
        "mixture": values_to_save(fit["mixture"]),
        "stages": stages,
        "references": [None for _ in synopses],
        "synopses": synopses,
    }
    result.pop("reservoir", None)
    return result


def of_member(fit: ClusteringFit, clusters: Clusters) -> ClusteringFit:
    """The state of the one data set that has these ``clusters``."""
    member, cut = clusters.member, clusters.cut
    mixture = clusters.mixture.model[tuple(map(int, np.unravel_index(member, fit["batch"])))]
    n_components = mixture.weights.shape[-1]
    cut = cut.replace(
        groups=cut.groups[:n_components],
        aside=cut.aside[:n_components],
        weights=cut.weights[: max(clusters.numbers) + 1],
    )
    result: ClusteringFit = {
        **fit,
        **store_clusters([dataclasses.replace(clusters, cut=cut)], mixture),
        "outliers": fit["outliers"][member, None],
        "converged": fit["converged"][member, None],
        "calibration": fit["calibration"] and fit["calibration"][member, None],
        "first_free": [fit["first_free"][member]],
        "changes": [fit["changes"][member]],
    }
    result.pop("reservoir", None)
    return result


def _padded(values: Tensor, width: int, dim: int = -1) -> Tensor:
    moved = values.movedim(dim, -1)
    return torch.nn.functional.pad(moved, (0, width - moved.shape[-1])).movedim(-1, dim)


def _widened(profile: Profile, width: int) -> Profile:
    return profile.replace(
        sums=_padded(profile.sums, width, 1),
        overlap=_padded(_padded(profile.overlap, width), width, 0),
        counts=_padded(profile.counts, width),
    )
