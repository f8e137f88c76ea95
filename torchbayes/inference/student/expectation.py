"""The E-step for Student-t mixtures, single distributions and regression."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.backend.ops.precisions import precisions
from torchbayes.core import linalg
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families.gaussian.densities import Elliptical, Normals, Students, elliptical
from torchbayes.families.tails import Expectation


@dataclass(frozen=True)
class Problem:
    """What is fitted.

    Attributes:
        tolerance: the gain, in nats a row, below which a member stops.
        tails: "learned", "fixed", or "normal" for a Gaussian.
        regression: whether the last column is explained by the others.
        mixture: whether the starts are random clusterings.
        covariance: "tied" and "spherical" constrain the scales.
    """

    tolerance: float
    tails: str
    regression: bool = False
    mixture: bool = False
    covariance: str = "full"


@dataclass(eq=False)
class Estimate(Record):
    """Parameters (S, K). For regression ``loc`` holds the slopes and then the intercept.

    ``scale`` is (S, K, D, D) or its diagonal. ``pinned`` marks scales that lie on their floor.
    """

    log_weights: Tensor
    loc: Tensor
    scale: Tensor
    df: Tensor
    pinned: Tensor

    def components(self, normal: bool, loc: Tensor | None = None) -> Elliptical:
        diagonal = self.scale.ndim == 3
        whiten = self.scale.rsqrt() if diagonal else linalg.whitener(self.scale)
        fields = elliptical(self.loc if loc is None else loc, whiten)
        return Normals(*fields) if normal else Students(*fields, self.df)


def expect(estimate: Estimate, rows: Rows, problem: Problem) -> Expectation:
    """The E-step: a row's precision is Gamma((df + D) / 2, (df + distance) / 2)."""
    normal = problem.tails == "normal"
    components = estimate.components(
        normal, torch.zeros_like(estimate.loc[..., :1]) if problem.regression else None
    )
    df = None if normal else estimate.df
    coefficients = estimate.loc[:, 0] if problem.regression else None
    return precisions(rows, components, estimate.log_weights, df, coefficients)
