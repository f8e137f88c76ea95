"""The pass for normal components as one PyTorch operator, with a gradient of its own.

Autograd would keep several K x D x N tensors for each pass. This keeps the rows and the
components, and its backward pass works the responsibilities out again, a chunk at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend import dispatch
from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops import assign as passes
from torchbayes.backend.ops.chunked import one_hot
from torchbayes.core import devices, linalg, products
from torchbayes.core.aliases import UserObject
from torchbayes.data.rows import Rows, chunk_length, spans
from torchbayes.families import Statistics
from torchbayes.families.defaults import stand_in_for
from torchbayes.families.gaussian.densities import Normals


class Inputs(NamedTuple):
    """What a pass takes. Rows (S, N, D) are float32 or float64, and the rest is float64.

    With ``labels`` (S, N) each row goes to that component, and ``loc`` only centres the sums.
    """

    x: Tensor
    weights: Tensor
    loc: Tensor
    whiten: Tensor
    logits: Tensor
    labels: Tensor | None


class Upstream(NamedTuple):
    """How the loss depends on a pass's results.

    A row of weight w adds w r (constant + linear . e + e' quadratic e) for each component, where r
    is its responsibility and e its deviation from that component's new ``mean``.

    Attributes:
        mean: (S, K, D).
        constant: (S, K).
        linear: (S, K, D).
        quadratic: (S, K, D, D) and symmetric, or its diagonal.
        entropy: (S,), the gradient of the entropy.
        responsibilities: (S, K, N), that of the responsibilities, if they were kept.
    """

    mean: Tensor
    constant: Tensor
    linear: Tensor
    quadratic: Tensor
    entropy: Tensor
    responsibilities: Tensor | None


class Gradients(NamedTuple):
    """The gradients of these :class:`Inputs`."""

    x: Tensor
    weights: Tensor
    loc: Tensor
    whiten: Tensor
    logits: Tensor


def differentiable_pass(
    x: Tensor,
    weights: Tensor,
    components: Normals,
    log_weights: Tensor,
    *,
    labels: Tensor | None = None,
    keep: bool = False,
) -> tuple[Statistics, Tensor, Tensor]:
    """The statistics (S, K), the entropy (S,) and, to ``keep`` them, the responsibilities."""
    logits = components.offset + log_weights
    *fields, entropy, responsibilities = share_rows(
        x, weights, components.loc, components.whiten, logits, labels, keep
    )
    return Statistics(*fields), entropy, responsibilities


# It keeps constants between calls, which must not lie in a CUDA graph's memory.
@torch.library.custom_op(
    "torchbayes::share_rows", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)
def share_rows(
    x: Tensor,
    weights: Tensor,
    loc: Tensor,
    whiten: Tensor,
    logits: Tensor,
    labels: Tensor | None,
    keep: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Count, mean, scatter, entropy, and responsibilities (S, K, N) or (S, K, 0)."""
    x, weights, loc, whiten, logits = (
        v.detach() for v in (x.contiguous(), weights, loc, whiten, logits)
    )
    components = Normals(loc, whiten, logits)
    rows = Rows.of(x, weights)
    family = stand_in_for(components)
    no_weights = torch.zeros_like(logits)
    responsibilities = x.new_zeros(*logits.shape, 0)
    with dispatch.path_for(x.numel()), products.exact():
        if labels is not None:
            statistics = passes.label_statistics(rows, labels, logits.shape[1], family, loc)
            entropy = torch.zeros_like(logits[:, 0])
        else:
            statistics, entropy = passes.assign(rows, components, no_weights, family)[:2]
            if keep:
                responsibilities = passes.responsibilities(x, components, no_weights, False).to(
                    x.dtype
                )
    assert isinstance(statistics, Statistics)
    results = statistics.count, statistics.mean, statistics.scatter, entropy, responsibilities
    count, mean, scatter, entropy, responsibilities = (
        value.clone(memory_format=torch.contiguous_format) for value in results
    )
    return count, mean, scatter, entropy, responsibilities


@share_rows.register_fake
def _shapes(
    x: Tensor,
    weights: Tensor,
    loc: Tensor,
    whiten: Tensor,
    logits: Tensor,
    labels: Tensor | None,
    keep: bool,
) -> tuple[Tensor, ...]:
    kept_rows = x.shape[1] if keep and labels is None else 0
    statistics = (value.new_empty(value.shape) for value in (logits, loc, whiten, logits[:, 0]))
    return *statistics, x.new_empty(*logits.shape, kept_rows)


def _keep_for_backward(ctx: UserObject, inputs: tuple, output: tuple) -> None:
    ctx.save_for_backward(*inputs[:-1], output[0], output[1])
    ctx.backend = devices.requested_backend()


def _backward(
    ctx: UserObject,
    count: Tensor,
    mean: Tensor,
    scatter: Tensor,
    entropy: Tensor,
    responsibilities: Tensor,
) -> tuple[Tensor | None, ...]:
    """The arguments are the gradients of the results with these names."""
    *saved, new_count, new_mean = ctx.saved_tensors
    inputs = Inputs(*saved)
    is_diagonal = scatter.ndim == mean.ndim
    upstream = Upstream(
        mean=new_mean,
        constant=count,
        linear=mean / new_count.masked_fill(new_count == 0, 1)[..., None],
        quadratic=scatter if is_diagonal else torch.lerp(scatter, scatter.mT, 0.5),
        entropy=entropy,
        responsibilities=responsibilities if responsibilities.shape[-1] else None,
    )
    with (
        torch.autocast(count.device.type, enabled=False),
        devices.as_requested(ctx.backend),
        dispatch.path_for(inputs.x.numel()),
    ):
        found = row_gradients(inputs.x, inputs, upstream)
    if inputs.labels is not None:
        return found.x, found.weights, None, None, None, None, None
    return *found, None, None


share_rows.register_autograd(_backward, setup_context=_keep_for_backward)


@operation
def row_gradients(x: Tensor, inputs: Inputs, upstream: Upstream) -> Gradients:
    """The backward pass over the rows. This form can itself be differentiated."""
    parts = [
        _chunk_gradients(inputs, upstream, part)
        for part in spans(x.shape[1], chunk_length(inputs.loc.numel(), x.device))
    ]
    by_x, by_weights, *sums = zip(*parts, strict=True)
    totals = (torch.stack(each).sum(0) for each in sums)
    return Gradients(torch.cat(by_x, 1), torch.cat(by_weights, 1), *totals)


def _chunk_gradients(inputs: Inputs, upstream: Upstream, part: slice) -> Gradients:
    """In float64. Rows lie along the last axis, so that deviations are (S, K, D, n)."""
    columns = inputs.x[:, part].double().mT.unsqueeze(1)
    weights = inputs.weights[:, None, part]

    def times(matrix: Tensor, vectors: Tensor) -> Tensor:
        return matrix[..., None] * vectors if matrix.ndim == 3 else matrix @ vectors

    # What each row would add to the loss for each unit of its weight in each component.
    about_mean = columns - upstream.mean[..., None]
    curved = times(upstream.quadratic, about_mean)
    slopes = upstream.linear[..., None] + curved
    worth = upstream.constant[..., None] + (slopes * about_mean).sum(2)
    if inputs.labels is not None:
        responsibilities = one_hot(
            inputs.labels[:, part], inputs.logits.shape[1], None, torch.float64
        )
        by_x = ((responsibilities * weights).unsqueeze(2) * (slopes + curved)).sum(1)
        nothing = inputs.logits.new_zeros(())
        return Gradients(
            by_x.mT.to(inputs.x.dtype), (responsibilities * worth).sum(1), *[nothing] * 3
        )

    deviations = columns - inputs.loc[..., None]
    z = times(inputs.whiten, deviations)
    logs = (inputs.logits[..., None] - z.square().sum(2) / 2).log_softmax(1).clamp(min=-700)
    responsibilities = logs.exp()
    worth = worth - upstream.entropy[:, None, None] * logs
    by_responsibility = weights * worth
    if upstream.responsibilities is not None:
        by_responsibility = by_responsibility + upstream.responsibilities.narrow(
            -1, part.start, responsibilities.shape[-1]
        )
    by_score = responsibilities * (
        by_responsibility - (responsibilities * by_responsibility).sum(1, keepdim=True)
    )

    is_diagonal = inputs.whiten.ndim == 3
    pulls = times(inputs.whiten if is_diagonal else inputs.whiten.mT, z)
    by_x = (responsibilities * weights).unsqueeze(2) * (slopes + curved) - by_score.unsqueeze(
        2
    ) * pulls
    weighted = by_score.unsqueeze(2) * deviations
    second = (weighted * deviations).sum(-1) if is_diagonal else weighted @ deviations.mT
    return Gradients(
        by_x.sum(1).mT.to(inputs.x.dtype),
        (responsibilities * worth).sum(1),
        *component_gradients(inputs.whiten, weighted.sum(-1), second),
        by_score.sum(-1),
    )


def component_gradients(whiten: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of ``loc`` and ``whiten`` in scores -|whiten d|^2 / 2, for deviations d.

    With a the gradient of a row's score, ``first`` is the sum of a d, and ``second`` that of a d d'
    or its diagonal.
    """
    if whiten.ndim == first.ndim:
        return whiten.square() * first, -whiten * second
    by_loc = (linalg.apply(whiten, first).unsqueeze(-2) @ whiten)[..., 0, :]
    return by_loc, linalg.product(whiten, second) * -torch.ones_like(whiten[0, 0]).tril()
