"""Sums over the rows of each component, from which any cut can be described."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchbayes.clustering.mixture.tree import Cut
from torchbayes.clustering.prepare.encoding import layout
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import CHUNK_CELLS, LEAST_ROWS
from torchbayes.core import repeatable
from torchbayes.core.records import Record
from torchbayes.core.special import lower_median
from torchbayes.data import sparse
from torchbayes.data.frames import Kinds
from torchbayes.data.prepared import Data
from torchbayes.data.rows import spans


class Labeller(Protocol):
    cut: Cut

    def scores(self, x: Tensor) -> Tensor: ...

    def components(self, x: Tensor, scores: Tensor) -> Tensor: ...


@dataclass(eq=False)
class Profile(Record):
    """A number is one of V variables, and a category has one for each level.

    Attributes:
        origin: (V,), a value amid each variable's.
        sums: (3, K, V): the weight of the observed cells, their sum, and their squares.
        overlap: (K, K), the rows of the sample that components share.
        total: the weight of all the rows.
        counts: (K,), the weight of the rows in each component.
    """

    origin: Tensor
    sums: Tensor
    overlap: Tensor
    total: Tensor
    counts: Tensor


def measure(clusters: Labeller, sample: Sample, scores: Tensor, data: Data, member: int) -> Profile:
    """The profile of all the rows of one data set, on every rank. ``scores`` are the sample's."""
    blocks: Iterable[tuple[Tensor, Tensor]] = [(sample.x, sample.weights)]
    if not sample.is_whole:
        blocks = (
            (x[member], torch.ones_like(x[0, :, 0]) if weights is None else weights[member])
            for _, x, weights in data.rows.blocks()
        )
    profile = _sum_up(clusters, sample, scores, blocks, data.n_features, data.kinds)
    if sample.is_whole:
        return profile
    return profile.replace(
        sums=data.rows.total(profile.sums), counts=data.rows.total(profile.counts)
    )


def of_sample(clusters: Labeller, sample: Sample, dim: int, kinds: Kinds | None) -> Profile:
    """The profile as the sample estimates it, which is exact if the sample is whole."""
    return _sum_up(
        clusters, sample, clusters.scores(sample.x), [(sample.x, sample.weights)], dim, kinds
    )


def variables(x: Tensor, dim: int, kinds: Kinds | None) -> Tensor:
    """Rows (n, ...) as variables (n, V), with NaN where a cell is missing."""
    x = (x if x.shape[-1] == dim else sparse.dense(x, dim)).double()
    if kinds is None:
        return x
    column, level = (x.new_tensor(values) for values in zip(*layout(dim, kinds), strict=True))
    cells = x[:, column.long()]
    return torch.where((level < 0) | cells.isnan(), cells, (cells == level).double())


def _hosts(clusters: Labeller, sample: Sample, scores: Tensor) -> Tensor:
    """Where each component's sums go (K,): to its cluster's largest, if they would show a row."""
    sizes = torch.bincount(clusters.components(sample.x, scores), minlength=len(scores))
    groups = clusters.cut.groups.to(sizes.device)
    largest = ((groups[:, None] == groups) * (sizes + 1)).argmax(1)
    is_hosted = (sizes < LEAST_ROWS) & (sizes[largest] > 0)
    return torch.where(is_hosted, largest, torch.arange(len(sizes), device=sizes.device))


def _sum_up(
    clusters: Labeller,
    sample: Sample,
    sample_scores: Tensor,
    blocks: Iterable[tuple[Tensor, Tensor]],
    dim: int,
    kinds: Kinds | None,
) -> Profile:
    shares = sample_scores.softmax(0).double()
    overlap = (shares * sample.weights) @ shares.mT
    origin = lower_median(variables(sample.x[:256], dim, kinds), 0)[0].nan_to_num(0.0)
    sums = origin.new_zeros(3, len(overlap), len(origin))
    counts = origin.new_zeros(len(overlap))
    hosts = _hosts(clusters, sample, sample_scores)
    for x, weights in blocks:
        for part in spans(len(x), CHUNK_CELLS // max(len(origin), len(overlap))):
            scores = sample_scores[:, part] if x is sample.x else clusters.scores(x[part])
            components = hosts[clusters.components(x[part], scores)]
            mass = weights[part].double()
            members = origin.new_zeros(len(counts), len(mass)).scatter(
                0, components[None], mass[None]
            )
            values = variables(x[part], dim, kinds) - origin
            counts += members.sum(1)
            if values.isnan().any():
                sums[0] += members @ (~values.isnan()).double()
                values = values.nan_to_num(0.0)
            else:
                sums[0] += members.sum(1, keepdim=True)
            weighted = values if bool((mass == 1).all()) else values * mass[:, None]
            sums[1] = repeatable.index_add(sums[1], 0, components, weighted)
            sums[2] = repeatable.index_add(sums[2], 0, components, weighted * values)
    return Profile(origin, sums, overlap, sample.weights.sum(), counts)
