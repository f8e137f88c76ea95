"""Imputations are as sure as they should be."""

import numpy as np
import pytest

import torchbayes as tb


def test_the_difference_of_near_twins_is_imputed():
    rng = np.random.default_rng(0)
    start, duration = rng.normal(size=(2, 200))
    x = np.c_[start, start + duration * 1e-4, duration + rng.normal(size=200) * 0.01]
    x[:40, 2] = np.nan
    assert 0.008 < tb.SVDPMixture(seed=0).fit(x).impute(x, 50)[:, :40, 2].std(0).mean() < 0.025


@pytest.mark.parametrize(
    ("rows", "dim", "share"),
    [(100, 27, 0.03), (100, 27, 0.1), (40, 15, 0.05), (60, 10, 0.1), (60, 10, 0.3), (200, 5, 0.3)],
)
def test_imputation_intervals_cover(rows, dim, share):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(10, rows, dim))
    holes = rng.random(truth.shape) < share
    x = np.where(holes, np.nan, truth)
    filled = tb.IncompleteNormal(chains=4, warmup=40, draws=50, seed=0).fit(x).impute(x, 200)
    # Of the sample quantiles, only Weibull's cover a new draw as often as they claim to.
    low, high = np.quantile(filled, [0.05, 0.95], 0, method="weibull")
    assert (
        abs(((low < truth) & (truth < high))[holes].mean() - 0.9)
        < 3 * (0.09 / holes.sum()) ** 0.5 + 0.005
    )


@pytest.mark.parametrize(
    ("seed", "rows", "dim", "correlation"), [(1, 80, 12, 0.55), (2, 60, 8, 0.3), (3, 150, 20, 0.8)]
)
def test_completed_tables_keep_their_variances_and_correlations(seed, rows, dim, correlation):
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(6, rows, 1)), rng.normal(size=(6, rows, dim))
    truth = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    x = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    model = tb.IncompleteNormal(chains=4, warmup=40, draws=20, seed=0).fit(x)
    filled = model.impute(x, 20).numpy()

    def mean_correlation(tables):
        pairs = np.triu_indices(dim, 1)
        return np.mean([np.corrcoef(one.T)[pairs] for one in tables.reshape(-1, rows, dim)])

    assert filled.var(-2).mean() == pytest.approx(truth.var(-2).mean(), rel=0.06)
    assert mean_correlation(filled) == pytest.approx(mean_correlation(truth), abs=0.035)
