"""Packs a chain's scores and transitions for the kernels in ``chains``."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops.chains import IMPOSSIBLE, Sequences, Smoothed

#: While no log transition is further from 0, probabilities serve as well as logarithms.
SCALED_RANGE = 100.0


def smooth(scores: Tensor, log_transitions: Tensor, sequences: Sequences, back: bool) -> Smoothed:
    from torchbayes.backend.cpu import chains, runtime

    (size, width), moves = scores.shape, runtime.array(log_transitions)
    is_scaled = np.abs(moves).max() <= SCALED_RANGE
    padded = -(-width // chains.LANES) * chains.LANES if is_scaled else width
    results = np.zeros(size), np.zeros((size, padded)), np.zeros((len(moves), width, padded))
    if is_scaled:
        both = np.zeros((2, *results[2].shape))
        both[0, ..., :width] = np.exp(moves)
        both[1, ..., :width] = both[0, ..., :width].transpose(0, 2, 1)
        _run(chains.smooth_scaled, scores, sequences, padded, both[0], both[1], back, results)
        results[2][:] *= both[0]
    else:
        _run(chains.smooth_logs, scores, sequences, padded, moves.clip(IMPOSSIBLE), back, results)
    totals, table, counts = map(torch.from_numpy, results)
    return Smoothed(totals, table[:, :width], counts[..., :width])


def best_path(scores: Tensor, log_transitions: Tensor, sequences: Sequences) -> Tensor:
    from torchbayes.backend.cpu import chains, runtime

    moves = runtime.array(log_transitions).clip(IMPOSSIBLE)
    sources, path = np.zeros(scores.shape, np.int32), np.full(len(scores), -1)
    _run(chains.best_path, scores, sequences, scores.shape[1], moves, sources, path)
    return torch.from_numpy(path)


def _run(
    kernel: object, scores: Tensor, sequences: Sequences, padded: int, *others: object
) -> None:
    from torchbayes.backend.cpu import runtime

    assert callable(kernel)
    runtime.run(
        kernel,
        len(sequences.edges) - 1,
        runtime.thread_count(scores.numel() * scores.shape[1] * 4),
        tuple(map(runtime.array, (scores, *sequences))),
        *others,
        scratch=lambda: [runtime.aligned(4, padded, np.float64)],
    )
