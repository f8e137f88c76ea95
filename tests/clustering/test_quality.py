"""Floors under the agreement of the default clusters with known classes, for each kind of data."""

import hard_data
import numpy as np
import pytest
from sklearn import datasets
from support import ari

import torchbayes as tb
from torchbayes.clustering.partition import proposals, score


def agreement(x, truth):
    return ari(truth, tb.Clustering(seed=0).fit(x).predict(x))


@pytest.mark.parametrize(
    ("name", "floor"), [("iris", 0.85), ("wine", 0.8), ("breast_cancer", 0.75), ("digits", 0.78)]
)
def test_real_tables(name, floor):
    assert agreement(*getattr(datasets, f"load_{name}")(return_X_y=True)) > floor


@pytest.mark.parametrize(
    ("term", "without", "classes", "floor"),
    [
        ((score, "NUMBERS"), score.NUMBERS._replace(cut=0.0), range(9), 0.8),
        ((proposals, "VOTE"), 0.0, range(2, 5), 0.9),
    ],
)
def test_digits_that_need_a_term_of_the_score(term, without, classes, floor, monkeypatch):
    """These subsets were picked because the floor fails on them without that term."""
    x, truth = datasets.load_digits(return_X_y=True)
    is_kept = np.isin(truth, classes)
    assert agreement(x[is_kept], truth[is_kept]) > floor
    monkeypatch.setattr(*term, without)
    assert agreement(x[is_kept], truth[is_kept]) < floor


@pytest.mark.parametrize(
    ("name", "floor"),
    [("measurements", 0.93), ("topics", 0.85), ("answers", 0.95), ("touching_blobs", 0.78)],
)
def test_generated_data(name, floor):
    make = getattr(hard_data, name)
    assert np.mean([agreement(*make(np.random.default_rng(seed))) for seed in range(3)]) > floor
