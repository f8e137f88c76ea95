"""Packs the arguments of the fused pass over rows with missing cells."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.cpu.launch_assign import blank_labels, gather
from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.assignment import Assignment, Drawing
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.gaussian.statistics import EXPANSION_FEATURES

NOT_NARROW_NORMALS = Refusal("the kernel for missing cells needs normals that are full or narrow")


def assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    mask: Tensor | None,
    drawing: Drawing | None,
) -> Assignment | Refusal:
    if not (rows.missing and isinstance(components, Normals) and _can_be_full(components)):
        return NOT_NARROW_NORMALS
    if mask is not None or (drawing is not None and drawing.preset is not None):
        return Refusal("the kernel for missing cells takes no mask and no pinned labels")
    if drawing is None:
        return fused(rows, components, log_weights)
    return fused(rows, components, log_weights, drawing.keys, blank_labels(rows, drawing.keys))


def best_scores(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor | Refusal:
    if not (missing and isinstance(components, Normals) and _can_be_full(components)):
        return NOT_NARROW_NORMALS
    best = log_weights.new_empty(x.shape[:2])
    fused(Rows.of(x, None, missing), components, log_weights, best=best)
    return best


def _can_be_full(components: Normals) -> bool:
    """The kernel takes every covariance as full, which wide diagonal ones cannot afford."""
    return not components.diagonal or components.loc.shape[-1] <= EXPANSION_FEATURES


def fused(
    rows: Rows,
    components: Normals,
    log_weights: Tensor,
    keys: Tensor | None = None,
    labels: Tensor | None = None,
    best: Tensor | None = None,
) -> Assignment:
    """This rank's pass on the kernel; with ``best`` (S, N), that alone is filled."""
    from torchbayes.backend.cpu import incomplete as kernel
    from torchbayes.backend.cpu import runtime, simd
    from torchbayes.backend.cpu.sums import blank

    array = runtime.array
    members, width, dim = components.loc.shape
    whiten = torch.diag_embed(components.whiten) if components.diagonal else components.whiten
    span = simd.NARROW_BYTES // rows.dtype.itemsize
    padded = -(-dim // 8) * 8
    groups = -(-width // span)
    owners = rows.owner_array(members)
    nothing = np.zeros((0, 0))

    def in_lanes(value: Tensor) -> np.ndarray:
        """(S, K, ...) as (S, G, ..., L); the last component fills the spare lanes."""
        value = value[:, torch.arange(groups * span, device=value.device).clamp(max=width - 1)]
        return array(value.unflatten(1, (groups, span)).movedim(2, -1), rows.dtype)

    offset = in_lanes((components.offset + log_weights).clamp(min=kernel.UNUSED))
    offset.reshape(members, -1)[:, width:] = kernel.UNUSED
    centres = array(components.loc.to(rows.dtype), torch.float64)
    fixed = centres, in_lanes(components.loc), in_lanes(whiten.mT @ whiten), offset
    summed = None
    entropy = np.zeros(members)
    completed = []
    for start, x, weights in rows.blocks():
        work = x.shape[1] * members * width * (dim * dim + 50)
        threads = runtime.thread_count(work)
        parts = runtime.part_count(members, threads, work)
        out = blank((members, parts, width), padded, False)
        sums = np.zeros((members, parts))
        shape = (1, 1) if keys is None else (members, x.shape[1])
        drawn = np.full(shape, -1, np.int32)
        whole = np.zeros((*shape, dim))
        completed += [] if keys is None else [whole]
        row_weights = nothing if weights is None else array(weights, torch.float64)
        highest = nothing if best is None else best.numpy()
        runtime.run(
            kernel.assign,
            members * parts,
            threads,
            kernel.Block(array(x), owners, row_weights, owners),
            kernel.Densities(*fixed),
            owners[:0] if keys is None else array(keys) + start,
            kernel.Results(drawn, whole, highest, out, sums),
            scratch=lambda: kernel.scratch(groups, dim, padded, offset.dtype),
        )
        if labels is not None:
            labels[:, start : start + x.shape[1]] = torch.from_numpy(drawn)
        summed = gather(summed, out, dim, False)
        entropy = entropy + sums.sum(1)
    if summed is None:
        statistics = Statistics.zeros((members, width), dim, False, log_weights)
    else:
        statistics = Statistics(*map(torch.from_numpy, summed))
    if components.diagonal:
        statistics = statistics.replace(scatter=statistics.scatter.diagonal(0, -2, -1).clamp(min=0))
    filled = None
    if completed:
        filled = torch.from_numpy(np.concatenate(completed, 1) if completed[1:] else completed[0])
    return Assignment(statistics, torch.from_numpy(entropy), labels, filled)
