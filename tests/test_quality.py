"""Floors under the agreement of the default clusters with known classes, for each kind of data."""

import hard_data
import numpy as np
import pytest
from sklearn import datasets
from support import ari

import torchbayes as tb


def agreement(x, truth):
    return ari(truth, tb.Clustering(seed=0).fit(x).predict(x))


@pytest.mark.parametrize(
    ("name", "floor"), [("iris", 0.55), ("wine", 0.65), ("breast_cancer", 0.65), ("digits", 0.6)]
)
def test_real_tables(name, floor):
    """The floor for iris admits two clusters, since two of its species overlap."""
    assert agreement(*getattr(datasets, f"load_{name}")(return_X_y=True)) > floor


@pytest.mark.parametrize(
    ("name", "floor"),
    [("measurements", 0.93), ("topics", 0.85), ("answers", 0.95), ("touching_blobs", 0.78)],
)
def test_generated_data(name, floor):
    make = getattr(hard_data, name)
    assert np.mean([agreement(*make(np.random.default_rng(seed))) for seed in range(3)]) > floor
