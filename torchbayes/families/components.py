"""What a family hands to the algorithms: K densities that are evaluated together."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core.records import Record
from torchbayes.families.summary import Summary


class Observation:
    """Rows (S, N, D) with missing cells, as components (S, K) see them."""

    #: Log densities (S, K, N) of the observed cells.
    log_prob: Tensor

    def summarise(self, responsibilities: Tensor) -> Summary:
        """Expected statistics (S, K) under ``responsibilities`` (S, K, N)."""
        raise NotImplementedError

    def entropy(self) -> Tensor | float:
        """The entropy (S, K, N) of whatever :meth:`summarise` took expectations over."""
        return 0.0

    def impute(self, labels: Tensor, generator: Generator | None) -> Tensor:
        """The rows, with their missing cells drawn from component ``labels`` (S, N)."""
        raise NotImplementedError


class Components(Record):
    """Densities of batch shape (..., K): what a family hands to the algorithms."""

    def log_prob(self, x: Tensor) -> Tensor:
        """Log densities (..., K, N) of rows (..., N, D)."""
        raise NotImplementedError

    def sample(self, generator: Generator | None) -> Tensor:
        """One row (..., K, D) from each density."""
        raise NotImplementedError

    def moments(self) -> tuple[Tensor, Tensor]:
        """Means (..., K, D) and covariances (..., K, D, D)."""
        raise NotImplementedError

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        """Means and variances (..., K, D), for when D x D would be too large."""
        means, covariances = self.moments()
        return means, covariances.diagonal(dim1=-2, dim2=-1)

    def locations(self) -> Tensor:
        """The means (..., K, D) alone."""
        return self.marginal_moments()[0]

    def observe(self, x: Tensor) -> Observation:
        """The work that all uses of rows (S, N, D) with NaN share."""
        raise ValueError("This family cannot handle missing values; drop the rows with NaN.")

    def marginal_log_prob(self, x: Tensor) -> Tensor:
        """Log densities (S, K, N) of rows (S, N, D), with their NaN cells integrated out."""
        return self.observe(x).log_prob

    def impute(self, x: Tensor, labels: Tensor, generator: Generator | None) -> Tensor:
        """Rows (S, N, D) whose NaN cells are drawn from component ``labels`` (S, N)."""
        return self.observe(x).impute(labels, generator)

    def scores(self, x: Tensor, log_weights: Tensor, missing: bool) -> Tensor:
        """Log weight (S, K) plus log density, (S, K, N)."""
        return (self.marginal_log_prob(x) if missing else self.log_prob(x)) + log_weights[..., None]

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        """Temporary cells that scoring one row takes, for components of this batch ``shape``."""
        return shape.numel() * dim
