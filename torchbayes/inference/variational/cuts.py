"""First guesses of how to cut each cluster in two, by projection pursuit.

Many directions are tried cheaply, each by the best threshold of a histogram. Only the best few
cuts go on to variational passes. No direction depends on a column's unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.records import Record
from torchbayes.inference.variational import pursuit

#: Directions that start from random rows, and are then moved by two-means steps.
RANDOM_DIRECTIONS = 4
#: The place of the two-means cut among the four.
TWO_MEANS = 2
#: Up to this many features, directions also come from eigenvectors, which cost D^3.
EIGEN_FEATURES = 24


@dataclass(eq=False)
class Cuts(Record):
    """``directions`` (C, 4, D), ``thresholds`` (C, 4, 1), and the first two's ``gains`` a row."""

    directions: Tensor
    thresholds: Tensor
    gains: Tensor

    def sides(self, z: Tensor) -> Tensor:
        return self.directions @ z.mT > self.thresholds


def propose(z: Tensor, weights: Tensor, rounding: Tensor, generator: Generator | None) -> Cuts:
    """Four cuts through each set of centred rows ``z`` (C, M, D).

    They are the best oblique direction, the best single column, the two-means cut that explains
    most scatter, and a cut around the farthest row. ``rounding`` (C, 1, D) is the variance below
    which a column says nothing, so that ties do not pass for clusters.
    """
    uniforms = draws.uniform(z.new_empty(RANDOM_DIRECTIONS + 1), generator)
    offered = z[:, :0]
    if 1 < z.shape[-1] <= EIGEN_FEATURES:
        shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-30)
        offered = _eigenvectors(z, shares, rounding)
    return Cuts(*pursuit.best_cuts(z, weights, rounding, uniforms, offered))


def _eigenvectors(z: Tensor, shares: Tensor, rounding: Tensor) -> Tensor:
    """The directions (C, 2, D) of least and most kurtosis (Peña, Prieto and Viladomat, 2010).

    They are found after whitening, so they see thin, tilted clusters.
    """
    columns = z.mT
    weighted = z * shares[..., None]
    covariance = (columns @ weighted).double()
    ridge = rounding[:, 0] + 1e-6 * linalg.diagonal(covariance) + 1e-12
    whiten = linalg.whitener(covariance + torch.diag_embed(ridge)).to(columns.dtype)
    white = whiten @ columns
    fourth = (white * white.square().sum(1, keepdim=True)) @ weighted @ whiten.mT
    vectors = linalg.eigh(fourth)[1].mT
    return vectors[:, :: vectors.shape[1] - 1] @ whiten
