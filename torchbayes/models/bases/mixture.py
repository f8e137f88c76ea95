"""Models whose density is made of clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypedDict, cast

import torch
from torch import Tensor

from torchbayes.core import checks, wording
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import inputs, sparse
from torchbayes.data.prepared import Data, prepare_any
from torchbayes.distributions.mixture import EllipticalMixture, mixture_of
from torchbayes.families import DirichletMultinomial, Family, Summary
from torchbayes.inference.predictive import Mixture, best_component, posterior_predictive
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.frozen import FrozenMixture
from torchbayes.report import reporting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A figure draws ellipses while their matrices have at most so many cells in all.
ELLIPSE_CELLS = 2**24


class ConjugateFit(TypedDict):
    """The part of a fit that describes conjugate clusters."""

    prior: Family
    statistics: Summary


class MixtureModel(DensityModel, registered=False):
    """A density made of clusters, numbered from the largest. Unused places have weight 0.

    Unless a model says otherwise, they are described by a conjugate prior and their statistics.
    """

    def predict(self, x: UserRows) -> Tensor:
        """The most probable cluster (*batch, N) of each row."""
        if type(self)._pooled is MixtureModel._pooled:  # each component is a cluster
            return self._by_row(x, self._clusters(), best_component)
        return self._by_row(x, self._clusters(), lambda scores: self._pooled(scores).argmax(1))

    def predict_proba(self, x: UserRows) -> Tensor:
        """The probability (*batch, N, K) of each cluster, differentiable in ``x``."""
        return self._by_row(x, self._clusters(), lambda scores: self._pooled(scores).softmax(1).mT)

    def predict_log_proba(self, x: UserRows) -> Tensor:
        """The log of those probabilities (*batch, N, K), which does not underflow."""
        return self._by_row(
            x, self._clusters(), lambda scores: self._pooled(scores).log_softmax(1).mT
        )

    @property
    def weights(self) -> Tensor:
        """Each cluster's share (*batch, K) of the rows. A place that is not in use has 0."""
        return self._shaped(self._weights())

    @property
    def n_clusters(self) -> Tensor:
        """The number of clusters that hold rows, as a tensor (*batch,)."""
        return (self.weights > 0).sum(-1)

    @property
    def means(self) -> Tensor:
        """Each cluster's mean (*batch, K, D), in the order of ``weights``."""
        return self._shaped(self._row_means())

    @property
    def covariances(self) -> Tensor:
        """Each cluster's covariance (*batch, K, D, D), in the order of ``weights``."""
        self._require_room_for_matrices()
        covariances = self._covariances()
        projection = self._fitted.get("projection")
        if projection is not None:
            basis = (projection.basis * projection.length)[:, None]
            covariances = basis @ covariances @ basis.mT
        return self._shaped(covariances)

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The Gaussian mixture with these ``weights``, ``means`` and ``covariances``.

        Unlike ``log_prob``, it ignores the uncertainty in them. It is float64 unless told.
        """
        return mixture_of(self.weights, self.means, self.covariances, None, dtype)

    def freeze(self, dtype: torch.dtype = torch.float32) -> torch.nn.Module:
        """A copy made of plain tensor operations, for compiling and export.

        Args:
            dtype: the precision of its results. Its arithmetic has at least float32.

        Returns:
            A module that takes complete numeric rows (N, D), and gives their log density (N,) and
            their probabilities (N, K).
        """
        if self._fitted["batch"]:
            raise ValueError("freeze is for one data set; call it on model[i].")
        components = self._seeing_rows(self._clusters())
        width = self._weights().shape[1]
        groups = (
            torch.arange(components.log_weights.shape[1], device=components.log_weights.device)
            % width
        )
        return FrozenMixture(self._seeing_rows(self._density()), components, groups, dtype, width)

    def _prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        return prepare_any(x, sample_weight, self._device_for(x, device))

    def _require_room_for_matrices(self) -> None:
        size = 8 * self._weights().numel() * self._fitted["n_features"] ** 2
        checks.require_memory(size, "The covariance matrices", "Use means and weights alone.")

    def _family(self) -> Family:
        """A prior (B, 1) of the components' family."""
        return self._posterior()[0]

    def _takes_sparse(self) -> bool:
        return isinstance(self._family(), DirichletMultinomial) or self._fitted.get("sparse", False)

    def _inspect(self, x: Tensor) -> bool:
        family = self._family()
        if type(family).check is not Family.check:
            family.check(x.detach(), inputs.column_labels(self._fitted["n_features"], self.columns))
        return super()._inspect(x)

    def _row_means(self) -> Tensor:
        """The means (B, K, D) among the user's rows, if the components describe projected ones."""
        projection = self._fitted.get("projection")
        return self._means() if projection is None else projection.lifted(self._means())

    def _posterior(self) -> tuple[Family, Summary]:
        """The prior (B, 1) and the clusters' statistics (B, K)."""
        fit = cast(ConjugateFit, self._fitted)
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

    def _cluster_table(self, member: int, /, **more: Tensor) -> str:
        weights = self._weights()[member]
        count = int((weights > 0).sum())
        rows = zip(range(count), weights, *more.values(), self._row_means()[member], strict=False)
        listing = reporting.table(["cluster", "weight", *more, "mean"], list(rows))
        return f"{wording.count_of(count, 'cluster')}\n{listing}"

    def _figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import clusters

        x = x[~x.isnan().all(-1)]
        labels = self._member_scores(x).argmax(0)
        count = int((self._weights()[0] > 0).sum())
        dim = self._fitted["n_features"]
        plain = count * dim**2 <= ELLIPSE_CELLS and self._fitted.get("projection") is None
        shapes = self._shapes()[0, :count] if plain else None
        means = self._row_means()[0, :count]
        rows = sparse.dense(x, dim) if x.shape[-1] != dim else x
        return clusters.figure(rows, labels, means, shapes, self._first_density, self.columns)

    def _member_scores(self, x: Tensor, member: int = 0) -> Tensor:
        """Log weight plus log density (K, N) of rows (N, D) under one data set's clusters."""
        clusters = self._seeing_rows(self._clusters())[member : member + 1].to(x.device)
        return clusters.by_row(x[None], bool(x.isnan().any()), lambda s: self._pooled(s).mT)[0].mT
