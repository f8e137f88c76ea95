"""The forward-backward recursion as a differentiable function."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.ops.chain_gradients import smoothed
from torchbayes.backend.ops.chains import IMPOSSIBLE, Sequences


@torch.compiler.disable
def forward_backward(
    log_scores: Tensor, log_transitions: Tensor, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Sum over all paths of a Markov chain. Both results have first derivatives.

    A path's log weight is the sum of its states' scores and of its moves. For a hidden Markov
    model, add the first state's log probabilities to the first row's scores.

    Args:
        log_scores: (*batch, T, K).
        log_transitions: (K, K) or (*batch, K, K), from the row's state to the column's. A move that
            cannot happen has -inf.
        mask: (*batch, T). The chain passes over the steps where it is False, such as padding.

    Returns:
        The log of all paths' weight (*batch,), and each state's probability (*batch, T, K), which
        is 0 where the mask is False.

    Examples:
        >>> import torch, torchbayes as tb
        >>> scores = torch.tensor([[0.5, 0.5], [0.0, 1.0]]).log()
        >>> moves = torch.tensor([[0.75, 0.25], [0.25, 0.75]]).log()
        >>> tb.nn.forward_backward(scores, moves)[1].round(decimals=2).tolist()
        [[0.25, 0.75], [0.0, 1.0]]
    """
    if log_scores.ndim < 2 or not log_scores.numel():
        raise ValueError(f"log_scores must be (*batch, T, K), not {tuple(log_scores.shape)}.")
    *batch, size, width = log_scores.shape
    if log_transitions.shape[-2:] != (width, width):
        raise ValueError(
            f"log_transitions must end in ({width}, {width}), not {tuple(log_transitions.shape)}."
        )
    if mask is None:
        mask = torch.ones_like(log_scores[..., 0], dtype=torch.bool)
    if mask.shape != log_scores.shape[:-1]:
        raise ValueError(f"mask must have shape {(*batch, size)}, not {tuple(mask.shape)}.")
    moves = log_transitions.double().expand(*batch, -1, -1).reshape(-1, width, width)
    edges = torch.arange(len(moves) + 1, device=moves.device) * size
    sequences = Sequences(edges, mask.flatten().bool())
    totals, probabilities = smoothed(log_scores.reshape(-1, width), moves, sequences)
    totals = totals.masked_fill(totals < IMPOSSIBLE / 2, -torch.inf)
    dtype = torch.promote_types(log_scores.dtype, torch.float32)
    return totals.view(batch).to(dtype), probabilities.reshape(log_scores.shape).to(dtype)
