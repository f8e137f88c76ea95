"""First derivatives of the forward-backward recursion. Nothing of size T x K x K is held.

The gradient of a sequence's log weight is its states' probabilities and its expected moves. Second
derivatives are symmetric. So the probabilities' gradient is how those two change when the scores
move along the upstream gradient, which a central difference in float64 gives to about nine digits.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx, once_differentiable

from torchbayes.backend.ops.chains import Sequences, smooth

#: The most that a score is moved for that difference.
STEP = 1e-5


def smoothed(
    scores: Tensor, log_transitions: Tensor, sequences: Sequences
) -> tuple[Tensor, Tensor]:
    """Each sequence's log weight (Q,), and the states' probabilities (N, K)."""
    return _Smooth.apply(scores, log_transitions, sequences)


def row_likelihoods(scores: Tensor, log_transitions: Tensor, sequences: Sequences) -> Tensor:
    """Each row's part (N,) of that weight. For a gradient, the tensor form is unrolled."""
    form = smooth.__wrapped__ if scores.requires_grad else smooth  # type: ignore[attr-defined]
    return form(scores, log_transitions, sequences, False).log_likelihoods


class _Smooth(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: FunctionCtx, scores: Tensor, moves: Tensor, sequences: Sequences
    ) -> tuple[Tensor, Tensor]:
        found = smooth(scores.double(), moves, sequences, True)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(scores, moves, *sequences, found.probabilities, found.counts)
        totals = torch.segment_reduce(
            found.log_likelihoods, "sum", offsets=sequences.edges, unsafe=True
        )
        return totals, found.probabilities

    @staticmethod
    @once_differentiable
    def backward(
        ctx: FunctionCtx, of_totals: Tensor | None, of_probabilities: Tensor | None
    ) -> tuple[Tensor, Tensor, None]:
        scores, moves, edges, mask, probabilities, counts = ctx.saved_tensors  # type: ignore[attr-defined]
        of_totals = 0 * counts[:, 0, 0] if of_totals is None else of_totals
        by_row = of_totals.repeat_interleave(edges.diff(), output_size=len(scores))
        for_scores, for_moves = probabilities * by_row[:, None], counts * of_totals[:, None, None]
        if of_probabilities is not None:
            direction = of_probabilities.masked_fill(probabilities == 0, 0)
            size = torch.linalg.vector_norm(direction, torch.inf).clamp(min=1e-300) / STEP
            above, below = (
                smooth(
                    scores.addcdiv(direction, size, value=sign), moves, Sequences(edges, mask), True
                )
                for sign in (1, -1)
            )
            for_scores.addcmul_(above.probabilities.sub_(below.probabilities), size / 2)
            for_moves.addcmul_(above.counts - below.counts, size / 2)
        return for_scores.to(scores.dtype), for_moves, None
