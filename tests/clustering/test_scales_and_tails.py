"""Skew, long tails and the scale of the columns, over seeds and sizes."""

import numpy as np
import pytest
from support import ari, cases

import torchbayes as tb

DRAWS = cases([(20, 600), (21, 2500), (22, 1200), (23, 4000)], costly=((22, 1200), (23, 4000)))


def labels_of(x):
    return tb.Clustering(seed=0, resamples=0).fit(x).predict(x).numpy()


def losses(rng, size):
    is_noisy = rng.random(size) < 0.15
    return np.where(is_noisy, rng.normal(4, 0.6, size), 6 * rng.beta(0.6, 14, size)), is_noisy


def a_peak_at_zero_beside_a_skewed_one(rng, size):
    is_young = rng.random(size) < 0.1
    older = np.where(
        rng.random(size) < 0.5, rng.lognormal(-0.2, 0.2, size), 0.9 + rng.exponential(1, size)
    )
    return np.where(is_young, rng.exponential(0.06, size), older), is_young


def three_peaks_and_a_long_flank(rng, size):
    source = rng.choice(4, size, p=[0.07, 0.45, 0.39, 0.09])
    middle = rng.lognormal(-0.15, 0.25, size), rng.lognormal(0.6, 0.8, size)
    parts = [rng.exponential(0.05, size), *middle, rng.normal(65, 7, size)]
    return np.choose(source, parts), np.array([0, 1, 1, 2])[source]


def raw_intensities(rng, size):
    kinds = np.r_[np.eye(5), np.eye(5)[:4] + np.eye(5)[1:]]
    truth = rng.choice(9, size, p=[1 / 6] * 5 + [1 / 24] * 4)
    return rng.lognormal(np.log([12, 40, 25, 90, 60]) + np.log(30) * kinds[truth], 0.45), truth


def a_row_of_groups_in_wide_rows(rng, size):
    truth = rng.integers(8, size=size)
    direction = rng.normal(size=128)
    return rng.normal(size=(size, 128)) + 10 * truth[:, None] * direction / 128**0.5, truth


def a_long_row_of_groups_in_wide_rows(rng, size):
    """The groups make the columns' variances so unequal that these pass for a table."""
    truth = np.arange(max(size, 900)) % 15
    places = rng.uniform(8, 14, 15).cumsum()[truth, None]
    return rng.normal(size=(len(truth), 128)) + places * rng.normal(size=128) / 128**0.5, truth


def groups_with_missing_cells(rng, size):
    truth = np.arange(size) % 3
    x = rng.normal(size=(size, 6)) + 8 * np.tile(np.eye(3), 2)[truth]
    return np.where(rng.random(x.shape) < 0.2, np.nan, x), truth


def two_long_groups_in_wide_rows(rng, size):
    truth = (rng.random(size) < 0.2).astype(int)
    axes = np.linalg.qr(rng.normal(size=(128, 128)))[0]
    spreads = np.r_[1, 5, np.ones(126)]
    return (
        rng.normal(size=(size, 128)) * spreads + 12 * np.eye(128)[0] * truth[:, None]
    ) @ axes, truth


def pairs_of_groups_in_correlated_noise(rng, size):
    truth = rng.integers(6, size=size)
    centres = 30 * np.eye(24)[truth // 2] + 9 * np.eye(24)[5] * (truth % 2)[:, None]
    return (centres + rng.normal(size=(size, 24))) @ rng.normal(size=(24, 24)), truth


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize(
    "make",
    [
        losses,
        a_peak_at_zero_beside_a_skewed_one,
        three_peaks_and_a_long_flank,
        raw_intensities,
        a_row_of_groups_in_wide_rows,
        a_long_row_of_groups_in_wide_rows,
        groups_with_missing_cells,
        two_long_groups_in_wide_rows,
        pairs_of_groups_in_correlated_noise,
    ],
)
def test_the_groups_are_found_and_not_sliced(make, draw):
    seed, size = draw
    x, truth = make(np.random.default_rng(seed), size)
    assert ari(truth, labels_of(x)) > 0.9


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize(("df", "dim"), [(1, 1), (2, 5), (3, 12)])
def test_heavy_tails_are_one_population(df, dim, draw):
    seed, size = draw
    assert not labels_of(np.random.default_rng(seed).standard_t(df, (size, dim))).any()


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("dim", [100, 300])
def test_one_factor_in_wide_rows_is_one_population(dim, draw):
    seed, size = draw
    rng = np.random.default_rng(seed)
    assert not labels_of(rng.normal(size=(size, 1)) + rng.normal(size=(size, dim))).any()


def a_ring(rng, size):
    angles = rng.uniform(0, 2 * np.pi, size)
    return np.c_[np.cos(angles), np.sin(angles)] + 0.04 * rng.normal(size=(size, 2))


def a_box(rng, size):
    return rng.random((size, 2))


def skewed_and_closely_correlated(rng, size):
    return np.exp(rng.normal(size=(size, 6)) @ rng.normal(size=(6, 6)) / 2.5)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("make", "most"), [(a_ring, 0.4), (a_box, 0.2), (skewed_and_closely_correlated, 0.2)]
)
def test_one_population_that_is_far_from_normal_is_seldom_sliced(make, most):
    """A thin ring has chance valleys, at which about one in five is cut."""
    rng = np.random.default_rng(24)
    assert np.mean([labels_of(make(rng, size)).any() for size in (300, 600, 1200, 2500) * 4]) < most
