import warnings

import numpy as np
import pytest
import torch
from support import PRIORS, ari, close, scipy_predictive, three
from torch.utils.data import DataLoader, TensorDataset

import torchbayes as tb
from benchmarks import row_loop
from benchmarks.samples import blobs, gaussians, penguins, real
from torchbayes.families import Statistics
from torchbayes.inference.variational import merges, single_pass
from torchbayes.inference.variational.elbo import Settings
from torchbayes.partitions import DirichletProcess, process


def test_penguins(device):
    x, species = penguins()
    x = torch.tensor(x, device=device)
    model = tb.SVDPMixture(seed=0).fit(x)
    assert model.n_clusters == 3
    assert ari(species, model.predict(x)) >= 0.9
    assert (model.weights.diff() <= 0).all()
    close(model.counts.sum(), len(x))


def test_two_unequal_clusters_and_one_gaussian(device):
    shapes = [[5, 2], [2, 1]], np.diag([8, 7])
    pairs = [gaussians([30, 70], [[0, 0], [5, 7]], shapes, seed)[0] for seed in range(10)]
    assert (tb.SVDPMixture(seed=0).fit(torch.stack(pairs).to(device)).n_clusters == 2).sum() >= 9
    for size, dim in (100, 2), (1000, 1), (1000, 5):
        assert tb.SVDPMixture(seed=0).fit(blobs(size, dim, 1)[0].to(device)).n_clusters == 1


def test_real_data_in_raw_units_with_a_bound_that_never_falls():
    scores = []
    for x, truth in real().values():
        model = tb.SVDPMixture(seed=0).fit(x)
        scores.append(ari(truth, model.predict(x)))
        assert (model.history["bound"].diff() >= 0).all()
    assert np.mean(scores) >= 0.7


def test_the_single_pass_is_the_row_loop(device):
    x = three(300)[0]
    values = dict(mean=np.zeros(2), kappa=0.01, df=6.0, scale=6 * np.eye(2))
    counts, means, scales = row_loop.single_pass(x.numpy(), **values)
    order = np.argsort(-counts)
    model = tb.SVDPMixture(prior=tb.NormalWishart(**values), refine=False).fit(x.to(device))
    close(model.counts, counts[order])
    close(model.means, means[order])
    close(model.covariances, (scales / (counts + 3)[:, None, None])[order])


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.parametrize(("decay", "discount"), [(1.0, 0.0), (0.9, 0.0), (1.0, 0.4)])
def test_each_row_is_shared_as_scipy_says(family, decay, discount, device):
    x, shares = 2.5 * np.random.default_rng(0).normal(size=(25, 2)), np.zeros((0, 25))
    for i, row in enumerate(x):
        held = np.vstack([shares, np.zeros(25)])
        odds = np.exp([scipy_predictive(family, x, row, weights) for weights in held])
        given_up = discount * shares.sum(1).clip(max=1)
        odds *= [*(shares.sum(1) - given_up), 0.7 + given_up.sum()]
        born = odds[-1] > 0.3 * odds.sum()
        shares, odds = decay * (held if born else shares), odds if born else odds[:-1]
        shares[:, i] = odds / odds.sum()
    prior, rows = PRIORS[family][None, None].to(device), torch.tensor(x, device=device)[None]
    empty = Statistics.zeros((1, 1), 2, prior.diagonal, rows)
    settings = Settings(process(0.7, discount), False, 100, 0.3, decay)
    found, births = single_pass.absorb(prior, empty, rows, rows[..., 0] * 0 + 1, settings, True)
    assert births == len(shares) > 2
    for name, value in vars(PRIORS[family].statistics(x, shares)).items():
        close(vars(found)[name][0, : len(shares)], value, 1e-8)


def test_merging_and_pruning_keep_the_mass():
    x, prior = blobs(200, 2, 1)[0], PRIORS["wishart"][None, None]
    shares = torch.zeros(1, 3, 201).double()
    shares[0, 0, :100], shares[0, 1, 100:200], shares[0, 2, 200] = 1, 1, 0.01
    parts = Statistics.of(torch.cat([x, x[:1] + 1e3])[None], shares, False)
    tidy, joins = merges.merge_and_prune(prior, parts, DirichletProcess(1.0))
    assert joins == 1
    close(tidy.compact().count, [[200.01]])


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_a_large_fit_finds_a_cluster_that_its_sample_misses(covariance, device):
    x, truth = blobs(40_000, 5, 4, diagonal=True)
    x[:6], truth[:6] = x[:6] / 10 + 60, 4
    x = x.float().to(device)
    model = tb.SVDPMixture(covariance=covariance, seed=0).fit(x)
    assert model.n_clusters == 5
    assert ari(truth, model.predict(x)) > 0.98
    close(model.counts[-1], 6, 1e-3)


