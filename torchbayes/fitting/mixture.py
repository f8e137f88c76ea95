"""Models whose density is made of clusters."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, distributions

from torchbayes.core import checks, linalg
from torchbayes.families import Family, Summary
from torchbayes.fitting import reporting
from torchbayes.fitting.density import DensityModel
from torchbayes.inference.predictive import Mixture, posterior_predictive


class MixtureModel(DensityModel):
    """A density made of clusters, numbered from the largest. Unused places have weight 0.

    Unless a model says otherwise, they are described by a conjugate prior and their statistics.
    """

    _results_file = "labels.csv"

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

    def to_distribution(self) -> distributions.MixtureSameFamily:
        """The Gaussian mixture with these ``weights``, ``means`` and ``covariances``.

        Unlike ``log_prob``, it ignores the uncertainty in them.
        """
        root = linalg.cholesky(self.covariances)
        parts = distributions.MultivariateNormal(self.means, scale_tril=root)
        return distributions.MixtureSameFamily(distributions.Categorical(self.weights), parts)

    def _results(self, x: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        best = torch.cat(
            [torch.stack(self.predict_proba(part).max(-1)) for part in x.split(2**15)], 1
        )
        results = {"cluster": best[1].long(), "probability": best[0].round(decimals=6)}
        return results, ~x.isnan().all(-1)

    def _posterior(self) -> tuple[Family, Summary]:
        """The prior (B, 1) and the clusters' statistics (B, K)."""
        fit: Any = self._fitted
        return fit["prior"], fit["statistics"]

    def _clusters(self) -> Mixture:
        """The mixture that rows are assigned by."""
        return posterior_predictive(*self._posterior(), None)

    def _pooled(self, scores: Tensor) -> Tensor:
        """Scores (B, K, N) from those of ``_clusters``."""
        return scores

    def _weights(self) -> Tensor:
        count = self._posterior()[1].count
        return count / count.sum(-1, keepdim=True)

    def _means(self) -> Tensor:
        prior, statistics = self._posterior()
        return prior.posterior(statistics).mean

    def _covariances(self) -> Tensor:
        prior, statistics = self._posterior()
        return prior.posterior(statistics).moments()[1]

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
