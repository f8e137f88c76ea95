"""Models that give a density, and those among them that give clusters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.inference.predictive import Mixture
from torchbayes.models import inputs, reporting
from torchbayes.models.base import Model


class DensityModel(Model):
    """A model with a predictive density."""

    def log_prob(self, x: Any) -> Tensor:
        """Normalised predictive log density (*batch, N), differentiable in ``x``.

        Missing cells are integrated out.
        """
        return self._by_row(x, self._density(), lambda scores: scores.logsumexp(1))

    def forward(self, x: Any) -> Tensor:
        return self.log_prob(x)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Rows (*batch, n, D) from the predictive density."""
        state, density = self._fitted, self._density()
        dim, count = state["n_features"], checks.whole("n", n, 0)
        checks.require_memory(
            16 * count * dim * len(density.log_weights), f"{n:,} samples", "Draw fewer at a time."
        )
        rows = density.sample(count, dim, self._generator(seed, density.log_weights.device))
        return self._shaped(rows).to(getattr(torch, state["dtype"]))

    def impute(self, x: Any, n: int = 1, *, seed: int | None = None) -> Tensor:
        """``n`` completions (n, *batch, N, D) of the rows; observed cells are untouched."""
        x, count = self._rows(x).detach(), checks.whole("n", n)
        inputs.inspect_cells(x, self.columns)
        checks.require_memory(16 * count * x.numel(), f"{n:,} imputations", "Ask for fewer.")
        generator, results = self._generator(seed, x.device), []
        for index in range(count):
            mixture, rows, batch = self._paired(self._draw(index, count, generator), x)
            results.append(mixture.impute(rows, generator).reshape(batch + x.shape[-2:]))
        return torch.stack(results).to(x.dtype)

    def _density(self) -> Mixture:
        raise NotImplementedError

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        """The parameters behind imputation ``index`` of ``count``."""
        return self._density()

    def _paired(self, mixture: Mixture, x: Tensor) -> tuple[Mixture, Tensor, tuple[int, ...]]:
        """The mixture and rows with one leading dimension each, and the result's batch shape."""
        batch, own = self._broadcast(x), tuple(self._fitted["batch"])
        mixture = mixture.to(x.device)
        if math.prod(own) == 1:
            return mixture, x.reshape(1, -1, x.shape[-1]), batch
        if batch != own:
            members = torch.arange(math.prod(own), device=x.device)
            mixture = mixture[members.view(own).expand(batch).flatten()]
        return mixture, x.expand(batch + x.shape[-2:]).flatten(0, -3), batch

    def _by_row(self, x: Any, mixture: Mixture, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        x = self._rows(x)
        missing, _ = inputs.inspect_cells(x, self.columns)
        mixture, rows, batch = self._paired(mixture, x)
        result = mixture.by_row(rows, missing, reduce)
        result = result.reshape(batch + x.shape[-2:-1] + result.shape[2:])
        dtype = torch.promote_types(x.dtype, torch.float32)
        return result.to(dtype) if result.is_floating_point() else result

    def _first_density(self, x: Tensor) -> Tensor:
        """Log density (N,) of rows (N, D) under the first data set's fit, for figures."""
        first = self._density()[:1].to(x.device)
        return first.by_row(x[None], False, lambda scores: scores.logsumexp(1))[0]


class MixtureModel(DensityModel):
    """A density made of clusters, numbered from the largest. Unused places have weight 0."""

    def predict(self, x: Any) -> Tensor:
        """The most probable cluster (*batch, N) of each row."""
        return self._by_row(x, self._clusters(), lambda scores: self._pooled(scores).argmax(1))

    def predict_proba(self, x: Any) -> Tensor:
        """The probability (*batch, N, K) of each cluster, differentiable in ``x``."""
        return self._by_row(x, self._clusters(), lambda scores: self._pooled(scores).softmax(1).mT)

    @property
    def weights(self) -> Tensor:
        """(*batch, K)."""
        return self._shaped(self._weights())

    @property
    def n_clusters(self) -> Tensor:
        """(*batch,)."""
        return (self.weights > 0).sum(-1)

    @property
    def means(self) -> Tensor:
        """(*batch, K, D)."""
        return self._shaped(self._means())

    @property
    def covariances(self) -> Tensor:
        """(*batch, K, D, D)."""
        size = 8 * self._means().numel() * self._fitted["n_features"]
        checks.require_memory(size, "The covariance matrices", "Use means and weights alone.")
        return self._shaped(self._covariances())

    def _clusters(self) -> Mixture:
        """The mixture that rows are assigned by."""
        return self._density()

    def _pooled(self, scores: Tensor) -> Tensor:
        """Scores (B, K, N) from those of ``_clusters``."""
        return scores

    def _weights(self) -> Tensor:
        return self._clusters().log_weights.exp()

    def _means(self) -> Tensor:
        raise NotImplementedError

    def _covariances(self) -> Tensor:
        raise NotImplementedError

    def _shapes(self) -> Tensor:
        """The matrices that a figure draws as ellipses."""
        return self._covariances()

    def _table(self, member: int) -> str:
        return self._cluster_table(member)

    def _cluster_table(self, member: int, **more: Tensor) -> str:
        weights = self._weights()[member]
        count = int((weights > 0).sum())
        rows = zip(range(count), weights, *more.values(), self._means()[member], strict=False)
        listing = reporting.table(["cluster", "weight", *more, "mean"], list(rows))
        return f"{count} cluster{'s' * (count != 1)}\n{listing}"

    def _figure(self, x: Tensor) -> Any:
        from torchbayes.plots import clusters

        first = self._clusters()[:1].to(x.device)
        x = x[~x.isnan().all(-1)]
        labels = first.by_row(x[None], bool(x.isnan().any()), lambda s: self._pooled(s).argmax(1))
        count = int((self._weights()[0] > 0).sum())
        covariances = self._shapes()[0, :count] if x.shape[-1] <= 1024 else None
        return clusters.figure(
            x, labels[0], self._means()[0, :count], covariances, self._first_density, self.columns
        )
