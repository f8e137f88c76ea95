"""Packs the arguments of the backward pass, and unpacks its results."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbayes.backend.dispatch import NOT_FIRST_DERIVATIVE, Refusal
from torchbayes.backend.ops.differentiable import Gradients, Inputs, Upstream, component_gradients
from torchbayes.core import linalg


def row_gradients(x: Tensor, inputs: Inputs, upstream: Upstream) -> Gradients | Refusal:
    if not linalg.is_first_derivative(*upstream):
        return NOT_FIRST_DERIVATIVE
    from torchbayes.backend.cpu import gradients as kernel
    from torchbayes.backend.cpu import runtime, simd, sums

    def array(value: Tensor) -> np.ndarray:
        return runtime.array(value, x.dtype)

    members, width, dim = inputs.loc.shape
    size = x.shape[1]
    is_diagonal = inputs.whiten.ndim == 3
    padded = sums.padded_features(dim)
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
    out = sums.blank((members, parts, width), padded, is_diagonal)
    runtime.run(
        kernel.gradients, members * parts, threads, given, by_x, by_weights, out,
        scratch=lambda: kernel.scratch(width, dim, padded, by_x.dtype),
    )  # fmt: skip

    by_row_weights = torch.from_numpy(by_weights[:, :size]).double()
    return Gradients(torch.from_numpy(by_x), by_row_weights, *from_sums(out, inputs.whiten))


def from_sums(out: np.ndarray, whiten: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of each component's ``loc``, ``whiten`` and logit, from its sums."""
    from torchbayes.backend.cpu import gradients as kernel
    from torchbayes.backend.cpu import runtime

    sums = out[:, 0] if out.shape[1] == 1 else out.sum(1)
    dim = whiten.shape[-1]
    moments = torch.from_numpy(sums)[..., :dim]
    if whiten.ndim == 3:
        by_loc, by_whiten = component_gradients(whiten, moments[:, :, 1], moments[:, :, 2])
        return by_loc, by_whiten, moments[:, :, 0, 0]
    by_loc, by_whiten = moments.new_zeros(whiten.shape[:3]), moments.new_empty(whiten.shape)
    runtime.run(
        kernel.component_gradients, len(whiten), runtime.thread_count(whiten.numel() * dim),
        runtime.array(whiten, torch.float64), np.ascontiguousarray(sums), by_loc.numpy(),
        by_whiten.numpy(), scratch=lambda: [np.zeros(sums.shape[-1])],
    )  # fmt: skip
    return by_loc, by_whiten, moments[:, :, 0, 0]
