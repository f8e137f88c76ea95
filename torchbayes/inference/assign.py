"""The step that every mixture shares: give rows to components, and add up their statistics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes import kernels
from torchbayes.core import draws
from torchbayes.families import Components, Statistics
from torchbayes.families.components import Elliptical, Normals, complete, condition
from torchbayes.families.statistics import EXPANSION_FEATURES
from torchbayes.inference.rows import Rows


class Assignment(NamedTuple):
    """The outcome of one pass.

    Attributes:
        statistics: (S, K), over all ranks.
        entropy: (S,) of the shares and missing cells; for labels, minus their log probability.
        labels: (S, N) when drawn; -1 for rows of weight 0.
        completed: (S, N, D) when labels and missing cells were drawn.
        tail_sums: (S, K, 4) when :func:`fused` is given degrees of freedom.
    """

    statistics: Statistics
    entropy: Tensor
    labels: Tensor | None = None
    completed: Tensor | None = None
    tail_sums: Tensor | None = None


def assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    diagonal: bool,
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
        diagonal: whether statistics keep the scatter's diagonal only.
        keys: (S,). If given, each row draws one label instead of being shared.
        mask: (S, N) weights by member, which replace the rows' own.
        preset: (S, N) labels that rows keep, or -1 where they are to be drawn.
        generator: for the missing cells, when labels are drawn.
    """
    labels = None
    if keys is not None:
        keys = keys + rows.offset
        shape = len(keys), rows.shape[1]
        labels = (
            keys.new_empty(shape, dtype=torch.int32) if preset is None else preset.int().clone()
        )
    if isinstance(components, Normals) and fusable(rows, components):
        result = fused(rows, components, log_weights, keys, mask, labels, preset is not None)
    else:
        result = _tensor(
            rows, components, log_weights, diagonal, keys, mask, labels, preset, generator
        )
    return result._replace(
        statistics=rows.reduce(result.statistics), entropy=rows.total(result.entropy)
    )


def label_statistics(rows: Rows, labels: Tensor, centres: Tensor, diagonal: bool) -> Statistics:
    """Statistics (S, K) of complete rows under ``labels`` (S, N), near ``centres`` (S, K, D)."""
    flat = torch.zeros_like(centres[..., 0])
    whiten = centres.new_zeros(centres.shape if diagonal else (*centres.shape, centres.shape[-1]))
    components = Normals(centres, whiten, flat)
    return assign(
        rows, components, flat, diagonal, keys=flat[:, 0].long(), preset=labels
    ).statistics


def best_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    """Each row's (S, N) highest log weight plus log density, for contiguous rows (S, N, D)."""
    rows, best = Rows.of(x, None, missing), log_weights.new_empty(x.shape[:2])
    if isinstance(components, Normals) and fusable(rows, components):
        fused(rows, components, log_weights, best=best)
        return best
    for part, chunk, _ in rows.chunks(work_cells(components, log_weights.shape, rows)):
        scores = condition(components, chunk)[0] if missing else components.log_prob(chunk)
        best[:, part] = (scores + log_weights[..., None]).amax(1)
    return best


def fusable(rows: Rows, components: Elliptical) -> bool:
    return not rows.missing and kernels.usable(components.loc)


