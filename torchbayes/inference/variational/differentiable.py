"""Variational Bayes for a mixture as a map from responsibilities to responsibilities.

The updates are the families' and the partition priors' own. Shapes are static and nothing here
reads a value on the host, so the map can be compiled, vectorised and differentiated.

This is the twin of ``unrolled.py``, which is quicker and keeps less for the backward pass. It is
for what that cannot do: ``torch.func``, compiling, fixed points, and families that are not normal.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.families import Family, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.partitions import PartitionPrior

#: Every component holds this much of every row, so that an empty one has finite gradients.
LEAST_WEIGHT = 1e-30
#: Up to this many features, the products of each row's cells are made once and kept.
PRODUCT_FEATURES = 32
#: Lower log shares change nothing, and processors are slow at numbers that all but underflow.
LEAST_SCORES = {torch.float64: -80.0, torch.float32: -30.0}
#: In standard deviations.
FARTHEST = 1e12


class MixtureProblem(NamedTuple):
    """S data sets, and the model to fit to each.

    Attributes:
        x: (S, N, D).
        weights: (S, N).
        prior: (S, 1).
        is_allowed: (S, K, N), whether a row may join a component; None if no label is known.
        origin: (S, 1, D), a point amid the rows.
        moments: (S, N, F): 1, each row about the origin, and its cells' products. With them
            each half of a step is one matrix product. None where they would be too many.
        units: (S, 1, F), in which the moments are given, so that float32 cannot overflow.
        temperature: (S, 1), by which scores are divided before rows are shared; or None.
    """

    x: Tensor
    weights: Tensor
    prior: Family
    partition: PartitionPrior
    is_allowed: Tensor | None
    origin: Tensor
    moments: Tensor | None
    units: Tensor | None
    temperature: Tensor | None


def pose(
    x: Tensor,
    weights: Tensor,
    prior: Family,
    partition: PartitionPrior,
    is_allowed: Tensor | None,
    precision: torch.dtype,
    temperature: Tensor | None,
) -> MixtureProblem:
    """The problem, with the work for each row to be done in this ``precision``."""
    origin, variances = (value.detach()[:, None] for value in column_moments(x, weights))
    moments = units = None
    is_gaussian = type(prior).summarise is Family.summarise
    if is_gaussian and (prior.diagonal or x.shape[-1] <= PRODUCT_FEATURES):
        spreads = variances.sqrt()
        # Padding may hold anything, and no row that counts lies further out than this.
        z = ((x - origin) / spreads).clamp(-FARTHEST, FARTHEST)
        moments = _moments(z.to(precision), prior.diagonal)
        units = _moments(spreads, prior.diagonal)
    return MixtureProblem(
        x, weights, prior, partition, is_allowed, origin, moments, units, temperature
    )


def column_moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The columns' means and variances (S, D). A constant column gets a small variance."""
    shares = (weights / weights.sum(-1, keepdim=True).clamp(min=LEAST_WEIGHT))[:, None]
    means = shares @ x
    variances = (shares @ (x - means).square())[:, 0]
    return means[:, 0], with_least_variance(variances)


def with_least_variance(variances: Tensor) -> Tensor:
    """The columns' variances (S, D), raised so that a constant one has a small part of the rest."""
    return variances + 1e-9 * variances.mean(-1, keepdim=True) + 1e-20


def summarise(problem: MixtureProblem, responsibilities: Tensor) -> Summary:
    """The statistics (S, K) of the rows under ``responsibilities`` (S, K, N)."""
    masses = responsibilities * problem.weights[:, None] + LEAST_WEIGHT
    prior = problem.prior
    dim = problem.x.shape[-1]
    if problem.moments is None or problem.units is None:
        statistics = prior.summarise(problem.x, masses)
    else:
        sums = (masses.to(problem.moments.dtype) @ problem.moments) * problem.units
        count, first, second = sums.split([1, dim, sums.shape[-1] - dim - 1], -1)
        second = second if prior.diagonal else second[..., _pair_places(dim, second.device)]
        statistics = Statistics.from_sums(problem.origin, count[..., 0], first, second)
    return statistics


def step(problem: MixtureProblem, responsibilities: Tensor) -> Tensor:
    """Update the parameters' posterior, and then the responsibilities (S, K, N)."""
    statistics = summarise(problem, responsibilities)
    expected = problem.prior.estimated(statistics).posterior(statistics).expected()
    moments = problem.moments
    units = problem.units
    least_score = LEAST_SCORES[torch.float64]
    if moments is not None and units is not None and isinstance(expected, Normals):
        coefficients = (_coefficients(expected, problem.origin) * units).to(moments.dtype)
        scores = (coefficients @ moments.mT).double()
        least_score = LEAST_SCORES[moments.dtype]
    else:
        scores = expected.log_prob(problem.x)
    log_weights = problem.partition.expected_log_weights(statistics.count).clamp(min=-1e6)
    scores = scores + log_weights[..., None]
    if problem.temperature is not None:
        scores = scores / problem.temperature[..., None]
    if problem.is_allowed is not None:
        scores = scores.masked_fill(~problem.is_allowed, -torch.inf)
    return (scores - scores.detach().amax(1, keepdim=True)).clamp(min=least_score).softmax(1)


def entropy(problem: MixtureProblem, responsibilities: Tensor) -> Tensor:
    surprise = -responsibilities * responsibilities.clamp(min=1e-300).log()
    return (surprise.sum(1) * problem.weights).sum(-1)


def _coefficients(normals: Normals, origin: Tensor) -> Tensor:
    """(S, K, F): the log densities, up to a constant, as linear functions of a row's moments."""
    shift = normals.loc - origin
    if normals.diagonal:
        precision = normals.whiten.square()
        linear = precision * shift
    else:
        matrix = linalg.product(normals.whiten.mT, normals.whiten)
        linear = (matrix * shift.unsqueeze(-2)).sum(-1)
        first, second = torch.tril_indices(*matrix.shape[-2:], device=matrix.device)
        precision = matrix[..., first, second] * (1 + (first != second))
    constant = normals.offset - (linear * shift).sum(-1) / 2
    return torch.cat([constant[..., None], linear, precision * -0.5], -1)


def _moments(z: Tensor, diagonal: bool) -> Tensor:
    products = z.square() if diagonal else _pair_products(z)
    return torch.cat([torch.ones_like(z[..., :1]), z, products], -1)


def _pair_products(z: Tensor) -> Tensor:
    """(..., D (D + 1) / 2): the lower triangle of each row's outer product, row by row."""
    return torch.cat([z[..., i, None] * z[..., : i + 1] for i in range(z.shape[-1])], -1)


def _pair_places(dim: int, device: torch.device) -> Tensor:
    """(D, D): where each pair of features stands among those products."""
    features = torch.arange(dim, device=device)
    later = torch.maximum(features, features[:, None])
    return later * (later + 1) // 2 + torch.minimum(features, features[:, None])
