"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others, 2021).

Each function takes draws (chains, draws, ...) and gives (...). Fewer than four draws give NaN.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.families.base import as_double


def _by_quantity(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Hand ``function`` float64 draws (quantities, chains, draws), a bounded number at a time."""

    @functools.wraps(function)
    def wrapped(draws: Tensor) -> Tensor:
        x = as_double(draws)
        if x.ndim < 2:
            raise ValueError(f"draws must have shape (chains, draws, ...), not {tuple(x.shape)}.")
        if x.shape[1] < 4:
            return x.new_full(x.shape[2:], math.nan)
        flat = x.reshape(*x.shape[:2], -1).permute(2, 0, 1)
        parts = flat.split(max(2**21 // (x.shape[0] * x.shape[1]), 1))
        return torch.cat([function(part.contiguous()) for part in parts]).reshape(x.shape[2:])

    return wrapped


@_by_quantity
def rhat(draws: Tensor) -> Tensor:
    """The larger of the R-hats of the ranks and of the folded ranks; 1 for a constant."""
    halves = _split(draws)
    folded = (halves - _quantile(halves, 0.5)).abs()
    return torch.fmax(_plain_rhat(_scores(halves)), _plain_rhat(_scores(folded))).nan_to_num(
        1.0, math.inf
    )


@_by_quantity
def ess_bulk(draws: Tensor) -> Tensor:
    """The effective sample size for the centre of the distribution."""
    return _ess(_scores(_split(draws)))


@_by_quantity
def ess_tail(draws: Tensor) -> Tensor:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""
    low, high = (
        _ess(_split((draws <= _quantile(draws, level)).double())) for level in (0.05, 0.95)
    )
    return torch.minimum(low, high)


def _split(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def _quantile(x: Tensor, level: float) -> Tensor:
    ordered = x.flatten(1).sort().values
    place = level * (ordered.shape[1] - 1)
    low = ordered[:, math.floor(place)]
    high = ordered[:, math.ceil(place)]
    return ((low + high) / 2 if place % 1 == 0.5 else low + (high - low) * (place % 1))[
        :, None, None
    ]


def _scores(x: Tensor) -> Tensor:
    """Normal scores of the ranks; ties share their mean rank."""
    flat = x.flatten(1)
    ordered, order = flat.sort()
    ends = torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True)
    ends = torch.empty_like(ends).scatter_(1, order, ends)
    return torch.special.ndtri((ends.double() / 2 + 1 / 8) / (flat.shape[1] + 1 / 4)).view_as(x)


def _plain_rhat(x: Tensor) -> Tensor:
    return (x.mean(-1).var(-1) / x.var(-1).mean(-1) + 1 - 1 / x.shape[-1]).sqrt()


def _ess(x: Tensor) -> Tensor:
    """Geyer's initial monotone sequence estimate."""
    _, chains, length = x.shape
    spectrum = torch.fft.rfft(x - x.mean(-1, keepdim=True), 2 * length).abs().square()
    covariance = torch.fft.irfft(spectrum)[..., :length].mean(1) / length
    within = covariance[:, :1] * length / (length - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + x.mean(-1).var(-1, keepdim=True))
    rho[:, 0] = 1
    count = max((length - 1) // 2, 1)
    even = rho[:, 0 : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    used = (pairs[:, :-1] > 0).cumprod(-1)
    last = used.sum(-1, keepdim=True)
    rest = torch.where(pairs < 0, even.clamp(min=0), even).gather(1, last)[:, 0]
    time = 2 * (pairs[:, :-1].cummin(-1).values * used).sum(-1) + rest - 1
    size = chains * length
    constant = x.amax((1, 2)) == x.amin((1, 2))
    return (size / time.clamp(min=1 / math.log10(size))).masked_fill(constant, size)
