"""Packs the arguments of the fused pass, and unpacks its results."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes import kernels
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics, Summary
from torchbayes.families.gaussian.densities import Elliptical


class Assignment(NamedTuple):
    """The outcome of one pass.

    Attributes:
        statistics: (S, K), over all ranks.
        entropy: (S,) of the responsibilities and missing cells; for labels, their
            negative log probability.
        labels: (S, N) when drawn; -1 for rows of weight 0.
        completed: (S, N, D) when labels and missing cells were drawn.
        tail_sums: (S, K, 4) when :func:`fused` is given degrees of freedom.
    """

    statistics: Summary
    entropy: Tensor
    labels: Tensor | None = None
    completed: Tensor | None = None
    tail_sums: Tensor | None = None


def fusable(rows: Rows, components: Elliptical) -> bool:
    return not rows.missing and kernels.usable(components.loc)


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
        parts = runtime.part_count(members, threads)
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
        statistics = gathered(statistics, out, dim, diagonal)
    if statistics is None:
        statistics = Statistics.zeros((members, width), dim, diagonal, log_weights)
    tail_sums = torch.from_numpy(totals[:, 1:]).unflatten(1, (width, -1)) if student else None
    return Assignment(statistics, torch.from_numpy(totals[:, 0]), labels, None, tail_sums)


def gathered(earlier: Statistics | None, out: np.ndarray, dim: int, diagonal: bool) -> Statistics:
    """The ``earlier`` statistics together with each part of a kernel's ``out``."""
    pieces = [] if earlier is None else [earlier]
    for piece in out.swapaxes(0, 1):
        scatter = piece[:, :, 2, :dim] if diagonal else piece[:, :, 2 : 2 + dim, :dim]
        fields = piece[:, :, 0, 0], piece[:, :, 1, :dim], scatter
        pieces.append(Statistics(*(torch.from_numpy(field.copy()) for field in fields)))
    return functools.reduce(Statistics.merge, pieces)
