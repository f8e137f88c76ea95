"""Kinds of data on which the number of clusters is easily got wrong, over seeds and sizes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer, load_digits, load_wine, make_moons
from sklearn.metrics import adjusted_rand_score as ari

import torchbayes as tb

SEEDS = range(3)


def fit(x, **options):
    return tb.Clustering(resamples=0, **options).fit(x)


def expect(x, truth, least):
    model = fit(x)
    assert ari(truth, model.predict(x)) >= least
    assert (model.outlier_probability(x) > 0.5).double().mean() < 0.1


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def topics(rng, sizes, width, noise):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    centres = unit(rng.normal(size=(len(sizes), width)))
    return unit(centres[truth] + noise * unit(rng.normal(size=(len(truth), width)))), truth


def test_few_single_populations_are_split_and_fewer_called_clear():
    from benchmarks.populations import single_populations

    models = [tb.Clustering(seed=0).fit(x) for _, x in single_populations((60, 149, 150, 600), 0)]
    assert np.mean([int(model.n_clusters) > 1 for model in models]) <= 0.1
    assert np.mean([model.verdict == "clear" for model in models]) <= 0.03


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("sizes", "noise"), [([10] * 40, 0.6), ([8] * 3, 0.8)])
def test_small_clusters_of_embeddings(seed, sizes, noise):
    expect(*topics(np.random.default_rng(seed), sizes, 160, noise), 0.9)


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_a_cluster_of_half_a_percent(seed):
    x, truth = topics(np.random.default_rng(seed), [1600, 1600, 1600, 25], 96, 1.0)
    assert ari(truth, fit(x).predict(x)) == 1


def test_many_clusters_on_a_grid():
    truth = np.arange(6000) % 200
    expect(
        10 * np.c_[truth % 20, truth // 20] + np.random.default_rng(1).normal(size=(6000, 2)),
        truth,
        0.95,
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_thinly_sampled_spirals(seed):
    turn = np.sqrt(np.linspace(0.08, 1, 80)) * 2.5 * np.pi
    arms = [turn * np.exp(1j * (turn + 2 * np.pi * arm / 3)) for arm in range(3)]
    x = np.concatenate(arms).view(float).reshape(-1, 2)
    expect(x + np.random.default_rng(seed).normal(0, 0.03, x.shape), np.arange(240) // 80, 0.95)


@pytest.mark.parametrize("seed", SEEDS)
def test_curves_in_redundant_columns(seed):
    x, truth = make_moons(600, noise=0.04, random_state=seed)
    expect(np.c_[x, x.sum(1), x[:, 0] - x[:, 1]], truth, 0.95)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_spike_at_zero_is_no_cluster(seed):
    rng = np.random.default_rng(seed)
    truth, items = rng.integers(0, 2, 800), rng.integers(15, 40, 800)
    tastes = np.array([[0.8, 0.18, 0.02], [0.18, 0.8, 0.02]])
    expect(rng.multinomial(items, tastes[truth]) / items[:, None], truth, 0.8)


@pytest.mark.parametrize("seed", SEEDS)
def test_heaped_ratings_are_no_clusters(seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, 2, 600)
    x = rng.normal(3 + 5 * truth[:, None], 1.5, (600, 6)).round().clip(0, 10)
    expect(np.where(rng.random(x.shape) < 0.5, 5 * (x / 5).round(), x), truth, 0.8)


@pytest.mark.parametrize("seed", SEEDS)
def test_classes_in_a_few_of_many_categories(seed):
    rng = np.random.default_rng(seed)
    truth, cells = rng.integers(0, 3, 1500), rng.integers(0, 4, (1500, 40))
    cells[:, :6] = np.where(rng.random((1500, 6)) < 0.6, truth[:, None], cells[:, :6])
    expect(pd.DataFrame(cells).astype("category"), truth, 0.7)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("size", [300, 1500])
def test_repeated_gps_fixes_are_no_clusters(seed, size):
    rng, truth = np.random.default_rng(seed), np.arange(size) % 4
    towns = np.array([[48.1, 11.6], [48.4, 10.9], [47.8, 12.2], [48.7, 11.9]])
    haunts = 0.03 * rng.normal(size=(4, 2, 2))
    resting = haunts[truth, rng.integers(0, 2, size)] + 2e-5 * rng.normal(size=(size, 2))
    moving = 0.03 * rng.normal(size=(size, 2))
    expect(towns[truth] + np.where(rng.random((size, 1)) < 0.45, resting, moving), truth, 0.9)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("length", [4, 10, 25])
def test_classes_of_runs_of_near_duplicates_are_among_the_levels(seed, length):
    rng = np.random.default_rng(seed)
    clips, truth = topics(rng, [15] * 5, 128, 0.8)
    frames = clips.repeat(length, 0) + 0.15 * unit(rng.normal(size=(75 * length, 128)))
    model = fit(unit(frames))
    levels = model, *map(model.cut, model.alternatives)
    assert max(ari(truth.repeat(length), one.predict(unit(frames))) for one in levels) >= 0.9


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dim", [2, 3, 8])
def test_unequal_densities(seed, dim):
    rng, truth = np.random.default_rng(seed), np.repeat([0, 1, 2], [700, 150, 60])
    centres = np.pad([[0.0, 0], [2.5, 0], [5, 12]], ((0, 0), (0, dim - 2)))
    spreads = np.array([0.1, 0.3, 1.5])[truth, None]
    expect(centres[truth] + spreads * rng.normal(size=(910, dim)), truth, 0.95)


#: Sizes on both sides of each number of rows or columns at which the method changes its means.
AROUND_THRESHOLDS = [
    *((size, 6) for size in (119, 120, 399, 401, 999, 1001, 2399, 2401, 4999, 5001)),
    *((300, dim) for dim in (1, 2, 3, 4, 47, 48, 50, 51, 199, 200, 256, 257)),
]


@pytest.mark.parametrize(("size", "dim"), AROUND_THRESHOLDS)
def test_no_threshold_on_rows_or_columns_flips_the_answer(size, dim):
    rng, truth = np.random.default_rng(0), np.arange(size) % 3
    one = (rng.normal(size=(size, 1)) + rng.normal(size=(size, dim))) / np.sqrt(2)
    assert int(fit(one).n_clusters) == 1
    centres = rng.permuted(np.tile([[-8.0], [0.0], [8.0]], dim), axis=0)
    expect(one + centres[truth], truth, 0.95)


@pytest.mark.parametrize("dim", [10, 60, 384])
def test_one_column_in_other_units_changes_nothing(dim):
    rng, truth = np.random.default_rng(0), np.arange(450) % 3
    x = 1.5 * rng.normal(size=(3, dim))[truth] + rng.normal(size=(450, dim))
    x[:, 0] = 1e6 * rng.normal(size=450)
    expect(x, truth, 0.95)


def test_order_padding_and_the_batch_change_nothing():
    rng = np.random.default_rng(0)
    x = torch.tensor(
        rng.normal(size=(200, 5)) + 3 * rng.integers(0, 2, (200, 2)) @ rng.normal(size=(2, 5))
    )
    expected = fit(x).predict(x)
    padded = torch.cat([x, torch.zeros(70, 5)])
    others = [
        fit(x[rng.permutation(200)]),
        tb.Clustering(resamples=0).fit(padded, sample_weight=torch.arange(270) < 200),
        fit([torch.randn(50, 5).double(), x])[1],
    ]
    assert all(torch.equal(model.predict(x), expected) for model in others)


def test_both_levels_of_nested_topics_are_offered():
    rng, topic = np.random.default_rng(1), np.arange(1600) % 40
    centres = unit(rng.normal(size=(10, 256))).repeat(4, 0) + 0.5 * unit(rng.normal(size=(40, 256)))
    x = unit(centres[topic] + unit(rng.normal(size=(1600, 256))))
    model = fit(x)
    offered = [one.predict(x) for one in (model, *map(model.cut, model.alternatives))]
    for truth in topic, topic // 4:
        assert max(ari(truth, labels) for labels in offered) > 0.85


def test_sparse_weights_of_words_are_clustered_by_cosine():
    rng, truth = np.random.default_rng(0), np.arange(300) % 3
    words = np.where(
        rng.random((300, 30)) < 0.6,
        100 * truth[:, None] + rng.integers(0, 100, (300, 30)),
        rng.integers(0, 50_000, (300, 30)),
    )
    places = np.arange(300).repeat(30), words.ravel()
    expect(scipy.sparse.csr_matrix((rng.uniform(0.5, 1, 9000), places), (300, 50_000)), truth, 0.95)


def test_a_range_and_a_least_size():
    x = np.random.default_rng(0).normal(size=(410, 4)) + 9 * np.eye(4).repeat([200, 100, 95, 15], 0)
    assert int(fit(x).n_clusters) == int(fit(x, n_clusters=(2, 6)).n_clusters) == 4
    assert int(fit(x, n_clusters=(6, 9)).n_clusters) in range(6, 10)
    for size in 0.05, 30:
        assert int(fit(x, min_cluster_size=size).n_clusters) == 3


@pytest.mark.parametrize("seed", range(4))
def test_many_clusters_of_few_rows_are_as_many_as_asked_for(seed):
    rng = np.random.default_rng(seed)
    x = 6 * rng.normal(size=(4, 12)).repeat(50, 0) + rng.standard_t(3, size=(200, 12))
    sizes = np.bincount(fit(x, n_clusters=30).predict(x))
    assert len(sizes) == 30 and sizes.min() >= 1


@pytest.mark.parametrize("seed", range(4))
def test_segments_of_one_population_have_the_least_size(seed):
    x = np.random.default_rng(seed).standard_t(3, size=(1000, 4))
    sizes = np.bincount(fit(x, n_clusters=8, min_cluster_size=50).predict(x))
    assert len(sizes) == 8 and sizes.min() >= 50


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("load", [load_breast_cancer, load_digits, load_wine])
def test_a_loosely_related_category_does_not_spoil_many_numbers(load, seed):
    numbers, truth = load(return_X_y=True, as_frame=True)
    rng = np.random.default_rng(seed)
    is_related = rng.random(len(truth)) < 0.3
    levels = np.where(is_related, truth % 3, rng.integers(0, 3, len(truth)))
    table = numbers.assign(category=np.array(list("abc"))[levels])
    alone = ari(truth, fit(numbers).predict(numbers))
    assert ari(truth, fit(table).predict(table)) > alone - 0.1
