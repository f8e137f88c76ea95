"""Special functions and weighted order statistics."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)
TINY = 1e-300
#: Where df / 2 is this, both forms of a Student-t's constant keep 12 decimals.
STIRLING = 1000.0
#: The terms of a multivariate log gamma function that are not taken from a series.
EXACT_TERMS = 8


def student_constant(df: Tensor, dim: Tensor | float) -> Tensor:
    """Log normaliser of a standard Student-t in ``dim`` dimensions, accurate at any ``df``.

    The difference of two ``lgamma`` cancels for large ``df``, so Stirling's series for the
    difference itself takes over there.
    """
    a, h = df / 2, dim / 2
    top = a + h
    direct = torch.lgamma(top) - torch.lgamma(a) - torch.xlogy(h, a)
    ratio = h / a
    series = torch.addcdiv(torch.special.xlog1py(top - 0.5, ratio), ratio, top, value=-1 / 12) - h
    return torch.where(a < STIRLING, direct, series) - h * LOG_2PI


def log_multigamma_ratio(first: Tensor, shift: Tensor, dim: Tensor) -> Tensor:
    """The sum over j < dim of log Gamma(first + shift + j / 2) / Gamma(first + j / 2).

    It is good to about 1e-4, and its cost does not grow with ``dim``. The first terms are added one
    by one, and the others by the formula of Euler and Maclaurin.
    """
    first, shift, dim = (value[..., None] for value in torch.broadcast_tensors(first, shift, dim))
    steps = torch.arange(EXACT_TERMS, device=first.device)
    terms = (first + shift + steps / 2).lgamma() - (first + steps / 2).lgamma()
    # With z = a - 1/4, Stirling's series for the sum of log Gamma up to a is, less a constant,
    # (z^2 - z + 7 / 48) log z - 3 z^2 / 2 + 1 / (96 z), and a multiple of z that cancels here.
    ends = torch.cat([torch.full_like(dim, EXACT_TERMS), dim.clamp(min=EXACT_TERMS)], -1)
    z = first + ends / 2 - 0.25
    moved, growth = z + shift, shift * (2 * z + shift)
    sums = (z * (z - 1) + 7 / 48) * (shift / z).log1p() + (growth - shift) * moved.log()
    sums = sums - 1.5 * growth + (1 / moved - 1 / z) / 96
    return (terms * (steps < dim)).sum(-1) + sums[..., 1] - sums[..., 0]


def running_sum(values: Tensor, dim: int = -1) -> Tensor:
    """``cumsum`` of floats, which CUDA refuses when deterministic algorithms are demanded.

    Then the sums are built by doubling (Hillis and Steele, 1986), alike on every device.
    """
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    values, step = values.movedim(dim, -1), 1
    while step < values.shape[-1]:
        values = values + torch.nn.functional.pad(values[..., :-step], (step, 0))
        step = 2 * step
    return values.movedim(-1, dim)


def lower_median(values: Tensor, dim: int) -> Tensor:
    """The median along a kept ``dim``, skipping NaN. Under that demand CUDA refuses ``median``."""
    middle = ((~values.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    return ascending(values.movedim(dim, -1)).movedim(-1, dim).gather(dim, middle)


def ascending(values: Tensor) -> Tensor:
    """The values sorted along the last dimension, NaN last. NumPy's sort is ten times as fast."""
    if type(values) is Tensor and values.is_cpu and not values.requires_grad:
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort(-1).values


def weighted_quantiles(values: Tensor, weights: Tensor | None, levels: tuple[float, ...]) -> Tensor:
    """Quantiles (len(levels), ...) along the last dimension, skipping NaN and zero weights.

    A level that falls between two values gives their midpoint, so that weights act as repeats
    and a change of sign changes nothing else.
    """
    missing = values.isnan()
    nudges = (1 - 1e-12, 1 + 1e-12)
    if values.is_cpu and (weights is None or (weights == 1).all()) and not missing.any():
        ordered = ascending(values)
        size = values.shape[-1]
        ends = [
            ordered[..., [max(math.ceil(size * level * nudge) - 1, 0) for level in levels]]
            for nudge in nudges
        ]
    else:
        weights = (~missing).double() * (1 if weights is None else weights)
        ordered, order = torch.where(weights > 0, values, torch.inf).sort(-1)
        below = running_sum(weights.gather(-1, order)).contiguous()
        targets = below[..., -1:] * below.new_tensor(levels)
        places = (torch.searchsorted(below, (targets * nudge).contiguous()) for nudge in nudges)
        ends = [ordered.gather(-1, place) for place in places]
    return ((ends[0] + ends[1]) / 2).movedim(-1, 0)


def student_quantile(df: Tensor, level: float) -> Tensor:
    """The quantile of a standard Student-t at each ``df``."""
    from scipy.special import stdtrit

    return df.new_tensor(stdtrit(df.detach().cpu().numpy(), level))
