"""Groups that an average over all the rows would miss: small, tight, rare or on another scale."""

import numpy as np
import pandas as pd
import pytest
from support import ari, cases, groups_in_a_row

import torchbayes as tb

SEEDS = cases(range(4), costly=(1, 2, 3))


def labels_of(x, **guidance):
    return tb.Clustering(seed=0, resamples=0).fit(x, **guidance).predict(x).numpy()


@pytest.mark.parametrize("seed", SEEDS)
def test_counts_that_differ_by_factors_are_compared_by_their_logarithms(seed):
    rng = np.random.default_rng(seed)
    tags = rng.integers(4, size=(2000, 2))
    tags[400:, 1] = tags[400:, 0]  # a fifth of the rows may carry two
    is_on = (tags[..., None] == np.arange(4)).any(1)
    counts = rng.poisson(np.where(is_on, 800, 30) * rng.lognormal(0, 0.55, is_on.shape))
    assert ari(is_on @ [1, 2, 4, 8], labels_of(counts)) >= 0.85


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("size", "dim"), [(30, 3), (20, 8)])
def test_a_small_far_group_is_a_cluster(size, dim, seed):
    x = np.random.default_rng(seed).normal(size=(2000 + size, dim))
    x[:size, 0] += 12
    assert ari(np.arange(len(x)) < size, labels_of(x)) >= 0.9


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("count", "size", "dim"), [(5, 20, 4), (6, 40, 8), (20, 50, 3)])
def test_groups_in_a_row_are_found_among_noisy_columns(count, size, dim, seed):
    x, truth = groups_in_a_row(count, size, dim, seed)
    assert ari(truth, labels_of(x)) >= 0.95


