"""Packs the arguments of the backward pass, and unpacks its results."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbayes.backend.dispatch import NOT_FIRST_DERIVATIVE, Refusal
from torchbayes.backend.ops.differentiable import Gradients, Inputs, Upstream
from torchbayes.core import linalg


def row_gradients(x: Tensor, inputs: Inputs, upstream: Upstream) -> Gradients | Refusal:
    if not linalg.is_first_derivative(*upstream):
        return NOT_FIRST_DERIVATIVE
    from torchbayes.backend.cpu import gradients as kernel
    from torchbayes.backend.cpu import runtime, simd

    def array(value: Tensor) -> np.ndarray:
        return runtime.array(value, x.dtype)

    members, width, dim = inputs.loc.shape
    size = x.shape[1]
    is_diagonal = inputs.whiten.ndim == 3
    padded = padded_features(dim)
    spare_rows = -size % (simd.WIDE_BYTES // x.dtype.itemsize)
    by_shares = x.new_zeros(0, 0, size) if upstream.shares is None else upstream.shares
    labels = x.new_zeros(0, size) if inputs.labels is None else inputs.labels
    given = kernel.Given(
        x=array(x),
        weights=array(pad(inputs.weights, (0, spare_rows))),
        loc=array(pad(inputs.loc, (0, padded - dim))),
        whiten=array(inputs.whiten).reshape(members, width, -1, dim),
        logits=array(inputs.logits),
        mean=array(upstream.mean),
        constant=array(upstream.constant),
        linear=array(upstream.linear),
        quadratic=array(upstream.quadratic).reshape(members, width, -1, dim),
        entropy=array(upstream.entropy),
        by_shares=array(pad(by_shares, (0, spare_rows))),
        has_by_shares=upstream.shares is not None,
        labels=array(pad(labels, (0, spare_rows))),
        has_labels=inputs.labels is not None,
        diagonal=is_diagonal,
    )
    work = 2 * size * inputs.whiten.numel()
    threads = runtime.thread_count(work)
    parts = runtime.part_count(members, threads, work)
    by_x, by_weights = np.empty_like(given.x), np.empty_like(given.weights)
    out = blank_sums((members, parts, width), dim, is_diagonal)
    runtime.run(
        kernel.gradients, members * parts, threads, given, by_x, by_weights, out,
        scratch=lambda: kernel.scratch(width, dim, padded, by_x.dtype),
    )  # fmt: skip

    by_row_weights = torch.from_numpy(by_weights[:, :size]).double()
    return Gradients(torch.from_numpy(by_x), by_row_weights, *unpacked(out, dim, is_diagonal))


def padded_features(dim: int) -> int:
    """Whole vectors, on any processor and in either precision."""
    return -(-dim // 16) * 16


def blank_sums(shape: tuple[int, int, int], dim: int, is_diagonal: bool) -> np.ndarray:
    """Room for the sums of components (S, parts, K)."""
    padded = padded_features(dim)
    return np.zeros((*shape, 3 if is_diagonal else 2 + padded, padded))


def unpacked(out: np.ndarray, dim: int, is_diagonal: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's total, first moments and second moments, over all parts."""
    sums = torch.from_numpy(out[:, 0] if out.shape[1] == 1 else out.sum(1))
    second = sums[..., 2, :dim] if is_diagonal else sums[..., 2 : 2 + dim, :dim]
    if not is_diagonal:  # only the lower triangle was summed
        is_lower = torch.ones(dim, dim, dtype=torch.bool).tril()
        second = torch.where(is_lower, second, second.mT)
    return sums[..., 0, 0], sums[..., 1, :dim], second
