"""First guesses of how to cut each cluster in two, by projection pursuit.

Many directions are tried cheaply, each by the best threshold of a histogram. Only the best few
cuts go on to variational passes. No direction depends on a column's unit.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.backend import launch_cuts
from torchbayes.core import draws, linalg
from torchbayes.core.special import running_sum

#: Directions that start from random rows, and are then moved by two-means steps.
RANDOM_DIRECTIONS = 4
#: A projection is binned this finely, over this many standard deviations on each side.
BINS, REACH = 48, 4.0
#: Up to this many features, directions also come from eigenvectors, which cost D^3.
EIGEN_FEATURES = 24
#: Levels of repeated cuts, and the nats that each must gain.
DEPTH, CLEAR_GAIN = 3, 5.0


class Cuts(NamedTuple):
    """``directions`` (C, 4, D), ``thresholds`` (C, 4, 1), and the first two's ``gains`` a row."""

    directions: Tensor
    thresholds: Tensor
    gains: Tensor

    def sides(self, z: Tensor) -> Tensor:
        return self.directions @ z.mT > self.thresholds


def proposed(z: Tensor, weights: Tensor, rounding: Tensor, generator: Generator | None) -> Cuts:
    """Four cuts through each set of centred rows ``z`` (C, M, D).

    They are the best oblique direction, the best single column, the two-means cut that explains
    most scatter, and a cut around the farthest row. ``rounding`` (C, 1, D) is the variance below
    which a column says nothing, so that ties do not pass for clusters.
    """
    count, _, dim = z.shape
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)
    uniforms = draws.uniform(z.new_empty(RANDOM_DIRECTIONS + 1), generator)
    offered = _eigenvectors(z, shares, rounding) if 1 < dim <= EIGEN_FEATURES else z[:, :0]
    if backend.usable(z):
        return Cuts(*launch_cuts.fused(z, weights, rounding, uniforms, offered, BINS, REACH))
    weighted, columns = z * shares[..., None], z.mT.contiguous()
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
    best, column = (
        gain[:, :tried].argmax(1)[:, None, None],
        gain[:, tried:].argmax(1)[:, None, None],
    )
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
    return Cuts(torch.cat(directions, 1), torch.cat(thresholds, 1), gains)


def pieces(z: Tensor, weights: Tensor, rounding: Tensor, generator: Generator | None) -> Tensor:
    """Labels (C, M) below 2^DEPTH, from cutting again and again wherever a projection has a gap."""
    labels = torch.zeros_like(weights, dtype=torch.int64)
    cluster = torch.arange(len(z), device=z.device)
    for level in range(DEPTH):
        total = weights.sum(-1)
        centred = z[cluster] - (weights / total[:, None])[:, None] @ z[cluster]
        found = proposed(centred, weights, rounding[cluster], generator)
        gain, best = found.gains.max(-1)
        # The best of many directions gains by chance, the more so the more features there are.
        clear = gain * total > CLEAR_GAIN + z.shape[-1] * (best == 0)
        if not clear.any():
            break
        side = found.sides(centred).take_along_dim(best[:, None, None], 1)[clear, 0]
        cluster, weights = cluster[clear], weights[clear]
        labels.index_add_(0, cluster, (side & (weights > 0)).long() << level)
        cluster, weights = cluster.repeat(2), torch.cat([weights * side, weights * ~side])
        cluster, weights = cluster[weights.any(-1)], weights[weights.any(-1)]
    return labels


def _two_means(
    directions: Tensor, columns: Tensor, weighted: Tensor, shares: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Directions and thresholds after two steps of two-means, and the scatter that they explain."""
    middle = torch.zeros_like(directions[..., :1])
    for _ in range(2):
        above = (directions @ columns > middle).to(columns.dtype)
        mass, moment = above @ shares[..., None], above @ weighted
        inner, outer = moment / mass.clamp(min=1e-9), -moment / (1 - mass).clamp(min=1e-9)
        directions = inner - outer
        middle = (directions * (inner + outer)).sum(-1, keepdim=True) / 2
    return directions, middle, (moment * directions).sum(-1)


def _eigenvectors(z: Tensor, shares: Tensor, rounding: Tensor) -> Tensor:
    """The directions (C, 2, D) of least and most kurtosis (Peña, Prieto and Viladomat, 2010).

    They are found after whitening, so they see thin, tilted clusters.
    """
    columns, weighted = z.mT, z * shares[..., None]
    covariance = (columns @ weighted).double()
    ridge = rounding[:, 0] + 1e-6 * linalg.diagonal(covariance) + 1e-12
    whiten = linalg.whitener(covariance + torch.diag_embed(ridge)).to(columns.dtype)
    white = whiten @ columns
    fourth = (white * white.square().sum(1, keepdim=True)) @ weighted @ whiten.mT
    vectors = torch.linalg.eigh(fourth).eigenvectors.mT
    return vectors[:, :: vectors.shape[1] - 1] @ whiten


def _scan(values: Tensor, shares: Tensor, floor: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """For centred projections (C, J, M), the best two-normal fit's gain (C, J) and threshold.

    This is the minimum-error threshold of Kittler and Illingworth (1986).
    """
    spread = (values.square() @ shares[..., None]).sqrt().clamp(min=1e-15)
    width = 2 * REACH / BINS
    bins = (values / (spread * width)).add_(BINS / 2).clamp_(0, BINS - 1).long()
    mass = values.new_zeros(*values.shape[:2], BINS)
    mass.scatter_add_(-1, bins, shares[:, None].expand_as(values))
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
