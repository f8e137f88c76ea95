"""Groups that lie far apart are found, whatever else the columns hold."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.stats import ortho_group
from sklearn.metrics import roc_auc_score
from support import ROOT, ari, close, groups_in_a_row

import torchbayes as tb

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.costly) for seed in (1, 2))]


def blobs(size, dim, count, seed, spread=1.0):
    rng = np.random.default_rng(seed)
    groups = np.arange(size) % count
    return rng.normal(size=(size, dim)) + spread * rng.normal(size=(count, dim))[groups], groups


def found(x, kind=tb.SVDPMixture):
    return kind(seed=0).fit(x).predict(x)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["constant", "subtotals", "one-hot", "copies"])
def test_redundant_columns_change_nothing(kind, seed):
    x, groups = blobs(400 + 200 * seed, 60, 3 + seed, seed)
    extra = {
        "constant": np.zeros((len(x), 8)),
        "subtotals": x.reshape(-1, 10, 6).sum(-1),
        "one-hot": np.eye(3)[np.random.default_rng(seed).integers(3, size=(len(x), 8))],
        "copies": x,
    }[kind]
    assert ari(groups, found(np.c_[x, extra.reshape(len(x), -1)])) > 0.95


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("kind", [tb.SVDPMixture, tb.StudentTDPMixture])
def test_a_linear_layers_output_keeps_its_groups(kind, noise, seed):
    rng = np.random.default_rng(seed)
    z, groups = blobs(600, 8 + 16 * seed, 4, seed, spread=4.0)
    x = z @ rng.normal(size=(z.shape[1], 96)) + noise * rng.normal(size=(600, 96))
    assert ari(groups, found(x, kind)) > 0.95


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dim", [47, 48, 200])
def test_groups_in_a_row_on_each_side_of_the_switch(dim, seed):
    x, groups = groups_in_a_row(3 + 4 * seed, 200, dim, seed)
    assert ari(groups, found(x @ ortho_group.rvs(dim, random_state=seed))) > 0.95


@pytest.mark.parametrize("count", [3, pytest.param(60, marks=pytest.mark.costly)])
def test_classes_across_strong_noise_however_many(count):
    rng, groups = np.random.default_rng(count), np.arange(1500) % count
    mixing = rng.normal(size=(256, 256)) / np.arange(1, 257)[:, None] ** 0.5
    x = rng.normal(size=(1500, 256)) @ mixing + 1.5 * rng.normal(size=(count, 256))[groups]
    assert ari(groups, found(x)) > 0.95


@pytest.mark.parametrize("seed", SEEDS)
def test_a_tight_and_a_loose_group_about_one_centre(seed):
    groups = np.arange(800) % 2
    x = np.random.default_rng(seed).normal(size=(800, 48 + 16 * seed)) * (1 + 4 * groups[:, None])
    assert ari(groups, found(x)) > 0.8  # heavy tails let the tight one take a few


@pytest.mark.parametrize("seed", SEEDS)
def test_one_group_with_heavy_tails_stays_one(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1000, 64)) / np.sqrt(rng.chisquare(8, (1000, 1)) / 8)
    assert found(x).bincount().max() > 950


@pytest.mark.parametrize("seed", SEEDS)
def test_missing_cells_do_not_inflate_the_variances(seed):
    x = blobs(600, 48, 4, seed)[0]
    x[np.random.default_rng(seed).random(x.shape) < 0.5] = np.nan
    model = tb.SVDPMixture(seed=0).fit(x)
    assert model.n_clusters == 4
    assert 0.85 < model.covariances.diagonal(dim1=-1, dim2=-2).mean() < 1.15


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_a_data_set_gets_the_same_fit_alone_and_in_a_batch(backend):
    sets = [
        blobs(300, 48, 4, 0, 0.6)[0],
        blobs(2400, 48, 1, 1)[0],
        groups_in_a_row(5, 90, 48, 2)[0],
    ]
    with tb.use_backend(backend):
        batch = tb.SVDPMixture(seed=0).fit(sets)
        for member, x in enumerate(sets):
            close(batch[member].log_prob(x), tb.SVDPMixture(seed=0).fit(x).log_prob(x), 1e-5)


def test_the_space_between_two_modes_has_a_low_density():
    rng = np.random.default_rng(0)
    side = rng.normal(0, 0.7, 200)
    x = rng.normal(size=(600, 200)) + side * rng.choice([-1, 1], (600, 1))
    scores = (
        tb.SVDPMixture(seed=0).fit(x[:300]).log_prob(np.r_[x[300:], rng.normal(size=(300, 200))])
    )
    assert roc_auc_score(np.arange(600) < 300, scores) > 0.92


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_draws_have_the_variance_of_the_rows(spread):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 64)) * rng.lognormal(0, spread, (2000, 1))
    drawn = tb.SVDPMixture(seed=0).fit(x).sample(10_000, seed=0)
    assert 0.8 < drawn.var(0).sum() / x.var(0).sum() < 1.2


def test_a_low_rank_students_distribution_has_the_variance_of_the_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 64)) / np.sqrt(rng.chisquare(6, (2000, 1)) / 6)
    variance = tb.StudentTDPMixture(seed=0).fit(x).to_distribution().variance
    assert 0.85 < variance.sum() / x.var(0).sum() < 1.15


CAPPED = """
import resource, pytest, torch, torchbayes as tb
torch.manual_seed(0)
x = torch.randn(300, 384) + torch.randn(3, 384).repeat(100, 1)
joints = [kind(seed=0).fit(x).to_distribution() for kind in (tb.SVDPMixture, tb.StudentTDPMixture)]
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
for joint in joints:
    joint.rsample((4000,)), joint.sample((4000,))
    given = joint.condition([0], torch.randn(4000, 1))
    given.log_prob(given.sample()), given.mean, given.variance, given.marginal([0, 1])
with pytest.raises(MemoryError):
    tb.SVDPMixture().fit(torch.randn(40, 8000))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on a process's data")
def test_distributions_need_no_matrix_for_each_row_and_a_memory_cap_is_seen():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr[-1000:]


def test_draws_are_the_same_in_any_number_of_parts(monkeypatch):
    joint = tb.StudentTDPMixture(seed=0).fit(blobs(200, 3, 4, 0, 9.0)[0]).to_distribution()
    drawn = []
    for cells in 2**23, 1:
        monkeypatch.setattr("torchbayes.distributions.mixture.DRAWN_CELLS", cells)
        torch.manual_seed(0)
        drawn.append(joint.sample((50,)))
    close(*drawn)
