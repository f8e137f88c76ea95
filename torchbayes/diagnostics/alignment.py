"""Undoing label switching (Stephens, 2000)."""

from __future__ import annotations

import torch
from torch import Tensor

ROUNDS = 20


def alignment(probabilities: Tensor, pivot: int) -> Tensor:
    """For each of T draws, the components (T, K) that play the parts 0, 1, ... K - 1.

    ``probabilities`` (T, K, n) classify the same n points under each draw. Each draw is permuted
    to lie closest, in Kullback-Leibler divergence, to the mean of the permuted draws. The search
    starts from the draw ``pivot``.
    """
    reference, order = probabilities[pivot], None
    for _ in range(ROUNDS):
        previous = order
        order = _matched((reference + 1e-12).log() @ probabilities.mT)
        if previous is not None and torch.equal(previous, order):
            break
        reference = probabilities.take_along_dim(order[..., None], 1).mean(0)
    assert order is not None
    return order


def _matched(gain: Tensor) -> Tensor:
    """The best one-to-one choice of a column for each row of ``gain`` (T, K, K)."""
    from scipy.optimize import linear_sum_assignment

    wishes = gain.argmax(1).sort(-1)
    order = wishes.indices
    clashing = (wishes.values.diff(dim=-1) == 0).any(-1)
    if clashing.any():
        tables = gain[clashing].cpu().numpy()
        solved = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in tables]
        order[clashing] = order.new_tensor(solved)
    return order
