"""Summaries of sampled partitions."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.data.rows import spans

#: Cells of a temporary table.
CELLS = 2**23
#: The most rounds in which draws are permuted to match their mean.
ALIGNMENT_ROUNDS = 20


def co_clustering(labels: Tensor) -> Tensor:
    """The share (N, N) of draws (T, N) in which two rows have the same label; -1 is no label."""
    size = labels.shape[1]
    slots = torch.arange(int(labels.max()) + 1, device=labels.device)
    together = torch.zeros(size, size, dtype=torch.float64, device=labels.device)
    for part in spans(len(labels), CELLS // (size * len(slots))):
        members = (labels[part, None] == slots[:, None]).flatten(0, 1).double()
        together.addmm_(members.mT, members)
    return together.div_(len(labels))


def adjusted_rand_index(table: np.ndarray) -> float:
    """From their cross-table: 1 for a match and 0 for chance (Hubert and Arabie, 1985)."""
    both, first, second, total = (
        float(np.sum(count * (count - 1.0)))
        for count in (table, table.sum(0), table.sum(1), table.sum())
    )
    chance = first * second / max(total, 1)
    most = (first + second) / 2
    return 1.0 if most == chance else (both - chance) / (most - chance)


def alignment(probabilities: Tensor, pivot: int) -> Tensor:
    """For each of T draws, the components (T, K) that play the parts 0, 1, ... K - 1.

    ``probabilities`` (T, K, n) classify the same n points under each draw. Each draw is permuted
    to lie closest, in Kullback-Leibler divergence, to the mean of the permuted draws. The search
    starts from the draw ``pivot``.
    """
    reference, order = probabilities[pivot], None
    for _ in range(ALIGNMENT_ROUNDS):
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

    choices = gain.argmax(1).sort(-1)
    order = choices.indices
    clashing = (choices.values.diff(dim=-1) == 0).any(-1)
    if clashing.any():
        tables = gain[clashing].cpu().numpy()
        solved = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in tables]
        order[clashing] = order.new_tensor(solved)
    return order