def work_cells(components: Components, shape: torch.Size, rows: Rows) -> int:
    """Temporary cells that scoring one row against components of this batch shape takes."""
    dim = rows.shape[-1]
    if rows.missing:
        return shape.numel() * dim * max(dim // 4, 1)
    if isinstance(components, Normals) and components.diagonal and dim > EXPANSION_FEATURES:
        return shape[0] * (shape[1] + dim)
    return shape.numel() * dim


def _tensor(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    diagonal: bool,
    keys: Tensor | None,
    mask: Tensor | None,
    labels: Tensor | None,
    preset: Tensor | None,
    generator: Generator | None,
) -> Assignment:
    members, width = log_weights.shape
    statistics = Statistics.zeros((members, width), rows.shape[-1], diagonal, log_weights)
    entropy, completed = log_weights.new_zeros(members), []
    slots = torch.arange(width, device=rows.device)[:, None]
    if rows.missing and keys is not None:
        generator = draws.forked(generator, rows.offset)
    for part, x, weights in rows.chunks(work_cells(components, log_weights.shape, rows)):
        weights = weights if mask is None else mask[:, part]
        scores, given = condition(components, x) if rows.missing else (components.log_prob(x), None)
        scores = scores.add_(log_weights.to(scores.dtype)[..., None])
        scores = scores.sub_(scores.amax(1, keepdim=True))
        # Shares below the rounding error are dropped: they would be slow denormal numbers.
        cutoff = -17.0 if scores.dtype == torch.float32 else -37.0
        floored = scores.clamp(min=cutoff - 1)
        shares = torch.threshold_(floored.exp(), float(np.exp(cutoff)), 0.0)
        mass = shares.sum(1)
        scale = 1 if weights is None else weights.to(scores.dtype)
        if keys is None or labels is None:
            surprise = mass.log() - floored.mul_(shares).sum(1) / mass
            shares = shares.mul_((scale / mass).unsqueeze(1))
            if given is None:
                addition = Statistics.of(x, shares, diagonal)
            else:
                addition = given.statistics(shares)
                entropy = entropy + (shares * given.entropy()).sum((1, 2))
        else:
            target = draws.row_uniforms(keys, part.start, x.shape[1]).to(mass.dtype)
            below = shares.cumsum_(1)
            drawn = (below < (target * below[:, -1]).unsqueeze(1)).sum(1)
            if preset is not None:
                drawn = torch.where(labels[:, part] < 0, drawn, labels[:, part])
            surprise = mass.log() - scores.gather(1, drawn.unsqueeze(1)).squeeze(1)
            if given is not None:
                x = complete(components, given, drawn, generator)
                completed.append(x)
            if weights is not None:
                drawn = drawn.masked_fill(weights == 0, -1)
            labels[:, part] = drawn
            shares = (drawn.unsqueeze(1) == slots).to(x.dtype)
            shares = shares if weights is None else shares * weights.to(x.dtype).unsqueeze(1)
            addition = Statistics.of(x, shares, diagonal)
        statistics = addition if part.start == 0 else statistics.merge(addition)
        entropy = entropy + (surprise * scale).sum(-1, dtype=torch.float64)
    return Assignment(statistics, entropy, labels, torch.cat(completed, 1) if completed else None)


def fused(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    keys: Tensor | None = None,
    mask: Tensor | None = None,
    labels: Tensor | None = None,
    keep: bool = False,
    best: Tensor | None = None,
    df: Tensor | None = None,
) -> Assignment:
    """This rank's pass on the kernel. With ``df``, the log-likelihood takes the entropy's place."""
    from torchbayes.kernels import assign as kernel
    from torchbayes.kernels import runtime, scores, simd

    array, diagonal, student = runtime.array, components.diagonal, df is not None
    members, width, dim = components.loc.shape
    each, owners, nothing = np.arange(members), rows.owner_array(members), np.zeros((0, 0))
    whiten = array(components.whiten, rows.dtype).reshape(members, width, -1, dim)
    offset = array(components.offset) + array(log_weights)
    fixed = array(components.loc), whiten, offset, nothing if df is None else array(df)
    origins, padded = (
        array(log_weights).argmax(-1),
        dim if dim <= kernel.DENSE_FEATURES else -(-dim // 16) * 16,
    )
    statistics, totals = None, np.zeros((members, 1 + scores.TAIL_SUMS * width * student))
    for start, x, weights in rows.blocks():
        part = slice(start, start + x.shape[1])
        weights, weight_owners = (weights, owners) if mask is None else (mask[:, part], each)
        threads = runtime.thread_count(x.shape[1] * members * width * (whiten[0, 0].size + 24) / 2)
        parts = 1 if members % threads == 0 or members > 4 * threads else threads
        out = np.zeros((members, parts, width, 3 if diagonal else 2 + padded, padded))
        lanes = np.zeros((members, parts, totals.shape[1], simd.WIDE_BYTES // x.element_size()))
        drawn = nothing.astype(np.int32) if labels is None else array(labels[:, part])
        runtime.run(
            kernel.assign, members * parts, threads, array(x), owners,
            nothing.astype(whiten.dtype) if weights is None else array(weights, rows.dtype),
            weight_owners, *fixed, origins, diagonal,
            each[:0] if keys is None else array(keys) + start, drawn, keep,
            nothing if best is None else best.numpy(), out, lanes,
            scratch=lambda: kernel.scratch(width, dim, padded, whiten.dtype, student),
        )  # fmt: skip
        if labels is not None and not labels[:, part].is_contiguous():
            labels[:, part] = torch.from_numpy(drawn)
        totals += lanes.sum((1, 3))
        for piece in out.swapaxes(0, 1):
            scatter = piece[:, :, 2, :dim] if diagonal else piece[:, :, 2 : 2 + dim, :dim]
            fields = piece[:, :, 0, 0], piece[:, :, 1, :dim], scatter
            addition = Statistics(*(torch.from_numpy(field.copy()) for field in fields))
            statistics = addition if statistics is None else statistics.merge(addition)
    if statistics is None:
        statistics = Statistics.zeros((members, width), dim, diagonal, log_weights)
    tail_sums = torch.from_numpy(totals[:, 1:]).unflatten(1, (width, -1)) if student else None
    return Assignment(statistics, torch.from_numpy(totals[:, 0]), labels, None, tail_sums)
