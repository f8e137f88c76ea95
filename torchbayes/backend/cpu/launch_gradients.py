"""Packs the arguments of the backward passes, and unpacks their results."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbayes.backend.dispatch import NOT_FIRST_DERIVATIVE, Refusal
from torchbayes.backend.ops.differentiable import Gradients, Inputs, Upstream, component_gradients
from torchbayes.backend.ops.scoring import ScoreGradients, Scorer
from torchbayes.core import linalg
from torchbayes.core.special import LOG_2PI, student_constant
from torchbayes.families.gaussian.densities import Normals, Students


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
    by_responsibilities = (
        x.new_zeros(0, 0, size) if upstream.responsibilities is None else upstream.responsibilities
    )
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
        by_responsibilities=array(pad(by_responsibilities, (0, spare_rows))),
        has_by_responsibilities=upstream.responsibilities is not None,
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


def score_gradients(
    x: Tensor, scorer: Scorer, densities: Tensor | None, upstream: Tensor
) -> ScoreGradients | Refusal:
    components, log_weights, missing = scorer
    tensors = scorer.tensors()
    if not linalg.is_first_derivative(upstream):
        return NOT_FIRST_DERIVATIVE
    if missing or not (type(components) is Normals or type(components) is Students):
        return Refusal("the kernel is for complete rows under normal or Student-t components")
    if any(value.shape[:2] != (len(x), log_weights.shape[-1]) for value in tensors):
        return Refusal("the kernel needs rows and components of its own for each member")

    are_learned = any(value.requires_grad for value in tensors)
    by_x, by_scalars, sums = _run(x, components, log_weights, densities, upstream, are_learned)
    if not are_learned:
        return ScoreGradients(by_x, [])
    by_peak, by_df = by_scalars.unbind(-1)
    by_loc, by_whiten, _ = from_sums(sums, components.whiten)
    found = components.replace(loc=by_loc, whiten=by_whiten, offset=by_peak)
    if isinstance(components, Students):
        found = found.replace(df=by_df + by_peak * _constant_slope(components.df, x.shape[-1]))
    pairs = zip(Scorer(found, by_peak, missing).tensors(), tensors, strict=True)
    return ScoreGradients(by_x, [by.to(value.dtype) for by, value in pairs if value.requires_grad])


def _run(
    x: Tensor,
    components: Normals | Students,
    log_weights: Tensor,
    densities: Tensor | None,
    upstream: Tensor,
    are_learned: bool,
) -> tuple[Tensor, Tensor, np.ndarray]:
    """The gradient of the rows, those (S, K, 2) of each peak and df, and the packed sums."""
    from torchbayes.backend.cpu import gradients, runtime, simd, sums
    from torchbayes.backend.cpu import score_gradients as kernel

    members, size, dim = x.shape
    width = log_weights.shape[1]
    padded = sums.padded_features(dim)

    def array(value: Tensor) -> np.ndarray:
        return runtime.array(value, torch.float64)

    def in_tiles(value: Tensor) -> np.ndarray:
        return array(pad(value, (0, -size % (simd.WIDE_BYTES // 8))))

    are_students = isinstance(components, Students)
    df = components.df if isinstance(components, Students) else torch.ones_like(log_weights)
    constant = student_constant(df.double(), dim) if are_students else -dim * LOG_2PI / 2
    given = kernel.Given(
        x=array(x),
        loc=array(pad(components.loc, (0, padded - dim))),
        whiten=array(components.whiten).reshape(members, width, -1, dim),
        peaks=array(log_weights + components.offset + constant),
        df=array(df),
        densities=in_tiles(x.new_zeros(0, size) if densities is None else densities),
        upstream=in_tiles(upstream if densities is None else upstream[:, None]),
        diagonal=components.diagonal,
        are_students=are_students,
        are_summed=densities is not None,
        are_learned=are_learned,
    )
    work = 2 * size * components.whiten.numel()
    threads = runtime.thread_count(work)
    parts = runtime.part_count(members, threads, work)
    by_x, by_scalars = np.empty_like(given.x), np.zeros((members, parts, width, 2))
    out = sums.blank((members * are_learned, parts, width), padded, given.diagonal)
    runtime.run(
        kernel.gradients, members * parts, threads, given, by_x, by_scalars, out,
        scratch=lambda: gradients.scratch(1, dim, padded, by_x.dtype),
    )  # fmt: skip
    return torch.from_numpy(by_x).to(x.dtype), torch.from_numpy(by_scalars.sum(1)), out


def _constant_slope(df: Tensor, dim: int) -> Tensor:
    """The derivative of a Student-t's log normaliser in its ``df``."""
    with torch.enable_grad():
        df = df.detach().double().requires_grad_()
        return torch.autograd.grad(student_constant(df, dim).sum(), df)[0]
