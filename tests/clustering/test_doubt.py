"""Stability, confidence, the verdict and outliers, tested by counting."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits, load_wine
from support import three

import torchbayes as tb
from benchmarks.doubt import shares_that_stay


def test_clear_clusters_are_stable_and_slices_are_not_called_groups():
    x = three(300, 5)[0]
    model = tb.Clustering(seed=0).fit(x)
    assert model.verdict == "clear"
    assert model.stability.min() > 0.95
    assert model.confidence(x).min() > 0.9
    slices = tb.Clustering(n_clusters=4, seed=0).fit(np.random.default_rng(0).normal(size=(600, 5)))
    assert slices.verdict == "none"
    assert slices.stability.mean() < 0.8


@pytest.mark.parametrize("load", [load_wine, load_digits])
def test_confidence_is_the_share_of_rows_that_stay(load):
    x = load().data[:900]
    model = tb.Clustering(seed=0).fit(x)
    stays, confidence = (
        shares_that_stay(x, model.predict(x).numpy(), 20),
        model.confidence(x).numpy(),
    )
    assert abs(confidence.mean() - stays.mean()) < 0.06
    assert stays[confidence > 0.95].mean() >= 0.95


@pytest.mark.parametrize("dim", [2, 8, 96])
def test_p_values_are_uniform_on_new_rows(dim):
    x = three(6000, dim)[0]
    model = tb.Clustering(resamples=0).fit(x[:3000])
    assert 0.035 < (model.outlier_p_value(x[3000:]) < 0.05).double().mean() < 0.065
    assert model.outlier_p_value(-3 * x[:50] + 40).max() < 0.01


def test_random_vectors_are_outliers_among_embeddings():
    torch.manual_seed(0)
    x = torch.randn(8, 256).repeat(100, 1) + (0.2 + torch.rand(800, 1)) * torch.randn(800, 256)
    model = tb.Clustering(resamples=0).fit(x)
    assert (model.outlier_probability(torch.randn(100, 256)) > 0.5).all()
    assert (model.outlier_probability(x) > 0.5).double().mean() < 0.03


def test_sizes_and_means_are_those_of_the_labelled_rows():
    x = np.random.default_rng(0).lognormal(size=(7000, 3)) ** 2
    model = tb.Clustering(n_clusters=4, resamples=0).fit(x)
    labels, described = model.predict(x).numpy(), model.describe()
    assert described["size"].tolist() == np.bincount(labels).tolist()
    np.testing.assert_allclose(described["x0"], np.bincount(labels, x[:, 0]) / np.bincount(labels))


def test_exemplars_are_central_and_padded():
    x = torch.tensor(np.random.default_rng(0).normal(size=(60, 3)) + 12 * np.eye(3).repeat(20, 0))
    model = tb.Clustering(resamples=0).fit(x)
    indices, labels = model.exemplars(x, 25), model.predict(x)
    assert (indices[:, 20:] == -1).all()
    for cluster, own in enumerate(indices[:, :20]):
        distances = (x[own] - x[labels == cluster].mean(0)).norm(dim=1)
        assert (labels[own] == cluster).all()
        assert distances[:5].mean() < distances[-5:].mean()


def test_doubt_survives_saving_and_is_named_when_absent(tmp_path):
    x = load_wine().data
    model = tb.Clustering(seed=0).fit(x)
    tb.save(model, tmp_path / "model.pt")
    loaded = tb.load(tmp_path / "model.pt")
    assert torch.equal(loaded.confidence(x), model.confidence(x))
    assert (loaded.verdict, loaded.summary()) == (model.verdict, model.summary())
    with pytest.raises(ValueError, match="resamples=0"):
        tb.Clustering(resamples=0).fit(x).confidence(x)
