"""What a fitted mixture says of each row, and the gradient of that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.data.rows import chunk_length, spans
from torchbayes.families import Components


class Scorer(NamedTuple):
    """What the operations here take after the rows: components and log weights (S, K)."""

    components: Components
    log_weights: Tensor
    missing: bool

    def tensors(self) -> list[Tensor]:
        return [self.log_weights, *self.components.tensors()]

    def holding(self, tensors: Iterable[Tensor]) -> Scorer:
        """The same with other :meth:`tensors`."""
        given = iter(tensors)
        log_weights = next(given)
        return Scorer(self.components.map(lambda _: next(given)), log_weights, self.missing)

    def row_cells(self, dim: int) -> int:
        return self.components.work_cells(self.log_weights.shape, dim, self.missing)


class ScoreGradients(NamedTuple):
    """Those of the rows, and of each of a scorer's tensors that requires one.

    That of the rows means nothing unless they require one too.
    """

    x: Tensor
    tensors: list[Tensor]


@operation
def all_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    """Log weight plus log density (S, K, N) of rows (S, N, D), in float64."""
    if torch.compiler.is_compiling():  # chunks would fix the number of rows
        return components.scores(x.double(), log_weights, missing)
    parts = list(_scores(x, components, log_weights, missing))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 2)


@operation
def log_densities(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    """The mixture's log density (S, N) at rows (S, N, D), in float64."""
    return torch.cat(
        [each.logsumexp(1) for each in _scores(x, components, log_weights, missing)], 1
    )


@operation
def best_components(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor:
    """The most probable component (S, N) of rows (S, N, D)."""
    return torch.cat([each.argmax(1) for each in _scores(x, components, log_weights, missing)], 1)


@operation
def score_gradients(
    x: Tensor, scorer: Scorer, densities: Tensor | None, upstream: Tensor
) -> ScoreGradients:
    """From the gradient ``upstream`` of the log ``densities``, or without those of all scores.

    Each chunk is scored again, and differentiated by itself. This form has second derivatives.
    """
    keeps_graph = torch.is_grad_enabled()
    by_x = []
    with torch.enable_grad():
        # Views, so that a gradient takes no path from one of these tensors to another.
        tensors = [value.view_as(value) for value in scorer.tensors()]
        components, log_weights, missing = scorer.holding(tensors)
        learned = [value for value in tensors if value.requires_grad]
        totals = [torch.zeros_like(value) for value in learned]
        for part in spans(x.shape[1], chunk_length(scorer.row_cells(x.shape[-1]), x.device)):
            chunk = x[:, part]
            scores = components.scores(chunk.double(), log_weights, missing)
            found = torch.autograd.grad(
                scores if densities is None else scores.logsumexp(1),
                [*learned, chunk] if x.requires_grad else learned,
                upstream.narrow(-1, part.start, chunk.shape[1]),
                create_graph=keeps_graph,
                allow_unused=True,
                materialize_grads=True,
            )
            by_x.append(found[-1] if x.requires_grad else torch.zeros_like(chunk))
            totals = [total + more for total, more in zip(totals, found, strict=False)]
    return ScoreGradients(torch.cat(by_x, 1), totals)


def _scores(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Iterator[Tensor]:
    cells = components.work_cells(log_weights.shape, x.shape[-1], missing)
    for chunk in x.split(chunk_length(cells, x.device), 1):
        yield components.scores(chunk.double(), log_weights, missing)
