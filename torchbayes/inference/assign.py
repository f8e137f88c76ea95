"""The step that every mixture shares: give rows to components, and add up their statistics."""

from __future__ import annotations

import functools
import math

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.backend import launch_assign, launch_incomplete
from torchbayes.backend.launch_assign import Assignment, fusable, fused
from torchbayes.core import constants, draws
from torchbayes.data.rows import Rows, chunk_cells
from torchbayes.families import Components, Family, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.gaussian.tally import tally_for
from torchbayes.families.student import LatentPrecisions
from torchbayes.inference.student import variational as student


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
    scored: bool = False,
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
        scored: whether the entropy is wanted of drawn labels too.
    """
    if isinstance(components, LatentPrecisions) and keys is None:
        return student.assign(rows, components, log_weights)
    if keys is not None:
        keys = keys + rows.offset if rows.offset else keys
        generator = draws.forked(generator, rows.offset) if rows.missing else generator
    if isinstance(components, Normals) and fusable(rows, components):
        labels = _blank(rows, keys) if preset is None else preset.int().clone()
        result = fused(rows, components, log_weights, keys, mask, labels, preset is not None)
    elif (
        isinstance(components, Normals)
        and mask is None
        and preset is None
        and launch_incomplete.fusable(rows, components)
    ):
        labels = _blank(rows, keys)
        result = launch_incomplete.fused(rows, components, log_weights, keys, labels)
    else:
        result = _tensor(
            rows, components, log_weights, family, keys, mask, preset, generator, scored
        )
    return result._replace(
        statistics=rows.reduce(result.statistics), entropy=rows.total(result.entropy)
    )


def _blank(rows: Rows, keys: Tensor | None) -> Tensor | None:
    return None if keys is None else keys.new_empty((len(keys), rows.shape[1]), dtype=torch.int32)


def label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary:
    """Statistics (S, width) of complete rows under ``labels`` (S, N).

    Sums are taken about the rows ``near`` (S, 1 or width, D), where that saves digits.
    """
    members, normal = len(labels), type(family.empty((0, 0))) is Statistics
    if normal and backend.usable(near):
        blank = Statistics.zeros((members, width), near.shape[-1], family.diagonal, near)
        components = Normals(near.double().expand_as(blank.mean), blank.scatter, blank.count)
        keys = labels.new_zeros(members, dtype=torch.int64)
        return assign(rows, components, blank.count, family, keys=keys, preset=labels).statistics
    statistics, dim = None, rows.shape[-1]
    cells = members * (width * dim if normal and not family.diagonal else width + dim)
    for part, x, weights in rows.chunks(cells):
        addition = family.summarise(x, _one_hot(labels[:, part], width, weights, x.dtype))
        statistics = addition if statistics is None else statistics.merge(addition)
    return rows.reduce(family.empty((members, width)) if statistics is None else statistics)


def _one_hot(labels: Tensor, width: int, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Weighted responsibilities (S, width, N) of ``labels`` (S, N)."""
    chosen = (labels.unsqueeze(1) == constants.slots(width, labels)[:, None]).to(dtype)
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
    preset: Tensor | None,
    generator: Generator | None,
    scored: bool,
) -> Assignment:
    (members, width), tally = log_weights.shape, None
    cells = components.work_cells(log_weights.shape, rows.shape[-1], rows.missing)
    if isinstance(components, Normals) and not rows.missing:
        tally = tally_for(components, rows.dtype, rows.shape, chunk_cells(rows.device))
        cells, log_weights = tally.cells, log_weights + components.offset
    statistics, labels, completed, entropies = None, [], [], []
    log_weights = log_weights.to(log_weights.dtype if tally is None else rows.dtype)[..., None]
    for part, x, weights in rows.chunks(cells):
        weights = weights if mask is None else mask[:, part]
        seen = components.observe(x) if rows.missing else None
        if tally is not None:
            scores = torch.add(log_weights, tally.distances(x), alpha=-0.5)
        else:
            scores = components.log_prob(x) if seen is None else seen.log_prob
            scores = scores.add_(log_weights.to(scores.dtype))
        if keys is None:
            shares, surprise = _shared(scores, weights)
            entropies.append(surprise)
            if seen is not None:
                entropies.append((shares * seen.entropy()).sum((1, 2)))
        else:
            uniforms = draws.row_uniforms(keys, part.start, x.shape[1]).to(scores.dtype)
            drawn = draws.categorical(scores, uniforms, 1)
            if preset is not None:
                drawn = torch.where(preset[:, part] < 0, drawn, preset[:, part])
            if scored:
                surprise = -scores.log_softmax(1).gather(1, drawn.unsqueeze(1)).squeeze(1)
                surprise = surprise if weights is None else surprise * weights
                entropies.append(surprise.sum(-1, dtype=torch.float64))
            if seen is not None:
                x, seen = seen.impute(drawn, generator), None
                completed.append(x)
            labels.append(drawn if weights is None else drawn.masked_fill(weights == 0, -1))
            shares = _one_hot(drawn, width, weights, x.dtype)
        if tally is not None:
            tally.add(shares)
        else:
            addition = family.summarise(x, shares) if seen is None else seen.summarise(shares)
            statistics = addition if statistics is None else statistics.merge(addition)
    if tally is not None and rows.shape[1]:
        statistics = tally.statistics()
    none = constants.number(0, log_weights).expand(members)
    return Assignment(
        family.empty((members, width)) if statistics is None else statistics,
        functools.reduce(torch.add, entropies) if entropies else none,
        None if keys is None else _joined(labels or [keys[:, None][:, :0]]).int(),
        _joined(completed) if completed else None,
    )


def _shared(scores: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Weighted responsibilities (S, K, N) from ``scores``, and their entropy (S,)."""
    # Responsibilities below the rounding error are dropped: they would be slow denormals.
    cutoff = -17.0 if scores.dtype == torch.float32 else -37.0
    logs = scores.log_softmax(1).clamp_(min=cutoff - 1)
    shares = torch.threshold_(logs.exp(), math.exp(cutoff), 0.0)
    shares = shares if weights is None else shares.mul_(weights.to(shares.dtype).unsqueeze(1))
    terms = logs.mul_(shares) if shares.dtype == torch.float64 else logs.mul_(shares).sum(1, True)
    return shares, -terms.sum((1, 2), dtype=torch.float64)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
