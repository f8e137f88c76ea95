"""A covariance from few rows, shrunk towards a diagonal whatever the columns' units are."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.core.special import TINY

#: The least weight of the diagonal, which keeps copied columns fit for float32.
LEAST_WEIGHT = 1e-4
#: A log variance is moved towards the others' by at most so many of its standard errors.
FURTHEST_MOVE = 3.0
#: It is raised by so much more over half its degrees of freedom, as its left tail is long.
LEFT_TAIL = 4.0
#: A constant column may yet vary in new rows. It gets this share of a typical column's variance.
CONSTANT_SHARE = 0.1
#: A variance below this share of the squared mean is rounding.
ROUNDING = 1e-26


def oracle_weight(scatter: Tensor, freedom: Tensor) -> Tensor:
    """The diagonal's weight (S,) for a ``scatter`` (S, D, D) with that many degrees of freedom.

    It is the oracle-approximating one of Chen and others (2010), for the correlations.
    """
    squares = linalg.diagonal(scatter)
    inverse = torch.where(squares > 0, squares.rsqrt(), 0.0)
    total = torch.linalg.matrix_norm((scatter * inverse[:, None]).mul_(inverse[..., None])).square()
    dim = (squares > 0).sum(1)
    weight = (total + dim * dim + TINY) / ((freedom + 1) * (total - dim).clamp(min=0) + TINY)
    return weight.clamp(LEAST_WEIGHT, 1)


def moderated_variances(squares: Tensor, freedom: Tensor, mean: Tensor) -> Tensor:
    """The columns' variances (S, D), from their summed ``squares`` about their ``mean`` (S, D).

    The logarithms are drawn together by as much as chance explains their spread (James and Stein,
    1961, with the limit of Efron and Morris, 1972). So columns of one kind share their rows, and
    columns in different units keep their own variances.
    """
    half = freedom.clamp(min=1)[:, None] / 2
    is_varying = squares > ROUNDING * 2 * half * mean.square()
    n_varying = is_varying.sum(1, keepdim=True)
    shares = is_varying / n_varying.clamp(min=1).double()
    logs = (squares.where(is_varying, 1.0) / 2).log() - half.digamma()
    centre = (shares * logs).sum(1, keepdim=True)
    noise = half.polygamma(1)
    spread = (is_varying * (logs - centre).square()).sum(1, keepdim=True)
    pull = ((n_varying - 2).clamp(min=0) * noise / (spread + TINY)).clamp(max=1)
    limit = FURTHEST_MOVE * noise.sqrt()
    variances = (logs + (pull * (centre - logs)).clamp(-limit, limit + LEFT_TAIL / half)).exp()
    return variances.where(is_varying, CONSTANT_SHARE * centre.exp())
