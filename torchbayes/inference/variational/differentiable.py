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

from torchbayes.core import constants, linalg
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
        moments = _moments(z.to(precision), prior.diagonal).mT.contiguous().mT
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
    if problem.moments is None:
        masses = responsibilities * problem.weights[:, None] + LEAST_WEIGHT
        return problem.prior.summarise(problem.x, masses)
    return statistics_of(problem, sums_of(problem, responsibilities))


def sums_of(problem: MixtureProblem, responsibilities: Tensor) -> Tensor:
    """The rows' moments (S, K, F), summed under ``responsibilities`` (S, K, N)."""
    assert problem.moments is not None
    masses = (responsibilities * problem.weights[:, None]).add_(LEAST_WEIGHT)
    return masses.to(problem.moments.dtype) @ problem.moments


def statistics_of(problem: MixtureProblem, sums: Tensor) -> Statistics:
    assert problem.units is not None
    dim = problem.x.shape[-1]
    count, first, second = (sums * problem.units).split([1, dim, sums.shape[-1] - dim - 1], -1)
    second = second if problem.prior.diagonal else second[..., _pair_places(dim, second)]
    return Statistics.from_sums(problem.origin, count[..., 0], first, second)


def where_possible(problem: MixtureProblem, sums: Tensor, otherwise: Tensor) -> Tensor:
    """The ``sums`` of each component for which some rows could have them."""
    dim = problem.x.shape[-1]
    if problem.prior.diagonal:
        count, first, second = sums.split([1, dim, dim], -1)
        is_impossible = ((count * second <= first.square()) | (count <= 0)).any(-1)
    else:
        matrices = sums[..., constants.built(_lay_out_moments, dim, sums)]
        is_impossible = torch.linalg.cholesky_ex(matrices).info > 0
    return torch.where(is_impossible[..., None], otherwise, sums)


def step(problem: MixtureProblem, responsibilities: Tensor) -> Tensor:
    """Update the parameters' posterior, and then the responsibilities (S, K, N)."""
    return responsibilities_under(problem, summarise(problem, responsibilities))


def step_of_sums(problem: MixtureProblem, sums: Tensor) -> Tensor:
    """The same step between the sums (S, K, F), which are far fewer numbers."""
    return sums_of(problem, responsibilities_under(problem, statistics_of(problem, sums)))


def responsibilities_under(problem: MixtureProblem, statistics: Summary) -> Tensor:
    expected = problem.prior.estimated(statistics).posterior(statistics).expected()
    moments, units = problem.moments, problem.units
    least_score = LEAST_SCORES[torch.float64]
    log_weights = problem.partition.expected_log_weights(statistics.count).clamp(min=-1e6)
    if moments is not None and units is not None and isinstance(expected, Normals):
        expected = expected.replace(offset=expected.offset + log_weights)
        coefficients = (_coefficients(expected, problem.origin) * units).to(moments.dtype)
        scores = (coefficients @ moments.mT).double()
        least_score = LEAST_SCORES[moments.dtype]
    else:
        scores = expected.log_prob(problem.x) + log_weights[..., None]
    if problem.temperature is not None:
        scores = scores / problem.temperature[..., None]
    if problem.is_allowed is not None:
        scores = scores.masked_fill(~problem.is_allowed, -torch.inf)
    if linalg.is_plain_autograd() and torch.is_inference_mode_enabled():
        odds = scores.sub_(scores.amax(1, keepdim=True)).clamp_(min=least_score).exp_()
        return odds.div_(odds.sum(1, keepdim=True))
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
        first, second, n_cells = constants.built(_list_pairs, shift.shape[-1], matrix)
        precision = matrix[..., first, second] * n_cells
    constant = normals.offset - (linear * shift).sum(-1) / 2
    return torch.cat([constant[..., None], linear, precision * -0.5], -1)


def _moments(z: Tensor, diagonal: bool) -> Tensor:
    products = z.square() if diagonal else _pair_products(z)
    return torch.cat([torch.ones_like(z[..., :1]), z, products], -1)


def _pair_products(z: Tensor) -> Tensor:
    """(..., D (D + 1) / 2): the lower triangle of each row's outer product, row by row."""
    return torch.cat([z[..., i, None] * z[..., : i + 1] for i in range(z.shape[-1])], -1)


def _pair_places(dim: int, like: Tensor) -> Tensor:
    """(D, D): where each pair of features stands among those products."""
    return constants.built(_lay_out_pairs, dim, like)


def _list_pairs(dim: int, device: torch.device) -> Tensor:
    """(3, pairs): each pair's two features, and the number of a matrix's cells that it has."""
    first, second = torch.tril_indices(dim, dim, device=device)
    return torch.stack([first, second, 1 + (first != second)])


def _lay_out_moments(dim: int, device: torch.device) -> Tensor:
    """(D + 1, D + 1): where each cell of the outer product of (1, row) stands among the moments."""
    edge = torch.arange(dim + 1, device=device)
    inner = _lay_out_pairs(dim, device) + dim + 1
    return torch.cat([edge[None], torch.cat([edge[1:, None], inner], 1)])


def _lay_out_pairs(dim: int, device: torch.device) -> Tensor:
    features = torch.arange(dim, device=device)
    later = torch.maximum(features, features[:, None])
    return later * (later + 1) // 2 + torch.minimum(features, features[:, None])
