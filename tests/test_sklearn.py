import numpy as np
import pytest
from scipy import sparse
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import ari, close, three

from torchbayes import sklearn as estimators

pytestmark = pytest.mark.filterwarnings("ignore::torchbayes.FitWarning")
SHORT = dict(chains=1, warmup=1, draws=2)


@pytest.mark.parametrize("name", estimators.__all__)
def test_check_estimator(name):
    # On sparse rows, these two take anything that has predict_proba for a classifier, and crash.
    sparse_checks = "check_estimator_sparse_array", "check_estimator_sparse_matrix"
    unsuited = dict.fromkeys(sparse_checks * (name == "ClusteringEstimator"), "for classifiers")
    estimator = getattr(estimators, name)(**SHORT if "Gibbs" in name else {})
    results = check_estimator(estimator, expected_failed_checks=unsuited)
    statuses = {result["status"] for result in results if result["check_name"] not in unsuited}
    assert statuses <= {"passed", "skipped"}


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_the_clustering_estimator_takes_sparse_counts(form):
    truth = np.arange(80) % 2
    counts = form(np.random.default_rng(0).poisson(np.repeat(np.eye(2), 10, 1)[truth] * 4))
    estimator = estimators.ClusteringEstimator(random_state=0).fit(counts)
    assert ari(truth, estimator.predict(counts)) == 1
    assert estimator.predict_proba(counts).shape == (80, 2)


def test_the_clustering_estimator():
    x, truth = three()
    estimator = estimators.ClusteringEstimator(random_state=0).fit(x.numpy())
    assert ari(truth, estimator.labels_) == 1 and estimator.n_clusters_ == 3
    assert estimator.outlier_probability([[1e3, 1e3]]) > 0.99


def test_a_pipeline_in_a_grid_search():
    x, truth = three()
    pipeline = make_pipeline(StandardScaler(), estimators.StudentTMixtureEstimator(random_state=0))
    grid = {"studenttmixtureestimator__n_components": [1, 3]}
    assert ari(truth, GridSearchCV(pipeline, grid, cv=2).fit(x.numpy()).predict(x.numpy())) == 1
    y = x.numpy() @ [1, 2] + np.random.default_rng(0).standard_cauchy(150) / 10
    search = GridSearchCV(
        estimators.StudentTRegressor(), {"df": [1, 1e6]}, scoring="neg_median_absolute_error"
    )
    close(search.fit(x.numpy(), y).best_estimator_.coef_, [1, 2], 0.01)
