"""Thin scikit-learn estimators. Each keeps the fitted torchbayes model in ``model_``."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, ClusterMixin, DensityMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from torchbayes import models
from torchbayes.clustering.model import RESAMPLES, Clustering
from torchbayes.compat import pickles
from torchbayes.core.aliases import UserRows
from torchbayes.data import frames
from torchbayes.families import Family
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.nn import GaussianClassifier, GaussianRegressor

if TYPE_CHECKING:
    from sklearn.utils import Tags
    from torch import Tensor

__all__ = [
    "ClusteringEstimator",
    "GaussianClassifierEstimator",
    "GaussianRegressorEstimator",
    "GibbsDPEstimator",
    "GibbsEstimator",
    "SVDPEstimator",
    "StudentTMixtureEstimator",
    "StudentTRegressor",
]


class _Clusters(BaseEstimator):
    _model: ClassVar[Callable[..., MixtureModel | Clustering]]
    #: Whether it takes categories and sparse rows.
    _takes_tables = False

    def __setstate__(self, state: dict[str, object]) -> None:
        pickles.add_new_options(type(self), state)
        super().__setstate__(state)

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit to the rows ``X`` (N, D), with NaN for missing cells. ``y`` is ignored."""
        return self._fit(X, None)

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None) -> Self:
        rows = self._rows(X, reset=True)
        options = self.get_params()
        seed = int(check_random_state(options.pop("random_state")).randint(2**31))
        self.model_ = self._model(**options, seed=seed).fit(rows, sample_weight=sample_weight)
        self.n_clusters_ = int(self.model_.n_clusters)
        self.weights_ = self.model_.weights.numpy()
        return self

    def fit_predict(self, X: ArrayLike, y: object = None) -> np.ndarray:
        """Fit to the rows ``X`` (N, D), and give the cluster (N,) of each."""
        return self.fit(X).predict(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable cluster (N,) of each of the rows ``X`` (N, D)."""
        return self._call("predict", X)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Each cluster's probability (N, K) for the rows ``X`` (N, D)."""
        return self._call("predict_proba", X)

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The log of those probabilities (N, K)."""
        return self._call("predict_log_proba", X)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """The log density (N,) of each of the rows ``X`` (N, D)."""
        return self._call("log_prob", X)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """The mean log density of the rows."""
        return float(self.score_samples(X).mean())

    def _call(self, method: str, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "model_")
        return getattr(self.model_, method)(self._rows(X, reset=False)).numpy()

    def _rows(self, X: ArrayLike, reset: bool) -> UserRows:
        """The checked rows, under their columns' names if they have any."""
        import pandas as pd

        frame = frames.as_pandas(X)
        if self._takes_tables and frames.is_frame(frame) and _has_categories(frame):
            return validate_data(self, frame, skip_check_array=True, reset=reset)
        rows = validate_data(
            self,
            X,
            dtype=[np.float64, np.float32] if reset else np.float64,
            accept_sparse="csr" if self._takes_tables else False,
            ensure_all_finite="allow-nan",
            reset=reset,
        )
        is_named = hasattr(self, "feature_names_in_") and isinstance(rows, np.ndarray)
        return pd.DataFrame(rows, columns=self.feature_names_in_) if is_named else rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = self._takes_tables
        return tags


def _has_categories(frame: UserRows) -> bool:
    return any(dtype.kind not in "fiub" for dtype in frame.dtypes)


class _Mixture(DensityMixin, _Clusters):
    model_: MixtureModel
    score = _Clusters.score  # the mixin's own returns None

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit to the rows ``X`` (N, D), with NaN for missing cells. ``y`` is ignored."""
        self.means_ = super().fit(X).model_.means.numpy()
        return self

    @property
    def covariances_(self) -> np.ndarray:
        """Each cluster's covariance (K, D, D)."""
        return self.model_.covariances.numpy()


class ClusteringEstimator(ClusterMixin, _Clusters):
    """Finds clusters of any shape, and their number, in place of ``HDBSCAN`` or ``KMeans``.

    Args:
        n_clusters: a number, a range ``(low, high)``, or None to find it.
        min_cluster_size: the fewest rows in a cluster, or, if below 1, their share.
        resamples: the refits that measure doubt; 0 skips them.
        metric: "euclidean", "cosine" or "auto".
        random_state: a seed, a ``RandomState`` or None.

    Attributes:
        labels_: (N,), the fitted rows' clusters.
        n_clusters_: the number of clusters found.
        weights_: (K,), each cluster's share of the rows.
        model_: the fitted ``torchbayes.Clustering``.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> from torchbayes.sklearn import ClusteringEstimator
        >>> X, _ = make_blobs(200, centers=[[0, 0], [9, 9]], random_state=0)
        >>> ClusteringEstimator(random_state=0).fit(X).n_clusters_
        2
    """

    _model = Clustering
    _takes_tables = True

    def __init__(
        self,
        n_clusters: int | tuple[int, int] | None = None,
        *,
        min_cluster_size: float | None = None,
        resamples: int = RESAMPLES,
        metric: str = "auto",
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.min_cluster_size = min_cluster_size
        self.resamples = resamples
        self.metric = metric
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to an array, a sparse matrix of counts, or a frame that may hold categories.

        ``sample_weight`` (N,) says how many times each row counts, and ``y`` is ignored.
        """
        self.labels_ = self._fit(X, sample_weight).predict(X)
        return self

    def confidence(self, X: ArrayLike) -> np.ndarray:
        """The probability (N,) that each of the rows ``X`` stays with its cluster in a refit."""
        return self._call("confidence", X)

    def outlier_p_value(self, X: ArrayLike) -> np.ndarray:
        """The share (N,) of the fitted rows that are at least as isolated as each of ``X``."""
        return self._call("outlier_p_value", X)

    def outlier_probability(self, X: ArrayLike) -> np.ndarray:
        """A score (N,) for the rows ``X`` (N, D), which passes 0.5 for an outlier."""
        return self._call("outlier_probability", X)


class SVDPEstimator(_Mixture):
    """A variational Dirichlet-process mixture, in place of ``BayesianGaussianMixture``.

    Args:
        prior: a conjugate prior; None learns one from the rows.
        covariance: "auto", "full", "low_rank", "diag", "tied" or "spherical".
        rank: the directions of its own that a low-rank component has; None chooses.
        alpha: the concentration; larger values favour more clusters.
        max_clusters: the most clusters to allow.
        random_state: a seed, a ``RandomState`` or None.

    Attributes:
        n_clusters_: the number of clusters found.
        weights_: (K,), each cluster's share of the rows.
        means_: (K, D), the clusters' means.
        model_: the fitted ``torchbayes.SVDPMixture``.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> from torchbayes.sklearn import SVDPEstimator
        >>> X, _ = make_blobs(200, centers=[[0, 0], [9, 9]], random_state=0)
        >>> SVDPEstimator(random_state=0).fit(X).n_clusters_
        2
    """

    _model = models.SVDPMixture

    def __init__(
        self,
        *,
        prior: Family | None = None,
        covariance: str = "auto",
        rank: int | None = None,
        alpha: float = 1.0,
        max_clusters: int = 200,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.prior = prior
        self.covariance = covariance
        self.rank = rank
        self.alpha = alpha
        self.max_clusters = max_clusters
        self.random_state = random_state


class GibbsEstimator(_Mixture):
    """A mixture with a known number of clusters, fitted by Gibbs sampling.

    Args:
        n_components: the number of clusters.
        prior: a conjugate prior; None learns one from the rows.
        covariance: "full", "diag", "tied" or "spherical".
        alpha: the Dirichlet prior on the weights; larger values make them more even.
        chains: the number of Markov chains; None chooses it.
        warmup: the sweeps of each chain that are thrown away.
        draws: the sweeps of each chain that are kept; None runs until the chains agree.
        random_state: a seed, a ``RandomState`` or None.

    Attributes:
        n_clusters_: the number of clusters found.
        weights_: (K,), each cluster's share of the rows.
        means_: (K, D), the clusters' means.
        model_: the fitted ``torchbayes.GibbsMixture``.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> from torchbayes.sklearn import GibbsEstimator
        >>> X, _ = make_blobs(200, centers=[[0, 0], [9, 9]], random_state=0)
        >>> GibbsEstimator(2, warmup=20, draws=50, random_state=0).fit(X).n_clusters_
        2
    """

    _model = models.GibbsMixture

    def __init__(
        self,
        n_components: int = 1,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float = 1.0,
        chains: int | None = None,
        warmup: int = 200,
        draws: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.prior = prior
        self.covariance = covariance
        self.alpha = alpha
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.random_state = random_state


class GibbsDPEstimator(_Mixture):
    """A Dirichlet-process mixture, fitted by Gibbs sampling.

    Args:
        prior: a conjugate prior; None learns one from the rows.
        covariance: "full", "diag", "tied" or "spherical".
        alpha: the concentration; None learns it.
        method: "polya", "collapsed", "blocked" or "auto".
        chains: the number of Markov chains; None chooses it.
        warmup: the sweeps of each chain that are thrown away.
        draws: the sweeps of each chain that are kept; None runs until the chains agree.
        random_state: a seed, a ``RandomState`` or None.

    Attributes:
        n_clusters_: the number of clusters found.
        weights_: (K,), each cluster's share of the rows.
        means_: (K, D), the clusters' means.
        model_: the fitted ``torchbayes.GibbsDPMixture``.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> from torchbayes.sklearn import GibbsDPEstimator
        >>> X, _ = make_blobs(200, centers=[[0, 0], [9, 9]], random_state=0)
        >>> GibbsDPEstimator(warmup=20, draws=50, random_state=0).fit(X).n_clusters_
        2
    """

    _model = models.GibbsDPMixture

    def __init__(
        self,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float | None = None,
        method: str = "auto",
        chains: int | None = None,
        warmup: int = 200,
        draws: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.prior = prior
        self.covariance = covariance
        self.alpha = alpha
        self.method = method
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.random_state = random_state


class StudentTMixtureEstimator(_Mixture):
    """A mixture of heavy-tailed clusters, in place of ``GaussianMixture``.

    Args:
        n_components: the number of clusters.
        df: the degrees of freedom; None estimates them.
        covariance: "full", "diag", "tied" or "spherical".
        random_state: a seed, a ``RandomState`` or None.

    Attributes:
        n_clusters_: the number of clusters found.
        weights_: (K,), each cluster's share of the rows.
        means_: (K, D), the clusters' means.
        model_: the fitted ``torchbayes.StudentTMixture``.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> from torchbayes.sklearn import StudentTMixtureEstimator
        >>> X, _ = make_blobs(200, centers=[[0, 0], [9, 9]], random_state=0)
        >>> StudentTMixtureEstimator(2, random_state=0).fit(X).n_clusters_
        2
    """

    _model = models.StudentTMixture

    def __init__(
        self,
        n_components: int = 1,
        *,
        df: float | None = None,
        covariance: str = "full",
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_components = n_components
        self.df = df
        self.covariance = covariance
        self.random_state = random_state


class StudentTRegressor(RegressorMixin, BaseEstimator):
    """Linear regression that outliers do not move.

    Args:
        df: the degrees of freedom; None estimates them.

    Attributes:
        coef_: (D,), the slopes.
        intercept_: the response where every predictor is 0.
        scale_: the residuals' scale.
        df_: their degrees of freedom.
        model_: the fitted ``torchbayes.StudentTRegression``.

    Examples:
        >>> from torchbayes.sklearn import StudentTRegressor
        >>> X, y = [[0], [1], [2], [3], [4], [5], [6]], [0.1, 1.9, 4.2, 90, 7.8, 10.1, 12]
        >>> StudentTRegressor(df=2).fit(X, y).coef_.round().tolist()
        [2.0]
    """

    def __init__(self, *, df: float | None = None) -> None:
        self.df = df

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the responses ``y`` (N,) to the predictors ``X`` (N, D), with optional
        weights (N,).
        """
        rows, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self.model_ = models.StudentTRegression(df=self.df).fit(
            rows, y, sample_weight=sample_weight
        )
        self.coef_, self.intercept_ = self.model_.coef.numpy(), float(self.model_.intercept)
        self.scale_, self.df_ = float(self.model_.scale), float(self.model_.df)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The expected response (N,) for the predictors ``X`` (N, D)."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_ + self.intercept_


class GaussianClassifierEstimator(ClassifierMixin, BaseEstimator):
    """A classifier for embeddings that learns in one pass, in place of ``LogisticRegression``.

    Args:
        components: the most for each class.
        balanced: whether all classes are equally likely, whatever their counts.
        rank: the directions of its own that a component has; None chooses.
        decay: what each row multiplies all earlier weight by.

    Attributes:
        classes_: the classes' names.
        model_: the ``torchbayes.nn.GaussianClassifier``.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> from torchbayes.sklearn import GaussianClassifierEstimator
        >>> X, y = make_blobs(200, centers=[[0, 0], [9, 9]], random_state=0)
        >>> GaussianClassifierEstimator().fit(X, y).score(X, y)
        1.0
    """

    def __init__(
        self,
        *,
        components: int | str = "auto",
        balanced: bool = False,
        rank: int | None = None,
        decay: float = 1.0,
    ) -> None:
        self.components = components
        self.balanced = balanced
        self.rank = rank
        self.decay = decay

    def __setstate__(self, state: dict[str, object]) -> None:
        pickles.add_new_options(type(self), state)
        super().__setstate__(state)

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn afresh from the rows ``X`` (N, D) and their classes ``y`` (N,)."""
        return self._learn(X, y, None, afresh=True)

    def partial_fit(self, X: ArrayLike, y: ArrayLike, classes: ArrayLike | None = None) -> Self:
        """Learn from more rows. The first call must list all the ``classes`` that will come."""
        is_first = not hasattr(self, "model_")
        if is_first and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit.")
        return self._learn(X, y, classes, afresh=is_first)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable class (N,) of each of the rows ``X`` (N, D)."""
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Each class's probability (N, C) for the rows ``X`` (N, D)."""
        return np.exp(self._call("forward", X))

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The log of those probabilities (N, C)."""
        return self._call("forward", X)

    def novelty(self, X: ArrayLike) -> np.ndarray:
        """Minus the log of the chance (N,) that a new row of a known class is as unusual."""
        return self._call("novelty", X)

    def _learn(self, X: ArrayLike, y: ArrayLike, classes: ArrayLike | None, afresh: bool) -> Self:
        rows, labels = validate_data(self, X, y, dtype=np.float64, reset=afresh)
        check_classification_targets(labels)
        known = unique_labels(labels if classes is None else classes) if afresh else self.classes_
        if unknown := set(labels.tolist()) - set(known.tolist()):
            raise ValueError(
                f"y holds classes that the first call did not list: {sorted(unknown)}."
            )
        head = (
            GaussianClassifier(rows.shape[1], len(known), **self.get_params())
            if afresh
            else self.model_
        )
        self.model_: GaussianClassifier = head.update(rows, np.searchsorted(known, labels))
        self.classes_: np.ndarray = known
        return self

    def _call(self, method: str, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "model_")
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        return getattr(self.model_, method)(rows).numpy()


class GaussianRegressorEstimator(RegressorMixin, BaseEstimator):
    """Linear regression whose ridge the evidence chooses, in place of ``BayesianRidge``.

    Args:
        decay: what each row multiplies all earlier weight by.

    Attributes:
        coef_: the slopes (D,), or (T, D) for several targets.
        intercept_: the mean where every feature is 0.
        model_: the ``torchbayes.nn.GaussianRegressor``.

    Examples:
        >>> from torchbayes.sklearn import GaussianRegressorEstimator
        >>> X, y = [[0], [1], [2], [3], [4]], [0.1, 1.9, 4.2, 6.0, 7.8]
        >>> GaussianRegressorEstimator().fit(X, y).coef_.round().tolist()
        [2.0]
    """

    def __init__(self, *, decay: float = 1.0) -> None:
        self.decay = decay

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn afresh from the rows ``X`` (N, D) and their targets ``y``, (N,) or (N, T)."""
        return self._learn(X, y, sample_weight, afresh=True)

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn from more rows."""
        return self._learn(X, y, sample_weight, afresh=not hasattr(self, "model_"))

    def predict(
        self, X: ArrayLike, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive means for the rows ``X`` (N, D), and perhaps their standard deviations."""
        check_is_fitted(self, "model_")
        rows = validate_data(self, X, dtype=np.float64, reset=False)
        if not return_std:
            return self._shaped(self.model_(rows), 1)
        predicted = self.model_.to_distribution(rows)
        return self._shaped(predicted.loc, 1), self._shaped(predicted.variance.sqrt(), 1)

    @property
    def coef_(self) -> np.ndarray:
        """The slopes."""
        return self._shaped(self.model_.coef, 0)

    @property
    def intercept_(self) -> np.ndarray:
        """The mean where every feature is 0."""
        return self._shaped(self.model_.intercept, 0)

    def _shaped(self, values: Tensor, targets_dim: int) -> np.ndarray:
        return (values.squeeze(targets_dim) if self._is_flat else values).numpy()

    def _learn(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, afresh: bool
    ) -> Self:
        rows, targets = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, multi_output=True, reset=afresh
        )
        if sample_weight is not None and not np.asarray(sample_weight).any():
            raise ValueError("Every sample_weight is zero; give at least one row a weight.")
        columns = targets.reshape(len(rows), -1)
        head = (
            GaussianRegressor(rows.shape[1], columns.shape[1], decay=self.decay)
            if afresh
            else self.model_
        )
        self.model_: GaussianRegressor = head.update(rows, columns, sample_weight=sample_weight)
        self._is_flat: bool = targets.ndim == 1
        return self
