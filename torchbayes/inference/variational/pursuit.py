"""The best cuts through sets of rows, along a few directions each."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import draws, repeatable
from torchbayes.core.special import running_sum

#: A projection is binned this finely,
BINS = 48
#: over this many standard deviations on each side.
REACH = 4.0


def best_cuts(
    z: Tensor, weights: Tensor, rounding: Tensor, uniforms: Tensor, offered: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of ``Cuts``. ``uniforms`` pick the rows that directions start from."""
    count, _, dim = z.shape
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)
    weighted = z * shares[..., None]
    columns = z.mT.contiguous()
    anchors = z.take_along_dim(draws.pick(weights, uniforms.expand(count, -1))[..., None], 1)
    axis = anchors[:, :1]
    for _ in range(4):
        axis = torch.nn.functional.normalize(axis @ columns @ weighted, dim=-1)
    oblique, middle, explained = _two_means(
        torch.cat([axis, anchors[:, 1:]], 1), columns, weighted, shares
    )
    widest = explained.argmax(1)[:, None, None]
    two_means = oblique.take_along_dim(widest, 1), middle.take_along_dim(widest, 1)
    if offered.shape[1]:
        oblique = torch.cat([oblique, axis, offered], 1)

    gain, threshold = _scan(
        torch.cat([oblique @ columns, columns], 1),
        shares,
        torch.cat([oblique.square() @ rounding.mT, rounding.mT], 1),
        weights.sum(-1),
    )
    tried = oblique.shape[1]
    best = gain[:, :tried].argmax(1)[:, None, None]
    column = gain[:, tried:].argmax(1)[:, None, None]
    along = (torch.arange(dim, device=z.device) == column).to(z.dtype)
    far = z.take_along_dim((z.square().sum(-1) * (weights > 0)).argmax(-1)[:, None, None], 1)
    thresholds = [
        threshold.take_along_dim(best, 1),
        threshold.take_along_dim(column + tried, 1),
        two_means[1],
        0.75 * far.square().sum(-1, keepdim=True),
    ]
    directions = [oblique.take_along_dim(best, 1), along, two_means[0], far]
    gains = gain.gather(1, torch.cat([best, column + tried], 1)[..., 0])
    return torch.cat(directions, 1), torch.cat(thresholds, 1), gains


def _two_means(
    directions: Tensor, columns: Tensor, weighted: Tensor, shares: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Directions and thresholds after two steps of two-means, and the scatter that they explain."""
    middle = torch.zeros_like(directions[..., :1])
    for _ in range(2):
        above = (directions @ columns > middle).to(columns.dtype)
        mass = above @ shares[..., None]
        moment = above @ weighted
        inner = moment / mass.clamp(min=1e-9)
        outer = -moment / (1 - mass).clamp(min=1e-9)
        directions = inner - outer
        middle = (directions * (inner + outer)).sum(-1, keepdim=True) / 2
    return directions, middle, (moment * directions).sum(-1)


def _scan(values: Tensor, shares: Tensor, floor: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """For centred projections (C, J, M), the best two-normal fit's gain (C, J) and threshold.

    This is the minimum-error threshold of Kittler and Illingworth (1986).
    """
    spread = (values.square() @ shares[..., None]).sqrt().clamp(min=1e-15)
    width = 2 * REACH / BINS
    bins = (values / (spread * width)).add_(BINS / 2).clamp_(0, BINS - 1).long()
    mass = values.new_zeros(*values.shape[:2], BINS)
    mass = repeatable.scatter_add(mass, -1, bins, shares[:, None].expand_as(values))
    centres = (torch.arange(BINS, device=values.device) - (BINS - 1) / 2).to(values.dtype) * width
    below = running_sum(torch.stack([mass, mass * centres, mass * centres.square()]))
    share, first, second = torch.stack([below, below[..., -1:] - below], 1)
    share = share.clamp(min=1e-9)
    # Each side has two imagined rows of unit variance, so that a few close rows do not win.
    imagined = (2 / total.clamp(min=1))[:, None, None]
    variance = ((second - first.square() / share).clamp(min=0) + imagined) / (share + imagined)
    variance = variance + floor / spread.square() + width**2 / 12
    fit = (share * (share.log() - variance.log() / 2)).sum(0)
    gain = (fit[..., :-1] - fit[..., -1:]).masked_fill(share.amin(0)[..., :-1] < 1e-6, -torch.inf)
    gain, place = gain.max(-1)
    return gain, (centres[place] + width / 2)[..., None] * spread
