"""Every kind of table, alone or in a list, gives the same clusters."""

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from support import ari
from tables import GROUP, measurements

import torchbayes as tb
from torchbayes.data import sparse
from torchbayes.sklearn import ClusteringEstimator


def fit(x, **guidance):
    return tb.Clustering(seed=0, resamples=0).fit(x, **guidance)


def word_counts():
    is_topical = np.arange(300) // 100 == GROUP[:, None]
    return scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.005 + 0.3 * is_topical))


def with_string_views():
    views = pa.array(np.array(["x", "y", "z"])[GROUP].tolist(), pa.string_view())
    return measurements().assign(plan=pd.arrays.ArrowExtensionArray(views))


TABLES = {
    "lazy": lambda: polars.from_pandas(measurements()).lazy(),
    "string view": with_string_views,
    "128 bits": lambda: polars.from_pandas(measurements()).with_columns(
        count=polars.Series(GROUP, dtype=polars.Int128)
    ),
    "unused levels": lambda: measurements().assign(
        town=pd.Categorical.from_codes(GROUP, [f"town {code}" for code in range(3000)])
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_this_type_is_clustered(name):
    table = TABLES[name]()
    assert ari(GROUP, fit(table).predict(table)) == 1


@pytest.mark.parametrize("convert", [polars.from_pandas, pa.table])
def test_the_tables_of_a_list_are_matched_by_name_and_may_differ_in_length(convert):
    first, second = measurements(), measurements(GROUP[:140]).iloc[:, ::-1]
    model = fit([convert(first), convert(second)])
    assert model.columns == list(first)
    assert model.n_clusters.tolist() == [3, 2]
    assert ari(GROUP[:140], model[1].predict(second)) == 1


def test_each_table_of_a_list_has_labels_of_its_own_length():
    frames = [measurements(), measurements(GROUP[:140])]
    labels = [pd.Series(np.where(frame.index < 3, 0, -1)) for frame in frames]
    assert fit(frames, labels=labels).n_clusters.tolist() == [3, 2]
    with pytest.raises(ValueError, match="labels"):
        fit(frames, labels=labels[::-1])


def test_a_list_is_imputed_as_a_list():
    sets = [measurements().to_numpy(), measurements(GROUP[:90]).to_numpy()]
    shapes = [draws.shape for draws in tb.SVDPMixture(seed=0).fit(sets).impute(sets, 3)]
    assert shapes == [(3, 180, 4), (3, 90, 4)]


def test_sparse_rows_that_are_too_narrow_are_told_the_width():
    with pytest.raises(ValueError, match="300"):
        fit(word_counts()).predict(word_counts()[:, :200])


def test_a_labelled_sparse_row_has_its_class_when_it_comes_alone():
    labels = np.where(np.arange(180) % 4 == 0, GROUP, -1)
    labels[0] = 2
    assert fit(word_counts(), labels=labels).predict(word_counts()[[0]]).item() == 2


def test_the_estimator_hands_names_categories_and_weights_to_its_model():
    frame = measurements().assign(plan=np.array(["x", "y", "z"])[GROUP])
    estimator = ClusteringEstimator(resamples=0, random_state=0)
    estimator.fit(frame, sample_weight=np.where(GROUP == 2, 5, 1))
    assert estimator.model_.columns == list(frame)
    assert estimator.model_.describe()["size"].tolist() == [200, 80, 60]


@pytest.mark.parametrize("kind", [tb.Clustering, tb.SVDPMixture])
def test_one_long_sparse_row_does_not_pad_all_at_once(kind, monkeypatch):
    rates = np.kron(np.eye(3), np.ones(100)).repeat(50, 0) * 0.1
    counts = np.random.default_rng(0).poisson(rates)
    counts[7] = 1
    x, weights = scipy.sparse.csr_matrix(counts), np.r_[0, np.ones(149)]
    whole = kind(seed=0).fit(x, sample_weight=weights)
    wanted = whole.predict(x), whole.log_prob(x)

    sizes, pack = [], sparse.pack
    monkeypatch.setattr(sparse, "PART_CELLS", 20_000)
    monkeypatch.setattr(sparse, "pack", lambda *given: sizes.append(pack(*given)) or sizes[-1])
    parted = kind(seed=0).fit(x, sample_weight=weights)
    assert torch.equal(parted.predict(x), wanted[0])
    assert torch.allclose(parted.log_prob(x), wanted[1], atol=1e-3)
    assert max(packed.numel() for packed in sizes) <= 20_000
