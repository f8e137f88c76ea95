"""The step that every mixture shares: give rows to components, and add up their statistics."""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.special import running_sum
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.student import LatentPrecisions
from torchbayes.inference.student import variational as student
from torchbayes.kernels import launch_assign, launch_incomplete
from torchbayes.kernels.launch_assign import Assignment, fusable, fused


def assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    *,
    keys: Tensor | None = None,
    mask: Tensor | None = None,
    preset: Tensor | None = None,
    generator: Generator | None = None,
) -> Assignment:
    """Share each row among components (S, K), in proportion to weight times density.

    Args:
        rows: the data of the S members.
        components: the densities.
        log_weights: (S, K); -inf leaves a slot out.
        family: it says what the statistics are.
        keys: (S,). If given, each row draws one label instead of being shared.
        mask: (S, N) weights by member, which replace the rows' own.
        preset: (S, N) labels that rows keep, or -1 where they are to be drawn.
        generator: for the missing cells, when labels are drawn.
    """
    if isinstance(components, LatentPrecisions) and keys is None:
        return student.assign(rows, components, log_weights)
    labels = None
    if keys is not None:
        keys = keys + rows.offset
        generator = draws.forked(generator, rows.offset) if rows.missing else generator
        shape = len(keys), rows.shape[1]
        labels = (
            keys.new_empty(shape, dtype=torch.int32) if preset is None else preset.int().clone()
        )
    if isinstance(components, Normals) and fusable(rows, components):
        result = fused(rows, components, log_weights, keys, mask, labels, preset is not None)
    elif (
        isinstance(components, Normals)
        and mask is None
        and preset is None
        and launch_incomplete.fusable(rows, components)
    ):
        result = launch_incomplete.fused(rows, components, log_weights, keys, labels, generator)
    else:
        result = _tensor(
            rows, components, log_weights, family, keys, mask, labels, preset, generator
        )
    return result._replace(
        statistics=rows.reduce(result.statistics), entropy=rows.total(result.entropy)
    )


def label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary:
    """Statistics (S, width) of complete rows under ``labels`` (S, N).

    Sums are taken about the rows ``near`` (S, 1 or width, D), where that saves digits.
    """
    statistics = family.empty((len(labels), width))
    if type(statistics) is Statistics:
        loc, flat = near.double().expand_as(statistics.mean), statistics.count
        components = Normals(loc, statistics.scatter, flat)
        keys = flat[:, 0].long()
        return assign(rows, components, flat, family, keys=keys, preset=labels).statistics
    for part, x, weights in rows.chunks(len(labels) * (width + rows.shape[-1])):
        chosen = _one_hot(labels[:, part], width, weights, x.dtype)
        statistics = statistics.merge(family.summarise(x, chosen))
    return rows.reduce(statistics)


def _one_hot(labels: Tensor, width: int, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Weighted responsibilities (S, width, N) of ``labels`` (S, N)."""
    chosen = (labels.unsqueeze(1) == torch.arange(width, device=labels.device)[:, None]).to(dtype)
    return chosen if weights is None else chosen * weights.to(dtype).unsqueeze(1)


def best_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    """Each row's (S, N) highest log weight plus log density, for contiguous rows (S, N, D)."""
    rows, best = Rows.of(x, None, missing), log_weights.new_empty(x.shape[:2])
    if isinstance(components, Normals) and fusable(rows, components):
        fused(rows, components, log_weights, best=best)
        return best
    if isinstance(components, Normals) and launch_incomplete.fusable(rows, components):
        launch_incomplete.fused(rows, components, log_weights, best=best)
        return best
    for part, chunk, _ in rows.chunks(
        components.work_cells(log_weights.shape, x.shape[-1], missing)
    ):
        best[:, part] = components.scores(chunk, log_weights, missing).amax(1)
    return best


def responsibilities(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor:
    """The responsibilities (S, K, N) of a small sample (S, N, D)."""
    rows = Rows.of(x.contiguous(), None, missing)
    if isinstance(components, Normals) and fusable(rows, components):
        return launch_assign.responsibilities(rows, components, log_weights)
    return components.scores(x, log_weights, missing).clamp(min=-1e30).softmax(1)


def _tensor(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    keys: Tensor | None,
    mask: Tensor | None,
    labels: Tensor | None,
    preset: Tensor | None,
    generator: Generator | None,
) -> Assignment:
    members, width = log_weights.shape
    statistics = family.empty((members, width)) if rows.shape[1] == 0 else None
    entropy, completed = log_weights.new_zeros(members), []
    cells = components.work_cells(log_weights.shape, rows.shape[-1], rows.missing)
    for part, x, weights in rows.chunks(cells):
        weights = weights if mask is None else mask[:, part]
        seen = components.observe(x) if rows.missing else None
        scores = components.log_prob(x) if seen is None else seen.log_prob
        scores = scores.add_(log_weights.to(scores.dtype)[..., None])
        scores = scores.sub_(scores.amax(1, keepdim=True))
        # Responsibilities below the rounding error are dropped: they would be slow denormals.
        cutoff = -17.0 if scores.dtype == torch.float32 else -37.0
        floored = scores.clamp(min=cutoff - 1)
        odds = torch.threshold_(floored.exp(), math.exp(cutoff), 0.0)
        mass = odds.sum(1)
        scale = 1 if weights is None else weights.to(scores.dtype)
        if keys is None or labels is None:
            surprise = mass.log() - floored.mul_(odds).sum(1) / mass
            responsibilities = odds.mul_((scale / mass).unsqueeze(1))
            if seen is None:
                addition = family.summarise(x, responsibilities)
            else:
                addition = seen.summarise(responsibilities)
                entropy = entropy + (responsibilities * seen.entropy()).sum((1, 2))
        else:
            target = draws.row_uniforms(keys, part.start, x.shape[1]).to(mass.dtype)
            below = running_sum(odds, 1)
            drawn = (below < (target * below[:, -1]).unsqueeze(1)).sum(1)
            if preset is not None:
                drawn = torch.where(labels[:, part] < 0, drawn, labels[:, part])
            surprise = mass.log() - scores.gather(1, drawn.unsqueeze(1)).squeeze(1)
            if seen is not None:
                x = seen.impute(drawn, generator)
                completed.append(x)
            if weights is not None:
                drawn = drawn.masked_fill(weights == 0, -1)
            labels[:, part] = drawn
            addition = family.summarise(x, _one_hot(drawn, width, weights, x.dtype))
        statistics = addition if statistics is None else statistics.merge(addition)
        entropy = entropy + (surprise * scale).sum(-1, dtype=torch.float64)
    assert statistics is not None
    return Assignment(statistics, entropy, labels, torch.cat(completed, 1) if completed else None)
