"""The step that every mixture shares: give rows to components, and add up their statistics."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.backend.assignment import Assignment
from torchbayes.backend.launchers import launch_assign, launch_incomplete
from torchbayes.backend.launchers.launch_assign import fusable, fused
from torchbayes.backend.reference import assign as reference
from torchbayes.core import draws
from torchbayes.core.special import student_constant
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics, Summary
from torchbayes.families.gaussian.densities import Elliptical, Normals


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
    if keys is not None:
        keys = keys + rows.offset if rows.offset else keys
        generator = draws.fork(generator, rows.offset) if rows.missing else generator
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
        drawing = None if keys is None else reference.Drawing(keys, preset, generator, scored)
        result = reference.assign(rows, components, log_weights, family, mask, drawing)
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
    members = len(labels)
    normal = type(family.empty((0, 0))) is Statistics
    if normal and backend.usable(near):
        blank = Statistics.zeros((members, width), near.shape[-1], family.diagonal, near)
        components = Normals(near.double().expand_as(blank.mean), blank.scatter, blank.count)
        keys = labels.new_zeros(members, dtype=torch.int64)
        return assign(rows, components, blank.count, family, keys=keys, preset=labels).statistics
    statistics, dim = None, rows.shape[-1]
    cells = members * (width * dim if normal and not family.diagonal else width + dim)
    for part, x, weights in rows.chunks(cells):
        addition = family.summarise(x, reference.one_hot(labels[:, part], width, weights, x.dtype))
        statistics = addition if statistics is None else statistics.merge(addition)
    return rows.reduce(family.empty((members, width)) if statistics is None else statistics)


def best_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    """Each row's (S, N) highest log weight plus log density, for contiguous rows (S, N, D)."""
    rows = Rows.of(x, None, missing)
    best = log_weights.new_empty(x.shape[:2])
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


def student_pass(
    rows: Rows, components: Elliptical, log_weights: Tensor, df: Tensor
) -> Assignment | None:
    """A kernel's E-step for Student-t components, or None where there is no kernel.

    The log-likelihood takes the entropy's place.
    """
    if not fusable(rows, components):
        return None
    normalisers = student_constant(df, components.loc.shape[-1])
    return fused(rows, components, log_weights + normalisers, df=df)