def test_data_sets_of_unequal_length_in_one_batch():
    x, weights = torch.zeros(2, 150, 2).double(), torch.ones(2, 150)
    x[0], x[1, :80], weights[1, 80:] = three()[0], blobs(80, 2, 1)[0], 0
    model = tb.SVDPMixture(seed=0).fit(x, sample_weight=weights)
    assert model.n_clusters.tolist() == [3, 1]
    close(model.counts[1], [80, 0, 0])
    close(model.predict_proba(x)[1, :, 0], 1)
    assert model.covariances.shape == (2, 3, 2, 2)
    assert model.sample(7).shape == (2, 7, 2)


def test_a_loader_and_a_mapped_file_count_each_row_once(tmp_path, monkeypatch):
    monkeypatch.setattr("torchbayes.data.sources.BLOCK_CELLS", 9000)
    x = three(20_001)[0]
    np.save(tmp_path / "x.npy", x)
    whole = tb.SVDPMixture(seed=0).fit(x)
    for source in DataLoader(x.split(999), None), np.load(tmp_path / "x.npy", mmap_mode="r"):
        model = tb.SVDPMixture(seed=0).fit(source)
        close(model.counts.sum(), 20_001)
        close(model.means, whole.means)
    shuffled = DataLoader(TensorDataset(x[:500], x[:500, 0]), 64, shuffle=True)
    close(tb.SVDPMixture(seed=0).fit(shuffled).counts.sum(), 500)
    with pytest.raises(ValueError, match="drop_last"):
        whole.fit(DataLoader(x, 64, drop_last=True))


def test_refit_moves_the_clusters_and_forgets_the_old_rows():
    x = three()[0]
    model = tb.SVDPMixture(seed=0).fit(x)
    before = model.means
    model.refit(x[:120].repeat(2, 1) + 0.5, passes=3)
    close(model.counts.sum(), 240)
    assert torch.cdist(before + 0.5, model.means).amin(1).max() < 0.3


def test_many_features_work_and_unsuited_defaults_are_named():
    for count in 1, 12:
        x, truth = blobs(3000, 512, count, diagonal=True)
        model = tb.SVDPMixture(covariance="diag", seed=0).fit(x.float())
        assert model.n_clusters == count and ari(truth, model.predict(x)) == 1
    with pytest.warns(tb.FitWarning, match='covariance="diag"'):
        model = tb.SVDPMixture(covariance="full", seed=0).fit(x[:150, :60])
    assert "low_rank" in model.summary()


@pytest.mark.parametrize(
    "model", [tb.SVDPMixture(covariance="full"), tb.GibbsMixture(2), tb.GibbsDPMixture()]
)
def test_the_advice_comes_before_the_work(model, monkeypatch):
    monkeypatch.setattr("torchbayes.inference.variational.svdp.init", None)  # every fit starts so
    with warnings.catch_warnings(action="error"), pytest.raises(tb.FitWarning, match="low_rank"):
        model.fit(blobs(100, 60, 2)[0])


def test_full_covariances_of_many_features_are_split():
    x, truth = blobs(900, 110, 3, spread=12.0, diagonal=True)
    with pytest.warns(tb.FitWarning, match="slow"):
        assert ari(truth, tb.SVDPMixture(covariance="full", seed=0).fit(x).predict(x)) == 1


def test_reaching_a_bound_warns_and_shows_in_the_summary(monkeypatch):
    with pytest.warns(tb.FitWarning, match="max_clusters=2"):
        model = tb.SVDPMixture(max_clusters=2, seed=0).fit(three()[0])
    assert model.n_clusters == 2
    monkeypatch.setattr("torchbayes.inference.variational.search.MOST_ROUNDS", 1)
    with pytest.warns(tb.FitWarning, match="not converged"):
        many = blobs(4000, 8, 120)[0]  # more clusters than the start has tiles
        assert "not converged" in tb.SVDPMixture(seed=0).fit(many).summary()
