"""Known labels, lasting numbers, irrelevant columns, split and merge, and rules in SQL."""

import re
import sqlite3

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score as ari
from support import close, three

import torchbayes as tb

KINDS = ["plane", "numbers", "categories", "embeddings"]


def rows_of(kind, classes, seed=0):
    """Rows of up to six classes, which stand in the same places whatever the seed."""
    rng, size = np.random.default_rng(seed), len(classes)
    if kind == "categories":
        cells = np.where(
            rng.random((size, 10)) < 0.85, classes[:, None], rng.integers(0, 6, (size, 10))
        )
        return pd.DataFrame(cells).add_prefix("q").astype(pd.CategoricalDtype(range(6)))
    if kind == "plane":
        return 10 * np.c_[classes % 3, classes // 3] + rng.normal(size=(size, 2))
    dim, spread = (6, 5) if kind == "numbers" else (96, 1)
    centres = spread * np.random.default_rng(99).normal(size=(6, dim))
    return centres[classes] + rng.normal(size=(size, dim))


def classes_of(*sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def model(**options):
    return tb.Clustering(seed=0, resamples=2, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_known_classes_keep_their_numbers_and_rows(kind, tmp_path):
    truth = classes_of(60, 120, 100, 80)
    x = rows_of(kind, truth)
    labels = np.where((truth < 2) & (np.arange(360) % 5 == 0), 3 * (1 - truth), -1)
    labels[-1] = 0  # a row of another class, but the user's word stands
    tb.save(model().fit(x, labels=labels), tmp_path / "model.pt")
    found = tb.load(tmp_path / "model.pt").predict(x).numpy()
    assert (found == labels)[labels >= 0].all()
    assert (found[:180] == 3 * (1 - truth[:180])).mean() > 0.97
    assert ari(truth, found) > 0.95


@pytest.mark.parametrize("kind", KINDS)
def test_numbers_carry_over_and_changes_are_named(kind):
    before, after = classes_of(150, 120, 90), classes_of(0, 90, 150, 200)
    first = model().fit(rows_of(kind, before))
    x = rows_of(kind, after, 1)
    second = model().fit(x, previous=first)
    assert (second.predict(x).numpy() == after).mean() > 0.97
    assert {(change.kind, change.cluster) for change in second.changes} == {
        ("gone", 0),
        ("born", 3),
    }
    x = rows_of(kind, classes_of(0, 90, 150, 0, 100), 2)
    assert model().fit(x, previous=second).predict(x)[-100:].mode().values == 4


def test_a_stream_finds_a_late_cluster_in_constant_memory():
    stream, sizes = tb.Clustering(resamples=0), []
    for seed in range(12):
        stream.partial_fit(rows_of("numbers", classes_of(2600, 2400), seed))
        sizes.append(sum(buffer.numel() for buffer in stream.buffers()))
    truth = classes_of(10, 10, 150)
    stream.partial_fit(x := rows_of("numbers", truth, 50))
    assert stream.predict(x).tolist() == truth.tolist()
    assert sizes[-1] < 1.1 * sizes[4]


@pytest.mark.parametrize("kind", ["plane", "numbers", "categories"])
def test_irrelevant_columns_do_no_harm(kind):
    truth, rng = classes_of(150, 120, 90), np.random.default_rng(1)
    x = pd.DataFrame(rows_of(kind, truth)).add_prefix("real")
    noise = pd.DataFrame(rng.normal(size=(360, 10))).add_prefix("noise")
    x = x.join(noise).assign(coin=rng.choice(["a", "b"], 360))
    fitted = model().fit(x)
    assert ari(truth, fitted.predict(x)) > 0.95
    assert fitted.feature_importances.sum() == pytest.approx(1)
    assert fitted.feature_importances[-11:].sum() < 0.05


@pytest.mark.parametrize("kind", KINDS)
def test_split_and_merge_change_only_what_they_name(kind):
    x = rows_of(kind, classes_of(150, 120, 90, 60))
    whole = model().fit(x)
    labels, merged = whole.predict(x), whole.merge(1, 3)
    assert torch.equal(merged.predict(x), labels.masked_fill(labels == 3, 1))
    assert merged.describe()["size"].tolist() == torch.bincount(merged.predict(x)).tolist()
    parted = merged.split(1)
    assert torch.equal(parted.predict(x)[labels % 2 == 0], labels[labels % 2 == 0])
    assert ari(labels, parted.predict(x)) > 0.97
    assert parted.stability[parted.weights > 0].min() > 0.8
    with pytest.raises(ValueError, match="7"):
        whole.merge(0, 7)


def test_the_rules_run_in_sqlite_and_state_their_agreement():
    truth, rng = classes_of(200, 150, 100), np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            'spend "net"': 1000 * (truth == 0) + rng.normal(300, 60, 450),
            "orders": 8 * (truth == 0) + rng.normal(3, 1, 450),
            "owner's": np.array(["O'Neil", "O'Neil", "*/ --"])[truth],
            "plan": np.array(["a", "a", "b"])[truth],
            "tier": np.array(["x", "x", "y"])[truth],
        }
    ).mask(rng.random((450, 5)) < 0.05)
    fitted = model(n_clusters=3).fit(frame)
    with sqlite3.connect(":memory:") as database:
        frame.to_sql("customers", database)
        found = pd.read_sql(f"SELECT {fitted.to_sql()} AS cluster FROM customers", database)
    agreement = (found["cluster"] == fitted.predict(frame).numpy()).mean()
    assert agreement > 0.97
    assert f"{100 * agreement:.1f} percent" in fitted.to_sql()


def test_rules_do_not_apply_to_embeddings():
    with pytest.raises(ValueError, match="do not apply"):
        model().fit(rows_of("embeddings", classes_of(50, 50))).to_sql()


@pytest.mark.parametrize("count", [2, 3, 6])
def test_known_classes_with_a_number_of_clusters(count):
    truth = classes_of(100, 100, 100, 100)
    x, labels = (
        rows_of("numbers", truth),
        np.where((truth < 2) & (np.arange(400) % 5 == 0), truth, -1),
    )
    found = model(n_clusters=count).fit_predict(x, labels=labels).numpy()
    assert len(set(found)) == count
    assert (found == labels)[labels >= 0].all()


def test_a_figure_counts_the_clusters_and_not_their_numbers():
    x = rows_of("plane", classes_of(150, 120, 90))
    assert model().fit(x).merge(0, 1).plot(x).axes[0].get_title() == "2 clusters"


def test_the_rules_name_the_numbered_columns_of_a_frame(tmp_path):
    frame = pd.DataFrame(three()[0].numpy())
    tb.save(tb.Clustering(seed=0, resamples=0).fit(frame), tmp_path / "model.pt")
    model, database = tb.load(tmp_path / "model.pt"), sqlite3.connect(":memory:")
    frame.to_sql("t", database)
    found = database.execute(f"SELECT {model.to_sql(dialect='sqlite')} FROM t").fetchall()
    assert (np.ravel(found) == model.predict(frame).numpy()).mean() > 0.95


@pytest.mark.parametrize("small", [0.03, 0.4, -0.002])
def test_a_description_keeps_the_digits_of_a_small_value(small):
    rng = np.random.default_rng(0)
    x = np.r_[small * rng.normal(1, 0.1, 300), rng.normal(60, 5, 200)]
    text = tb.Clustering(seed=0, resamples=0).fit(x).describe()["distinguished_by"].iloc[0]
    close(float(re.search(r"low: ([-+.e\d]+)", text)[1]) / small, 1, 0.1)
