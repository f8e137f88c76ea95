"""Thin scikit-learn estimators. Each keeps the fitted torchbayes model in ``model_``."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin, DensityMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from torchbayes import models
from torchbayes.clustering.model import Clustering

__all__ = [
    "ClusteringEstimator",
    "GibbsDPEstimator",
    "GibbsEstimator",
    "SVDPEstimator",
    "StudentTMixtureEstimator",
    "StudentTRegressor",
]


class _Clusters(BaseEstimator):
    _model: ClassVar[Any]

    def fit(self, X: Any, y: Any = None) -> Self:
        rows = validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        options = self.get_params()
        seed = int(check_random_state(options.pop("random_state")).randint(2**31))
        self.model_ = self._model(**options, seed=seed).fit(rows)
        self.n_clusters_ = int(self.model_.n_clusters)
        self.weights_ = self.model_.weights.numpy()
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        return self.fit(X).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        return self._call("predict", X)

    def predict_proba(self, X: Any) -> np.ndarray:
        return self._call("predict_proba", X)

    def score_samples(self, X: Any) -> np.ndarray:
        return self._call("log_prob", X)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of the rows."""
        return float(self.score_samples(X).mean())

    def _call(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self, "model_")
        rows = validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
        return getattr(self.model_, method)(rows).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class _Mixture(DensityMixin, _Clusters):
    score = _Clusters.score  # the mixin's own returns None

    def fit(self, X: Any, y: Any = None) -> Self:
        self.means_ = super().fit(X).model_.means.numpy()
        return self

    @property
    def covariances_(self) -> np.ndarray:
        return self.model_.covariances.numpy()


class ClusteringEstimator(ClusterMixin, _Clusters):
    """See :class:`torchbayes.Clustering`. ``labels_`` are those of the fitted rows."""

    _model = Clustering

    def __init__(
        self, n_clusters: int | None = None, *, metric: str = "auto", random_state: Any = None
    ) -> None:
        self.n_clusters, self.metric, self.random_state = n_clusters, metric, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        self.labels_ = super().fit(X).predict(X)
        return self

    def outlier_probability(self, X: Any) -> np.ndarray:
        return self._call("outlier_probability", X)


class SVDPEstimator(_Mixture):
    """See :class:`torchbayes.SVDPMixture`."""

    _model = models.SVDPMixture

    def __init__(
        self,
        *,
        prior: Any = None,
        covariance: str = "full",
        alpha: float = 1.0,
        max_clusters: int = 200,
        random_state: Any = None,
    ) -> None:
        self.prior, self.covariance, self.alpha = prior, covariance, alpha
        self.max_clusters, self.random_state = max_clusters, random_state


class GibbsEstimator(_Mixture):
    """See :class:`torchbayes.GibbsMixture`."""

    _model = models.GibbsMixture

    def __init__(
        self,
        n_components: int = 1,
        *,
        prior: Any = None,
        covariance: str = "full",
        alpha: float = 1.0,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 500,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.prior, self.covariance, self.alpha = (
            n_components,
            prior,
            covariance,
            alpha,
        )
        self.chains, self.warmup, self.draws, self.random_state = (
            chains,
            warmup,
            draws,
            random_state,
        )


class GibbsDPEstimator(_Mixture):
    """See :class:`torchbayes.GibbsDPMixture`."""

    _model = models.GibbsDPMixture

    def __init__(
        self,
        *,
        prior: Any = None,
        covariance: str = "full",
        alpha: float | None = None,
        method: str = "auto",
        chains: int = 4,
        warmup: int = 200,
        draws: int = 500,
        random_state: Any = None,
    ) -> None:
        self.prior, self.covariance, self.alpha, self.method = prior, covariance, alpha, method
        self.chains, self.warmup, self.draws, self.random_state = (
            chains,
            warmup,
            draws,
            random_state,
        )


class StudentTMixtureEstimator(_Mixture):
    """See :class:`torchbayes.StudentTMixture`."""

    _model = models.StudentTMixture

    def __init__(
        self,
        n_components: int = 1,
        *,
        df: float | None = None,
        covariance: str = "full",
        random_state: Any = None,
    ) -> None:
        self.n_components, self.df = n_components, df
        self.covariance, self.random_state = covariance, random_state


class StudentTRegressor(RegressorMixin, BaseEstimator):
    """See :class:`torchbayes.StudentTRegression`."""

    def __init__(self, *, df: float | None = None) -> None:
        self.df = df

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        rows, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self.model_ = models.StudentTRegression(df=self.df).fit(
            rows, y, sample_weight=sample_weight
        )
        self.coef_, self.intercept_ = self.model_.coef.numpy(), float(self.model_.intercept)
        self.scale_, self.df_ = float(self.model_.scale), float(self.model_.df)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_
