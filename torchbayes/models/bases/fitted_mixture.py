"""A fitted mixture as a value: all that grouping, freezing and plotting need of it."""

from __future__ import annotations

import functools

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.aliases import UserRows
from torchbayes.data.projection import Projection
from torchbayes.families import Family
from torchbayes.inference.predictive import Mixture
from torchbayes.models.bases.mixture import MixtureModel


class FittedMixture:
    """The components of ``model``, worked out once."""

    def __init__(self, model: MixtureModel) -> None:
        self.model = model
        #: (B, K); an unused place has weight 0.
        self.weights = model._weights()
        self.projection: Projection | None = model._fitted.get("projection")

    @functools.cached_property
    def components(self) -> Mixture:
        """What rows are assigned by. A sampler has several draws of each component."""
        with torch.inference_mode(False):  # it is kept, and a later call may want gradients
            return self.model._seeing_rows(self.model._clusters())

    @functools.cached_property
    def density(self) -> Mixture:
        """The predictive density, with any projection."""
        with torch.inference_mode(False):
            return self.model._seeing_rows(self.model._density())

    @property
    def family(self) -> Family:
        return self.model._family()

    @property
    def takes_sparse(self) -> bool:
        return self.model._takes_sparse()

    def scores(self, x: Tensor, member: int) -> Tensor:
        """Log weight plus log density (K, N) of rows (N, D) under one data set's components."""
        member = member if len(self.weights) > 1 else 0
        components = self.components[member : member + 1].to(x.device)
        scores = components.by_row(
            x[None], bool(x.isnan().any()), lambda s: self.model._pooled(s).mT
        )
        return scores[0].mT

    def features(self, x: Tensor, member: int) -> Tensor:
        """Rows (N, D) as the family's points (N, F), in units of their spread. Gaps are drawn."""
        generator = draws.new_generator(0, 0, x.device)
        x = self.components[member, None].to(x.device).impute(x[None], generator)
        return (
            self.family[member, None]
            .to(x.device)
            .features(x, x.var(1, correction=0, keepdim=True))[0][0]
        )

    def draw(self, index: int, count: int, generator: Generator) -> Mixture:
        """The parameters behind imputation ``index`` of ``count``."""
        return self.model._seeing_rows(self.model._draw(index, count, generator))

    def rows(self, x: UserRows) -> Tensor:
        """A user's rows as a checked tensor (..., N, D)."""
        return self.model._rows(x)

    def inspect(self, x: Tensor) -> bool:
        """Raise for an impossible cell, and say whether any is missing."""
        return self.model._inspect(x)
