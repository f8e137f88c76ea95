"""Leave-one-out cross-validation from one run's draws, by Pareto-smoothed importance sampling.

The method is that of Vehtari, Gelman and Gabry (2017).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: Above this shape of its weights' tail, a row's estimate cannot be trusted.
DOUBTFUL_K = 0.7
#: The fewest draws that leave a tail of five weights to fit.
FEWEST_DRAWS = 25
#: The tail's shape is drawn towards a half, as if by so many more weights.
PRIOR_WEIGHTS = 10


class LeaveOneOut(NamedTuple):
    """How well a model predicts each row from all the others. Higher is better.

    Attributes:
        elpd: (*batch,), the expected log predictive density, summed over the rows.
        stderr: (*batch,), its standard error.
        pareto_k: (*batch, N). Above 0.7, a row sways the fit too much for its estimate to hold.
        pointwise: (*batch, N), each row's term. Compare two models by the differences of these.
    """

    elpd: Tensor
    stderr: Tensor
    pareto_k: Tensor
    pointwise: Tensor


def leave_one_out(log_likelihood: Tensor, repeats: Tensor) -> LeaveOneOut:
    """From ``log_likelihood`` (*batch, N, draws) of rows with so many ``repeats`` (*batch, N)."""
    ordered = log_likelihood.double().sort(descending=True).values
    log_weights, shape = _smoothed(ordered[..., -1:] - ordered)
    is_counted = repeats > 0
    pointwise = (log_weights.log_softmax(-1) + ordered).logsumexp(-1).masked_fill(~is_counted, 0)
    elpd = (repeats * pointwise).sum(-1)
    deviations = pointwise - (elpd / repeats.sum(-1))[..., None]
    stderr = (repeats * deviations.square()).sum(-1).sqrt()
    return LeaveOneOut(elpd, stderr, shape.masked_fill(~is_counted, 0), pointwise)


def _smoothed(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Log weights that rise to 0, with the largest moved to the quantiles of a Pareto tail."""
    n_draws = log_weights.shape[-1]
    length = math.ceil(min(n_draws / 5, 3 * math.sqrt(n_draws)))
    threshold = log_weights[..., -length - 1, None].exp()
    excess = log_weights[..., -length:].exp() - threshold
    shape, scale = _pareto_fit(excess)
    levels = (torch.arange(length, device=excess.device).double() + 0.5) / length
    quantiles = scale * torch.expm1(-shape * torch.log1p(-levels)) / shape
    tail = (threshold + quantiles).log().clamp(max=0)
    # No tail can be fitted to weights that are all alike, or to one that dwarfs the rest.
    is_fitted = tail.isfinite().all(-1, keepdim=True)
    tail = torch.where(is_fitted, tail, log_weights[..., -length:])
    shape = torch.where(is_fitted, shape, torch.where(threshold > 0.5, 0.0, torch.inf))
    return torch.cat([log_weights[..., :-length], tail], -1), shape[..., 0]


def _pareto_fit(excess: Tensor) -> tuple[Tensor, Tensor]:
    """The generalised Pareto's shape and scale (..., 1) for rising values (..., n).

    Zhang and Stephens (2009) average the ratio -shape / scale over a grid, by its likelihood.
    """
    n_values = excess.shape[-1]
    n_points = 30 + math.isqrt(n_values)
    quartile = excess[..., int(n_values / 4 + 0.5) - 1, None]
    places = torch.arange(n_points, device=excess.device).double() + 0.5
    ratios = 1 / excess[..., -1:] + (1 - (n_points / places).sqrt()) / (3 * quartile)

    def shape_at(ratio: Tensor) -> Tensor:
        return torch.log1p(-ratio * excess).mean(-1, keepdim=True)

    shapes = torch.cat([shape_at(ratio) for ratio in ratios.split(1, -1)], -1)
    profile = n_values * ((-ratios / shapes).log() - shapes - 1)
    ratio = (profile.softmax(-1) * ratios).sum(-1, keepdim=True)
    shape = shape_at(ratio)
    steadied = (n_values * shape + PRIOR_WEIGHTS / 2) / (n_values + PRIOR_WEIGHTS)
    return steadied, -shape / ratio
