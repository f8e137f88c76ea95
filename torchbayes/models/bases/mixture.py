"""Models whose density is made of clusters."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, TypedDict, cast

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws, wording
from torchbayes.core.aliases import UserRows
from torchbayes.data import inputs, sparse
from torchbayes.data.projection import WIDE, Projection
from torchbayes.data.rows import Rows
from torchbayes.distributions.mixture import EllipticalMixture, mixture_of
from torchbayes.families import DirichletMultinomial, Family, NormalLowRank, Summary
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.predictive import (
    Mixture,
    best_component,
    posterior_draw,
    posterior_predictive,
)
from torchbayes.inference.variational import elbo
from torchbayes.inference.wide import all_rows
from torchbayes.models.bases.density import DensityModel
from torchbayes.partitions import PartitionPrior
from torchbayes.report import reporting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A figure draws ellipses while their matrices have at most so many cells in all.
ELLIPSE_CELLS = 2**24


class ConjugateFit(TypedDict):
    """The part of a fit that describes conjugate clusters."""

    prior: Family
    statistics: Summary
    process: PartitionPrior


class MixtureModel(DensityModel, registered=False):
    """A density made of clusters, numbered from the largest. Unused places have weight 0.

    Unless a model says otherwise, they are described by a conjugate prior, their statistics and a
    prior on partitions, as a variational fit leaves them.
    """

    _takes_tables = True

    def predict(self, x: UserRows) -> Tensor:
        """The most probable cluster (*batch, N) of each row."""
        if type(self)._pooled is MixtureModel._pooled:  # each component is a cluster
            return self._by_row(x, self._kept_clusters(), best_component)
        return self._by_row(x, self._kept_clusters(), self._best_cluster)

    def predict_proba(self, x: UserRows) -> Tensor:
        """The probability (*batch, N, K) of each cluster, differentiable in ``x``."""
        return self._by_row(
            x, self._kept_clusters(), lambda scores: self._pooled(scores).softmax(1).mT
        )

    def predict_log_proba(self, x: UserRows) -> Tensor:
        """The log of those probabilities (*batch, N, K), which does not underflow."""
        return self._by_row(
            x, self._kept_clusters(), lambda scores: self._pooled(scores).log_softmax(1).mT
        )

    @property
    def weights(self) -> Tensor:
        """Each cluster's share (*batch, K) of the rows. A place that is not in use has 0."""
        return self._shaped(self._kept("weights", self._weights).clone())

    @property
    def n_clusters(self) -> Tensor:
        """The number of clusters that hold rows, as a tensor (*batch,)."""
        return (self.weights > 0).sum(-1)

    @property
    def means(self) -> Tensor:
        """Each cluster's mean (*batch, K, D), in the order of ``weights``."""
        return self._shaped(self._kept("means", self._row_means).clone())

    @property
    def covariances(self) -> Tensor:
        """Each cluster's covariance (*batch, K, D, D), in the order of ``weights``."""
        if self._part("n_features") < WIDE:  # wider ones are too large to keep
            return self._shaped(self._kept("covariances", self._row_covariances).clone())
        return self._shaped(self._row_covariances())

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The Gaussian mixture with these ``weights``, ``means`` and ``covariances``.

        Unlike ``log_prob``, it ignores the uncertainty in them. It is float64 unless told.
        """
        return mixture_of(self.weights, self.means, self.covariances, None, dtype)

    def _kept_clusters(self) -> Mixture:
        return self._kept("clusters", lambda: self._seeing_rows(self._clusters()))

    def _grouped_components(self) -> tuple[Mixture, Tensor]:
        components, width = self._kept_clusters(), self._weights().shape[1]
        places = torch.arange(components.log_weights.shape[1], device=components.log_weights.device)
        return components, places % width == places[:width, None]

    def _refitted(self, rows: Rows, owners: Tensor) -> Mixture:
        fit = cast(ConjugateFit, self.fitted)
        prior, statistics = fit["prior"][owners], fit["statistics"][owners]
        if isinstance(prior, NormalLowRank) and isinstance(statistics, Sketch):
            is_learned = getattr(self, "prior", None) is None
            prior, statistics = all_rows.refit(rows, prior, statistics, is_learned)
        else:
            statistics = elbo.e_step(prior, statistics, rows)
        return posterior_predictive(prior, statistics, fit["process"][owners])

    def _require_room_for_matrices(self) -> None:
        size = 8 * self._weights().numel() * self.fitted["n_features"] ** 2
        checks.require_memory(size, "The covariance matrices", "Use means and weights alone.")

    def _family(self) -> Family:
        """A prior (B, 1) of the components' family."""
        return self._posterior()[0]

    def _takes_sparse(self) -> bool:
        return isinstance(self._family(), DirichletMultinomial) or self.fitted["sparse"]

    def _inspect(self, x: Tensor) -> bool:
        family = self._kept("family", self._family)
        if type(family).check is not Family.check:
            family.check(x.detach(), inputs.column_labels(self.fitted["n_features"], self.columns))
        return super()._inspect(x)

    def _row_means(self) -> Tensor:
        """The means (B, K, D) among the user's rows, if the components describe projected ones."""
        projection = self.fitted["projection"]
        return self._means() if projection is None else projection.lifted(self._means())

    def _row_covariances(self) -> Tensor:
        self._require_room_for_matrices()
        covariances = self._covariances()
        projection = self.fitted["projection"]
        if projection is None:
            return covariances
        basis = (projection.basis * projection.length)[:, None]
        return basis @ covariances @ basis.mT

    def _posterior(self) -> tuple[Family, Summary]:
        """The prior (B, 1) and the clusters' statistics (B, K)."""
        fit = cast(ConjugateFit, self.fitted)
        return fit["prior"], fit["statistics"]

    def _density(self) -> Mixture:
        return posterior_predictive(*self._posterior(), cast(ConjugateFit, self.fitted)["process"])

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        prior, statistics = self._posterior()
        device = generator.device
        return posterior_draw(prior.to(device), statistics.to(device), generator)

    def _clusters(self) -> Mixture:
        """The mixture that rows are assigned by."""
        return posterior_predictive(*self._posterior(), None)

    def _pooled(self, scores: Tensor) -> Tensor:
        """Scores (B, K, N) from those of ``_clusters``."""
        return scores

    def _best_cluster(self, scores: Tensor) -> Tensor:
        return self._pooled(scores).argmax(1)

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
        return self._cluster_table(member, rows=self._posterior()[1].count[member])

    def _cluster_table(self, member: int, /, **more: Tensor) -> str:
        weights = self._weights()[member]
        count = int((weights > 0).sum())
        rows = zip(range(count), weights, *more.values(), self._row_means()[member], strict=False)
        listing = reporting.table(["cluster", "weight", *more, "mean"], list(rows))
        return f"{wording.count_of(count, 'cluster')}\n{listing}"

    def figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import clusters

        x = x[~x.isnan().all(-1)]
        first = self._kept_clusters()[:1].to(x.device)
        labels = first.by_row(x[None], bool(x.isnan().any()), self._best_cluster)[0]
        count = int((self._weights()[0] > 0).sum())
        dim = self.fitted["n_features"]
        plain = count * dim**2 <= ELLIPSE_CELLS and self.fitted["projection"] is None
        shapes = self._shapes()[0, :count] if plain else None
        means = self._row_means()[0, :count]
        rows = sparse.dense(x, dim) if x.shape[-1] != dim else x
        return clusters.figure(rows, labels, means, shapes, self._first_density, self.columns)


class FittedMixture:
    """The components of ``model``, worked out once."""

    def __init__(self, model: MixtureModel) -> None:
        self.model = model
        #: (B, K); an unused place has weight 0.
        self.weights = model._weights()
        self.projection: Projection | None = model.fitted["projection"]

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
        """Rows (N, D) as the family's points (N, F), in units of their spread. NaN is drawn."""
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
