"""The default prior on correlated columns, unequal clusters and ties off an even grid."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.datasets import load_breast_cancer
from support import ari

import torchbayes as tb
from torchbayes.inference.mcmc import converging


def test_groups_that_differ_in_shape_are_found_among_measurements_that_grow_together():
    rng = np.random.default_rng(0)
    groups = np.arange(200) % 4
    x = rng.normal(size=(200, 1)) + 0.1 * rng.normal(size=(200, 5))
    x[:, :2] += np.outer(groups % 2, [1, -1]) / 8**0.5
    x[:, 2:4] += np.outer(groups // 2, [1, -1]) / 8**0.5
    assert ari(groups, tb.SVDPMixture(seed=0).fit(x).predict(x)) > 0.8


def test_subtotals_beside_their_parts_cost_no_density():
    rng = np.random.default_rng(1)
    parts = rng.normal(size=(2000, 8))
    subtotals = np.add.reduceat(parts, [0, 4], 1)
    x = np.c_[parts, rng.normal(subtotals, 0.1)]
    seen, unseen = x[:150], x[150:]
    normal = stats.multivariate_normal(seen.mean(0), np.cov(seen.T, bias=True))
    ours = tb.SVDPMixture(seed=0).fit(seen).log_prob(unseen)
    assert ours.mean() > normal.logpdf(unseen).mean() - 0.15


@pytest.mark.parametrize("seed", range(2))
def test_logarithms_of_whole_numbers_keep_their_two_groups(seed):
    counts = np.random.default_rng(seed).lognormal(np.repeat([2.5, 3.2], 500), 0.2).round()
    assert tb.SVDPMixture(seed=0).fit(np.log(counts)).n_clusters == 2


def test_inches_in_whole_centimetres_are_not_cut_at_their_gaps():
    inches = np.random.default_rng(1).normal(67, 3, 1000).round()
    assert tb.SVDPMixture(seed=0).fit(np.round(inches * 2.54)).n_clusters <= 2


def test_intervals_cover_the_means_spreads_and_weights_of_unequal_clusters():
    sizes = np.array([7, 72, 12])
    means, spreads = np.array([9.7, 21, 33]), np.array([0.45, 2.2, 0.9])
    x = np.random.default_rng(1).normal(means.repeat(sizes), spreads.repeat(sizes), (200, 91))
    model = tb.GibbsMixture(3, chains=2, warmup=100, draws=200, seed=0).fit(x[..., None])
    order = model.means[..., 0].argsort(-1)
    truths = {"means": means, "variances": spreads**2, "weights": sizes / 91}
    for name, truth in truths.items():
        draws = model.trace[name].reshape(400, 200, 3).gather(2, order.expand(400, -1, -1))
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        assert ((low < truth) & (truth < high)).mean(0).min() >= 0.85, name


def test_a_tied_variance_has_the_interval_that_its_rows_allow():
    x = np.random.default_rng(1).normal(np.repeat([0, 6], 15))
    model = tb.GibbsMixture(2, covariance="tied", warmup=50, draws=200, seed=0).fit(x)
    low, high = np.quantile(model.trace["variances"][..., 0, 0], [0.025, 0.975])
    by_chi_squared = stats.chi2(28).ppf(0.975) / stats.chi2(28).ppf(0.025)
    assert high / low == pytest.approx(by_chi_squared, rel=0.3)


def test_the_density_band_follows_the_predictive_into_a_gap():
    x = np.random.default_rng(1).normal(np.repeat([0, 15], 30))
    model = tb.GibbsDPMixture(warmup=50, draws=100, seed=0).fit(x)
    grid, drawn = tb.plots.density_band(model, x).axes[0].lines[0].get_data()
    gaps = model.log_prob(np.array(grid, float)) - torch.tensor(np.log(np.array(drawn)))
    assert gaps.abs().max() < 1


@pytest.mark.costly
@pytest.mark.filterwarnings("ignore::torchbayes.FitWarning")
def test_two_seeds_agree_on_the_number_of_clusters_or_both_warn(monkeypatch):
    x = load_breast_cancer().data[:, :10]
    monkeypatch.setattr(converging, "MOST_DOUBLINGS", 1)
    runs = [tb.GibbsDPMixture(seed=seed).fit(x) for seed in (0, 2)]
    counts = [run.trace["n_clusters"].long().flatten().bincount(minlength=60) for run in runs]
    total_variation = (counts[0] - counts[1]).abs().sum() / counts[0].sum() / 2
    assert total_variation < 0.25 or all("Warning" in run.summary() for run in runs)
