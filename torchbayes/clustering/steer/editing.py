"""Changing fitted clusters by hand: another cut of the tree, a merge, or a split."""

from __future__ import annotations

import dataclasses
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.clusters import Clusters, Stage, Synopsis
from torchbayes.clustering.doubt import separation
from torchbayes.clustering.explain import profiles
from torchbayes.clustering.explain.profiles import Profile
from torchbayes.clustering.mixture import assembly, components, hierarchy
from torchbayes.clustering.mixture.assembly import Space
from torchbayes.clustering.mixture.tree import Cut, Tree
from torchbayes.clustering.partition import labelings
from torchbayes.clustering.partition.finding import Finding, Task, find_partitions
from torchbayes.clustering.partition.geometry import Constraints
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.prepare.recipe import Recipe
from torchbayes.clustering.sizes import LEAST_ROWS
from torchbayes.core.records import concatenate
from torchbayes.data.prepared import Data
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.models import SVDPMixture
from torchbayes.models.bases.mixture import FittedMixture

#: Unless told how many, a split makes up to this many parts.
MOST_PARTS = 8


def recut(clusters: Clusters, count: int, layout: Data) -> Clusters:
    """The tree's cut into ``count`` clusters. Each resample is read at its level most like it."""
    if count > len(clusters.tree.scores):
        raise ValueError(assembly.too_many(count, len(clusters.tree.scores)))
    cut = clusters.tree.cut(count)
    if len(clusters.cut.groups) > len(cut.groups):
        cut = Cut.stacked([cut, clusters.cut])[0]
    result = dataclasses.replace(
        clusters, cut=cut, known=None, stages=(), synopsis=_edited(clusters)
    )
    if (reference := result.reference) is None:
        return result
    labels = result.labels(reference.sample.x)
    refits = reference.refits.cpu().numpy().copy()
    for levels in refits:
        agreement = labelings.agreements([labels.cpu().numpy()], list(levels.astype(np.int64)))
        levels[:] = np.roll(levels, -agreement.argmax(), 0)
    reference = reference.replace(labels=labels, refits=torch.from_numpy(refits).to(labels.device))
    profile = result.profile
    if reference.sample.is_whole and profile is not None:
        profile = profiles.of_sample(
            result, reference.sample, layout.n_features, layout.kinds
        ).replace(total=profile.total)
    return dataclasses.replace(result, reference=reference, profile=profile)


def merge(clusters: Clusters, numbers: list[int]) -> Clusters:
    """One cluster, under the lowest of these ``numbers``, in place of them all."""
    for number in numbers:
        _require_cluster(clusters, number)
    if len(set(numbers)) < 2:
        raise ValueError("merge needs at least two different clusters.")
    old = clusters.cut
    device = clusters.cut.groups.device
    renumbering = np.arange(len(old.weights))
    renumbering[numbers] = min(numbers)
    renumbering[old.weights.cpu().numpy() == 0] = min(
        numbers
    )  # so that no unused number is left last
    cut = old.renumbered(renumbering, old.weights.cpu().numpy())
    table = torch.from_numpy(renumbering).to(device)
    successors = table[:, None] == torch.arange(len(cut.weights), device=device)
    known = clusters.known and clusters.known.replace(labels=table[clusters.known.labels])
    reference = clusters.reference
    if reference is not None:
        refits = reference.refits.cpu().numpy().copy()
        labels = reference.labels.cpu().numpy()
        for refit in refits[:, 0]:  # its clusters that stand for the merged ones are merged too
            is_merged = np.isin(labelings.majority(refit.astype(np.int64), labels), numbers)
            refit[is_merged[refit]] = is_merged.argmax()
        reference = reference.replace(
            labels=table[reference.labels], refits=torch.from_numpy(refits).to(device)
        )
    stages = (*clusters.stages, Stage(clusters.mixture, old, successors))
    return dataclasses.replace(
        clusters,
        cut=cut,
        known=known,
        reference=reference,
        synopsis=_edited(clusters),
        stages=stages,
    )