@pytest.mark.parametrize("dim", [2, 5, 64])
def test_groups_are_the_clusters_and_their_far_apart_trios_an_alternative(dim):
    x, groups = groups_in_a_row(6, 60, dim, seed=0)
    x[:, 0] += 70 * (groups // 3)
    model = tb.Clustering(seed=0, resamples=0).fit(x)
    assert ari(groups, model.predict(x)) == 1
    assert ari(groups // 3, model.cut(2).predict(x)) == 1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_gap_between_the_codes_of_a_column_makes_no_islands(seed):
    rng = np.random.default_rng(seed)
    one_population = rng.normal(size=(300, 13)) + 0.5 * rng.normal(size=(300, 1))
    grades = np.digitize(one_population[:, 0], [0, 0.15])
    one_population[:, 0] = np.array([3, 6, 7])[grades]
    assert tb.Clustering(seed=0).fit(one_population).verdict != "clear"


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("size", [200, 1500])
@pytest.mark.parametrize("n_categories", [1, 4])
def test_no_cluster_reaches_across_a_wide_gap_beside_categories(seed, size, n_categories):
    rng = np.random.default_rng(seed)
    is_large = rng.random(size) < 0.3
    frame = pd.DataFrame({"size": rng.normal(size=size) + 12 * is_large})
    frame["age"] = rng.normal(size=size)
    trait = rng.normal(size=size) + is_large
    for index in range(n_categories):
        frame[f"answer {index}"] = np.where(trait + rng.normal(0, 0.5, size) > 0, "yes", "no")
    labels = labels_of(frame)
    assert not set(labels[is_large]) & set(labels[~is_large])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tight_cluster_is_told_from_the_field_around_it(seed):
    x = np.random.default_rng(seed).normal(size=(1700, 2))
    x[:200] = 0.5 + x[:200] / 25
    labels = labels_of(x)
    is_found = labels == np.bincount(labels[:200]).argmax()
    assert 2 * is_found[:200].sum() / (200 + is_found.sum()) >= 0.8


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("size", "dim"), [(300, 6), (800, 10)])
def test_a_broad_cluster_around_a_tight_one_is_not_sliced(size, dim, seed):
    rng = np.random.default_rng(seed)
    is_tight = rng.random(size) < 0.3
    x = rng.normal(size=(size, dim)) * np.where(is_tight, 0.15, 1)[:, None]
    assert ari(is_tight, labels_of(x)) > 0.8


@pytest.mark.parametrize("seed", SEEDS)
def test_a_narrow_clusters_far_tail_does_not_join_a_broad_one_on_its_other_side(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(*np.repeat([[6, 0.9], [3, 0.25], [1.6, 0.4]], [800, 1150, 50], 0).T)
    labels = labels_of(x)
    assert np.bincount(labels[:800]).argmax() not in labels[x < 3]


@pytest.mark.parametrize(
    ("dim", "distance"),
    [
        (2, 25),
        pytest.param(8, 25, marks=pytest.mark.costly),
        pytest.param(32, 12, marks=pytest.mark.costly),
    ],
)
def test_a_few_hundred_rows_among_a_million_are_found(dim, distance):
    x = np.random.default_rng(0).standard_normal((1_000_000, dim), np.float32)
    x[:500_000, 0] += 10
    x[-300:, 1] += distance
    labels = labels_of(x)
    assert len(set(labels[-300:])) == 1
    assert (labels == labels[-1]).sum() < 330


def test_five_labels_on_a_rare_class_do_not_claim_a_large_cluster():
    truth = np.repeat([0, 1, 2], [100, 29_900, 30_000])
    x = 8 * np.eye(4)[truth] + np.random.default_rng(0).normal(size=(len(truth), 4))
    labels = labels_of(x, labels=np.where(np.arange(len(x)) < 5, 0, -1))
    assert (labels[:100] == 0).mean() > 0.9
    assert (labels == 0).sum() < 1000


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_category_does_not_cut_the_clusters(seed):
    rng = np.random.default_rng(seed)
    truth = np.arange(1500) % 3
    frame = pd.DataFrame(8 * np.eye(3)[truth] + rng.normal(size=(1500, 3)), columns=list("abc"))
    frame["region"] = rng.choice(list("klmnopqrst"), 1500)
    assert ari(truth, labels_of(frame)) > 0.99


def test_exemplars_are_different_rows():
    rng = np.random.default_rng(0)
    topics = rng.normal(size=(3, 128))
    stock_phrases = rng.normal(topics, 0.5).repeat(12, 0)
    x = np.r_[stock_phrases, rng.normal(topics.repeat(100, 0), 0.8)]
    exemplars = tb.Clustering(seed=0, resamples=0).fit(x).exemplars(x, 5)
    assert len(np.unique(x[exemplars.flatten()], axis=0)) == 15


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("law", ["normal", "heavy", "skewed"])
def test_a_mixtures_gain_on_one_population_makes_no_clear_clusters(law, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(800, 5)) @ rng.normal(size=(5, 5))
    if law == "heavy":
        x /= np.sqrt(rng.chisquare(3, (800, 1)))
    if law == "skewed":
        x = np.exp(x / x.std(0) / 2)
    assert tb.Clustering(seed=0).fit(x).verdict != "clear"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_number_that_is_nearly_always_zero_does_not_rule_the_categories(seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(2, size=2000)
    answers = np.where(
        rng.random((2000, 9)) < 0.45, truth[:, None], rng.integers(5, size=(2000, 9))
    )
    frame = pd.DataFrame(answers).add_prefix("q").astype("category")
    frame["age"] = rng.normal(35 + 8 * truth, 9)
    frame["loss"] = (rng.random(2000) < 0.05) * rng.normal(1900, 300, 2000)
    assert ari(truth, labels_of(frame)) > 0.7


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dim", [2, 6])
def test_asking_for_the_number_that_is_found_changes_nothing(dim, seed):
    rng = np.random.default_rng(seed)
    centres = 4 * np.eye(3, dim)
    x = centres.repeat([300, 80, 40], 0) + rng.normal(size=(420, dim))
    unasked = labels_of(x)
    asked = tb.Clustering(n_clusters=int(unasked.max()) + 1, resamples=0).fit(x).predict(x)
    assert unasked.any()
    assert ari(unasked, asked) == 1
