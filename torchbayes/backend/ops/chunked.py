"""One pass over the rows, chunk by chunk: score them, share or draw them, and add them up."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.backend.ops.assignment import Assignment, Drawing
from torchbayes.core import constants, draws
from torchbayes.data.rows import Rows, chunk_cells
from torchbayes.families import Components, Family
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.gaussian.tally import tally_for

#: Log responsibilities below the rounding error are dropped: they would be slow denormal numbers.
LEAST_LOG_SHARES = {torch.float32: -17.0, torch.float64: -37.0}


@operation
def local_assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    mask: Tensor | None,
    drawing: Drawing | None,
) -> Assignment:
    """This rank's pass. Complete rows under normal components go through a ``Tally``."""
    members, width = log_weights.shape
    cells = components.work_cells(log_weights.shape, rows.shape[-1], rows.missing)
    tally = None
    if isinstance(components, Normals) and not rows.missing:
        tally = tally_for(components, rows.dtype, rows.shape, chunk_cells(rows.device))
        cells = tally.cells
        log_weights = (log_weights + components.offset).to(rows.dtype)
    log_weights = log_weights[..., None]

    statistics = None
    labels, completed, entropies = [], [], []
    for part, x, weights in rows.chunks(cells):
        weights = weights if mask is None else mask[:, part]
        observation = components.observe(x) if rows.missing else None
        if tally is not None:
            scores = torch.add(log_weights, tally.distances(x), alpha=-0.5)
        else:
            scores = components.log_prob(x) if observation is None else observation.log_prob
            scores = scores.add_(log_weights.to(scores.dtype))

        if drawing is None:
            responsibilities, entropy = _responsibilities(scores, weights)
            entropies.append(entropy)
            if observation is not None:
                entropies.append((responsibilities * observation.entropy()).sum((1, 2)))
        else:
            drawn = _draw(scores, part, drawing)
            if drawing.scored:
                entropies.append(_surprise(scores, drawn, weights))
            if observation is not None:
                x = observation.impute(drawn, drawing.generator)
                completed.append(x)
                observation = None
            labels.append(drawn if weights is None else drawn.masked_fill(weights == 0, -1))
            responsibilities = one_hot(drawn, width, weights, x.dtype)

        if tally is not None:
            tally.add(responsibilities)
            continue
        added = (
            family.summarise(x, responsibilities)
            if observation is None
            else observation.summarise(responsibilities)
        )
        statistics = added if statistics is None else statistics.merge(added)

    if tally is not None and rows.shape[1]:
        statistics = tally.statistics()
    if drawing is not None and not labels:
        labels = [drawing.keys[:, None][:, :0]]
    no_entropy = constants.number(0, log_weights).expand(members)
    return Assignment(
        family.empty((members, width)) if statistics is None else statistics,
        functools.reduce(torch.add, entropies) if entropies else no_entropy,
        _join(labels).int() if labels else None,
        _join(completed) if completed else None,
    )


def one_hot(labels: Tensor, width: int, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
    """Weighted responsibilities (S, width, N) of ``labels`` (S, N)."""
    chosen = (labels.unsqueeze(1) == constants.slots(width, labels)[:, None]).to(dtype)
    return chosen if weights is None else chosen * weights.to(dtype).unsqueeze(1)


def _responsibilities(scores: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Weighted responsibilities (S, K, N) from ``scores``, and their entropy (S,)."""
    cutoff = LEAST_LOG_SHARES[scores.dtype]
    logs = scores.log_softmax(1).clamp_(min=cutoff - 1)
    responsibilities = torch.threshold_(logs.exp(), math.exp(cutoff), 0.0)
    if weights is not None:
        responsibilities.mul_(weights.to(responsibilities.dtype).unsqueeze(1))
    terms = logs.mul_(responsibilities)
    if (
        responsibilities.dtype != torch.float64
    ):  # converting one sum for each row is cheaper than every term
        terms = terms.sum(1, keepdim=True)
    return responsibilities, -terms.sum((1, 2), dtype=torch.float64)


def _draw(scores: Tensor, part: slice, drawing: Drawing) -> Tensor:
    """A label (S, n) for each of the rows with the numbers in ``part``."""
    uniforms = draws.row_uniforms(drawing.keys, part.start, scores.shape[-1]).to(scores.dtype)
    drawn = draws.categorical(scores, uniforms, 1)
    if drawing.preset is None:
        return drawn
    preset = drawing.preset[:, part]
    return torch.where(preset < 0, drawn, preset)


def _surprise(scores: Tensor, labels: Tensor, weights: Tensor | None) -> Tensor:
    """Minus the log probability (S,) of drawing these labels."""
    each = -scores.log_softmax(1).gather(1, labels.unsqueeze(1)).squeeze(1)
    return (each if weights is None else each * weights).sum(-1, dtype=torch.float64)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