def split(
    clusters: Clusters,
    number: int,
    count: int | None,
    first_free: int,
    recipe: Recipe,
    layout: Data,
    seed: int,
) -> Clusters:
    """Cluster the rows of one cluster anew. Its largest part keeps its number."""
    _require_cluster(clusters, number)
    reference = clusters.require_reference("split")
    is_inside = reference.labels == number
    sample = reference.sample[is_inside]
    fewest, most = (2, MOST_PARTS) if count is None else (count, count)
    if len(sample.x) < fewest or fewest < 2:
        raise ValueError(
            f"Cluster {number} has {len(sample.x)} distinct row(s), and k must be from 2 to that."
        )
    points = Space.of(sample, recipe, layout).points
    constraints = Constraints(fewest, most, min(LEAST_ROWS, len(points.rows) // (2 * fewest)))
    unknown = np.full(len(points.rows), -1)
    task = Task(points, unknown, constraints, len(reference.refits), seed)
    finding = find_partitions([task], sample.x.device)[0].by_row(points)

    whole = Space.of(reference.sample, recipe, layout)._replace(
        projection=clusters.mixture.projection
    )
    mixture, parts, is_kept = _cover_parts(
        clusters, number, whole, finding, is_inside, recipe, layout
    )
    sizes = np.bincount(finding.labels, sample.weights.cpu().numpy())
    part_numbers = np.r_[number, first_free + np.arange(len(sizes) - 1)][
        np.argsort(np.argsort(-sizes, kind="stable"))
    ]
    old, device = clusters.cut, is_inside.device
    groups = torch.cat([old.groups[is_kept], torch.from_numpy(part_numbers[parts]).to(device)])
    is_aside = torch.cat([old.aside[is_kept], old.aside.new_zeros(len(parts))])
    weights = torch.nn.functional.pad(
        old.weights, (0, int(part_numbers.max()) + 1 - len(old.weights))
    )
    weights[part_numbers] = old.weights[number] * torch.from_numpy(sizes / sizes.sum()).to(weights)
    successors = torch.eye(len(old.weights), len(weights), dtype=torch.bool, device=device)
    successors[number, part_numbers] = True

    known = clusters.known and clusters.known[clusters.known.labels != number]
    result = dataclasses.replace(
        clusters,
        mixture=mixture,
        cut=Cut(groups, is_aside, weights),
        known=known if known is not None and len(known.labels) else None,
        stages=(*clusters.stages, Stage(clusters.mixture, old, successors)),
    )
    refits = reference.refits.clone()
    offsets = refits[:, 0].amax(1, keepdim=True) + 1 if len(refits) else 0
    refits[:, 0, is_inside] = offsets + torch.from_numpy(finding.refits[:, 0]).to(refits)
    reference = reference.replace(labels=result.labels(reference.sample.x), refits=refits)
    result = dataclasses.replace(result, reference=reference, tree=_tree(result, whole))
    return dataclasses.replace(result, profile=_profile(result, clusters, is_kept, layout))


def judged_again(before: Clusters, after: Clusters, recipe: Recipe, layout: Data) -> Clusters:
    """The clusters ``after`` an edit, which may lie apart where those ``before`` did not."""
    if before.reference is None or after.reference is None:
        return after
    reference = after.reference
    structure = separation.structure_after(
        reference.structure,
        before.reference.labels.cpu().numpy(),
        reference.labels.cpu().numpy(),
        Space.of(reference.sample, recipe, layout).points,
        reference.labels.device,
    )
    return dataclasses.replace(after, reference=reference.replace(structure=structure))


def _cover_parts(
    clusters: Clusters,
    number: int,
    whole: Space,
    finding: Finding,
    is_inside: Tensor,
    recipe: Recipe,
    layout: Data,
) -> tuple[FittedMixture, Array, Tensor]:
    """A mixture with new components for the parts, the part of each, and which old ones stay."""
    fit = cast(VariationalFit, clusters.mixture.model.fitted)
    if not isinstance(clusters.mixture.model, SVDPMixture):
        raise ValueError(
            "split makes new components, which only an SVDPMixture can take; use cut(k) instead."
        )
    reference = clusters.require_reference("split")
    inside = is_inside.cpu().numpy()
    weighted_rows = whole.weighted_rows(reference.sample)
    weighted_rows = components.WeightedRows(
        weighted_rows.x[is_inside],
        weighted_rows.weights[is_inside],
        weighted_rows.values[inside],
        np.ones_like(weighted_rows.is_informative),
    )
    no_noise = np.zeros(len(finding.labels), bool)
    fitted = components.fit_components(
        weighted_rows, fit["prior"], finding.labels, finding.labels, no_noise, False
    )
    cut = clusters.cut
    is_kept = (cut.groups >= 0) & ((cut.groups != number) | cut.aside)
    replaced = fit["statistics"].count[0, ~is_kept].sum() / fitted.statistics.count.sum()
    statistics = concatenate([fit["statistics"][:, is_kept], fitted.statistics.scaled(replaced)], 1)
    mixture = assembly.as_mixture(fit["prior"], statistics, recipe, whole.projection, layout)
    return FittedMixture(mixture), labelings.majority(fitted.assignments, finding.labels), is_kept


def _tree(clusters: Clusters, space: Space) -> Tree:
    x = clusters.require_reference("split").sample.x
    shares = clusters.scores(x).softmax(0).double().cpu().numpy() + 1e-12
    centres = shares @ space.values / shares.sum(1, keepdims=True)
    groups = clusters.cut.groups.cpu().numpy()
    is_noise = clusters.cut.aside.cpu().numpy()
    return hierarchy.build_tree(clusters.mixture.weights[0], centres, is_noise, [groups])


def _profile(after: Clusters, before: Clusters, is_kept: Tensor, layout: Data) -> Profile:
    """The other clusters keep their exact sums, and the parts share those of the one split."""
    old = before.profile
    assert old is not None
    new = profiles.of_sample(
        after, after.require_reference("split").sample, layout.n_features, layout.kinds
    )
    n_kept = int(is_kept.sum())
    factor = old.counts[~is_kept].sum() / new.counts[n_kept:].sum().clamp(min=1e-300)
    return new.replace(
        sums=torch.cat([old.sums[:, is_kept], factor * new.sums[:, n_kept:]], 1),
        counts=torch.cat([old.counts[is_kept], factor * new.counts[n_kept:]]),
        total=old.total,
    )


def _edited(clusters: Clusters) -> Synopsis | None:
    """Only the rows could tell the doubt and the rules of other clusters."""
    synopsis = clusters.synopsis
    return None if synopsis is None else Synopsis(synopsis.landmarks, synopsis.width)


def _require_cluster(clusters: Clusters, number: object) -> None:
    if isinstance(number, bool) or number not in clusters.numbers:
        raise ValueError(f"There is no cluster {number!r}; the clusters are {clusters.numbers}.")
