"""Mixture weights of a Dirichlet process, by stick-breaking in order of size.

Kurihara, Welling and Vlassis (2006). The order is found afresh from the counts, so components
keep their slots.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor


def log_prior(count: Tensor, alpha: float) -> Tensor:
    """Log probability (S,) of labels with these counts (S, K), the sticks integrated out."""
    rest = count.sort(-1).values.cumsum(-1)
    each = torch.lgamma(count + 1) - torch.log1p(rest / alpha)
    return each.sum(-1) + math.lgamma(alpha) - torch.lgamma(rest[:, -1] + alpha)


def expected_log_weights(count: Tensor, alpha: float) -> Tensor:
    """E[log weight] (S, K) under the sticks' posterior; -inf for empty slots."""
    ordered, order = count.sort(dim=-1, descending=True, stable=True)
    before = ordered.cumsum(-1)
    rest = (before[:, -1:] - before).clamp(min=0) + alpha
    whole = torch.digamma(ordered + rest + 1)
    passed = torch.digamma(rest) - whole
    value = torch.digamma(ordered + 1) - whole + passed.cumsum(-1) - passed
    return value.scatter(
        -1, order, value.masked_fill(ordered <= 1e-6 * before[:, -1:].clamp(max=1), -torch.inf)
    )


def merge_gain(first: Tensor, second: Tensor, alpha: float) -> Tensor:
    """The change in :func:`log_prior` from joining two clusters, if they were the only ones."""
    joined = torch.lgamma(first + second + 1) - torch.lgamma(first + 1) - torch.lgamma(second + 1)
    return joined + torch.log1p(torch.minimum(first, second) / alpha)
