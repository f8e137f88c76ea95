"""What is said of clusters stays true after the user has had a hand in them."""

import numpy as np
import pytest
import torch
from tables import GROUP, measurements

import torchbayes as tb


def test_cutting_up_one_normal_cluster_loses_the_clear_verdict():
    model = tb.Clustering(seed=0).fit(measurements(GROUP.repeat(3)))
    assert model.verdict == "clear"
    assert model.split(0, 4).verdict == "weak"


@pytest.mark.parametrize("seed", range(2))
def test_classes_dealt_at_random_are_not_clear(seed):
    classes = np.random.default_rng(seed).permutation(GROUP)
    assert tb.Clustering(seed=0).fit(measurements(), labels=classes).verdict == "weak"


def test_a_row_without_values_is_only_as_sure_as_its_cluster_is_large():
    model = tb.Clustering(seed=0).fit(measurements().to_numpy())
    assert model.confidence([[np.nan] * 4]).item() == pytest.approx(80 / 180, abs=0.01)


def test_the_likeliest_cluster_is_the_predicted_one_after_a_split():
    x = measurements(GROUP.repeat(2), apart=3.5)
    model = tb.Clustering(n_clusters=3, seed=0).fit(x)
    for cluster in model.predict(x).unique():  # as tensors, which is how a user has them
        parts = model.split(cluster, 3)
        assert parts.n_clusters == 5
        assert torch.equal(parts.predict(x), parts.predict_proba(x).argmax(-1))


def test_a_high_class_number_takes_no_room_for_those_below_it():
    x = measurements().to_numpy()
    labels = np.where(np.arange(180) < 10, 9999, -1)
    high, low = (tb.Clustering(seed=0).fit(x, labels=one) for one in (labels, labels.clip(None, 0)))
    assert torch.equal(high.predict(x), low.predict(x) + 9999)
    assert torch.equal(high.confidence(x), low.confidence(x))
    assert high.stability[9999:].tolist() == low.stability.tolist()
