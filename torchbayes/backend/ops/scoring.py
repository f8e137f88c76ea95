"""What a fitted mixture says of each row, where one number a row is all that is wanted."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.data.rows import chunk_length
from torchbayes.families import Components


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


def _scores(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Iterator[Tensor]:
    cells = components.work_cells(log_weights.shape, x.shape[-1], missing)
    for chunk in x.split(chunk_length(cells, x.device), 1):
        yield components.scores(chunk.double(), log_weights, missing)
