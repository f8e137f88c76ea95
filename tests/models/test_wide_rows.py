"""Mixtures on rows as wide as a network's features, through every way in."""

import numpy as np
import pandas as pd
import pytest
import torch
from cli.test_fit_command import run
from sklearn.covariance import LedoitWolf
from sklearn.datasets import load_digits
from support import ari, close, same_state, unwarned
from torch.utils.data import DataLoader

import torchbayes as tb
from torchbayes.families import NormalLowRank
from torchbayes.inference.variational import svdp
from torchbayes.inference.wide import search
from torchbayes.nn import DPMixtureLayer, fit_mixture


def features(size=600, dim=64, classes=5, seed=0):
    """Classes that share strong correlations, and have two directions of their own each."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    truth = torch.arange(size) % classes
    own = (normal(size, 1, 2) @ normal(classes, 2, dim)[truth])[:, 0] / 2
    common = normal(size, 8) @ normal(8, dim) / 3
    return 1.5 * normal(classes, dim)[truth] + own + common + normal(size, dim) / 2, truth


def is_low_rank(model):
    return isinstance(model.fitted["prior"], NormalLowRank)


@pytest.mark.parametrize("kind", [tb.SVDPMixture, tb.StudentTDPMixture])
@pytest.mark.parametrize(("classes", "dim"), [(3, 48), (5, 200), (12, 96)])
def test_the_classes_are_found_and_new_rows_are_well_explained(kind, classes, dim):
    x, truth = features(1000, dim, classes, seed=classes)
    model = kind(seed=0).fit(x[:700])
    assert is_low_rank(model) and model.converged and model.n_clusters == classes
    assert ari(truth[700:], model.predict(x[700:])) > 0.99
    assert model.log_prob(x[700:]).mean() > LedoitWolf().fit(x[:700]).score(x[700:]) + 2
    close(model.counts.sum(), 700)


@pytest.mark.parametrize("size", [1, 2, 30, 100, 1500])
@pytest.mark.parametrize("factors", [0, 10])
def test_one_wide_gaussian_is_one_component(size, factors):
    generator = torch.Generator().manual_seed(size)
    loadings = torch.randn(factors, 150, generator=generator)
    x = torch.randn(size, factors, generator=generator) @ loadings
    model = tb.SVDPMixture(seed=0).fit(x + torch.randn(size, 150, generator=generator))
    assert model.n_clusters == 1 and model.log_prob(x).isfinite().all()


def test_auto_goes_by_the_features_alone():
    x = features(2500, 48, 2)[0]
    assert not is_low_rank(tb.SVDPMixture().fit(x[:300, :47]))
    assert tb.SVDPMixture().fit(x).fitted["prior"].rank == 48
    assert is_low_rank(tb.SVDPMixture().fit(x[:300]))
    assert is_low_rank(tb.SVDPMixture(rank=2).fit(x[:300, :6]))
    with pytest.raises(ValueError, match="rank is for"):
        tb.SVDPMixture(covariance="diag", rank=2)


def test_units_origins_dead_units_and_an_absurd_row_change_no_label():
    x, truth = features()
    units = torch.logspace(-4, 4, 64).double()
    plain, moved = (
        tb.SVDPMixture(seed=0).fit(x.double()),
        tb.SVDPMixture(seed=0).fit((x + 50) * units),
    )
    assert ari(truth, moved.predict((x + 50) * units)) == 1
    close(moved.log_prob((x + 50) * units) + units.log().sum(), plain.log_prob(x), 1e-3)

    rectified = torch.cat([x.relu(), torch.zeros(600, 8)], 1)
    rectified[0] = 1e6
    model = tb.SVDPMixture(seed=0).fit(rectified)
    assert ari(truth[1:], model.predict(rectified[1:])) > 0.99
    woken = rectified[1:9].index_fill(1, torch.tensor(70), 0.5)
    assert (model.log_prob(rectified[1:9]) - model.log_prob(woken)).max() < 30


def test_rows_whose_lengths_vary_widely_get_heavy_tails():
    x, truth = features(900)
    centres = torch.stack([x[truth == k].mean(0) for k in range(5)])[truth]
    x = centres + (x - centres) * (0.6 * torch.randn(900, 1, generator=torch.Generator())).exp()
    model = tb.StudentTDPMixture(seed=0).fit(x)
    assert ari(truth, model.predict(x)) > 0.9 and model.df.max() <= 6
    assert tb.StudentTDPMixture(df=9, seed=0).fit(x).df.unique().tolist() == [9]


def test_weights_and_batches():
    x, truth = features()
    weights = torch.ones(2, 600)
    weights[1] = truth < 3
    both = tb.SVDPMixture(seed=0).fit(torch.stack([x, x]), sample_weight=weights)
    alone = tb.SVDPMixture(seed=0).fit(x[truth < 3])
    assert both.n_clusters.tolist() == [5, 3] and both.converged.tolist() == [True, True]
    close(both[1].log_prob(x), alone.log_prob(x), 1e-3)
    close(tb.SVDPMixture(seed=0).fit(x, sample_weight=torch.full((600,), 2)).counts, [240] * 5)


def test_beyond_the_sample_loaders_and_memory_maps_give_the_tensors_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(svdp, "SUBSAMPLE_ROWS", 500)
    monkeypatch.setattr("torchbayes.backend.ops.nearest.BATCH_CELLS", 64 * 700)
    monkeypatch.setattr("torchbayes.data.sources.BLOCK_CELLS", 64 * 300)
    x, truth = features(3000)
    np.save(tmp_path / "x.npy", x)
    model, *others = (
        tb.SVDPMixture(max_clusters=10, seed=0).fit(source)
        for source in (x[:2500], DataLoader(x[:2500], 128), np.load(tmp_path / "x.npy", "r")[:2500])
    )
    assert ari(truth, model.predict(x)) == 1 and model.counts.sum().round() == 2500
    assert all(same_state(model.state_dict(), other.state_dict()) for other in others)
    monkeypatch.undo()
    whole = tb.SVDPMixture(seed=0).fit(x[:2500])
    assert model.log_prob(x[2500:]).mean() > whole.log_prob(x[2500:]).mean() - 0.5


def test_missing_cells_are_fitted_scored_and_drawn():
    x, truth = features()
    is_gap = torch.rand(x.shape, generator=torch.Generator().manual_seed(1)) < 0.15
    gaps = x.masked_fill(is_gap, torch.nan)
    model = tb.SVDPMixture(seed=0).fit(gaps)
    assert is_low_rank(model) and ari(truth, model.predict(gaps)) > 0.99
    drawn = model.impute(gaps[:200], 30)
    errors = ((drawn.mean(0) - x[:200]) / drawn.std(0))[is_gap[:200]]
    assert 0.85 < errors.std() < 1.25 and drawn.std(0)[is_gap[:200]].mean() < 0.5 * x.std()
    assert model.refit(gaps).n_clusters == 5
    assert (
        ari(
            truth, tb.SVDPMixture(seed=0).partial_fit(gaps[:400]).partial_fit(gaps[400:]).predict(x)
        )
        > 0.99
    )


def test_samples_gradients_covariances_freezing_and_saving(tmp_path):
    x = features()[0].double()
    model = tb.SVDPMixture(rank=32, seed=0).fit(x)
    drawn = model.sample(4000)
    close(drawn.std(0), x.std(0), 0.15)
    assert torch.autograd.gradcheck(model.log_prob, x[:2].clone().requires_grad_(), fast_mode=True)
    assert model.covariances.shape == (5, 64, 64)
    assert max(buffer.numel() for buffer in model.buffers()) <= 5 * 64 * 32
    frozen = torch.export.export(model.freeze(), (x.float(),)).module()
    for found, wanted in zip(
        frozen(x.float()), (model.log_prob(x), model.predict_proba(x)), strict=True
    ):
        close(found, wanted, 1e-3)
    tb.save(model, tmp_path / "model.pt")
    close(tb.load(tmp_path / "model.pt").log_prob(x), model.log_prob(x))
    moved = model.means + 1
    close(model.refit(x + 1, passes=2).means.sum(0), moved.sum(0), 0.05)


def test_a_stream_finds_classes_that_come_late_and_its_state_does_not_grow():
    x, truth = features(7000, classes=6)
    order = torch.cat([(truth < 4).nonzero()[:2500, 0], torch.arange(4000, 7000)])
    model, sizes = tb.SVDPMixture(seed=0), []
    for rows in order.split(250):
        sizes.append(sum(buffer.numel() for buffer in model.partial_fit(x[rows]).buffers()))
    assert ari(truth, model.predict(x)) > 0.99 and model.n_clusters == 6
    assert sizes[-1] < 1.2 * sizes[12]  # by then it has all six classes
    close(model.counts.sum(), 5500)
    whole = tb.SVDPMixture(covariance="low_rank", seed=0).fit(x[order])  # the stream's form
    assert model.log_prob(x[3750:4000]).mean() > whole.log_prob(x[3750:4000]).mean() - 1.5


def test_the_layer_keeps_its_numbers_and_its_state():
    x, truth = features(3200, 128, 10)
    layer = DPMixtureLayer(128, max_clusters=18, window=1024, seed=0)
    for number, batch in enumerate(x.split(64)):
        layer(batch)
        if number == 17:
            early = layer.predict_log_proba(x).argmax(-1)
    assert torch.equal(layer.eval()(x)[1].argmax(-1), early) and ari(truth, early) == 1
    close(layer.freeze()(x)[0], layer(x)[0], 1e-3)
    close(layer.means[layer.counts > 0], layer.to_mixture().means[layer.counts > 0])
    twin = DPMixtureLayer(128, max_clusters=18, window=1024)
    twin.load_state_dict(layer.state_dict())
    close(twin.eval()(x)[0], layer(x)[0])


def test_the_caps_warn(monkeypatch):
    x = features(classes=12)[0]
    with pytest.warns(tb.FitWarning, match="max_clusters=4"):
        tb.SVDPMixture(max_clusters=4, seed=0).fit(x)
    monkeypatch.setattr(search, "MOST_ROUNDS", 1)
    with pytest.warns(tb.FitWarning, match="not converged"):
        assert not tb.SVDPMixture(seed=0).fit(load_digits().data).converged


def test_what_cannot_be_done_says_what_to_use():
    prior = NormalLowRank([0.0, 0.0], 1, 4, 1)
    for build in (
        lambda: tb.GibbsDPMixture(covariance="low_rank"),
        lambda: tb.GibbsMixture(2, prior=prior),
        lambda: tb.StudentTMixture(2, covariance="auto"),
    ):
        with pytest.raises(ValueError, match="SVDPMixture"):
            build()
    with pytest.raises(MemoryError, match="60,000 features"):
        tb.SVDPMixture().fit(torch.randn(20, 60_000))
    with pytest.raises(ValueError, match="refine=True"):
        tb.SVDPMixture(covariance="low_rank", refine=False).fit(features()[0])


def test_a_given_prior_is_used_as_given():
    x, truth = features()
    prior = NormalLowRank(torch.zeros(64), 0.3, 100, 30.0, rank=12)
    model = tb.SVDPMixture(prior=prior, seed=0).fit(x)
    assert ari(truth, model.predict(x)) == 1
    close(model.fitted["prior"].whiten[0, 0], prior.whiten)


def test_clustering_groups_low_rank_components():
    x, truth = features()
    with unwarned():
        model = tb.Clustering(mixture=tb.SVDPMixture(seed=0), resamples=0).fit(x)
    assert ari(truth, model.predict(x)) == 1
    close(model.freeze()(x)[1], model.predict_proba(x), 1e-3)


@pytest.mark.parametrize("steps", [2, None])
def test_the_differentiable_fit(steps):
    x, truth = features(300, 50, 3)
    fit = fit_mixture(x, 3, steps=steps)
    assert (
        isinstance(fit.posterior, NormalLowRank)
        and ari(truth, fit.predict_proba(x).argmax(-1)) == 1
    )

    def score(rows):
        return fit_mixture(rows, 3, covariance="low_rank", rank=2, steps=steps).log_prob(rows[:2])

    assert torch.autograd.gradcheck(score, x[:24, :5].double().requires_grad_(), fast_mode=True)


def test_the_command_and_tensorboard(tmp_path):
    x, truth = features()
    np.save(tmp_path / "x.npy", x)
    options = "--model", "SVDPMixture", "--model.covariance", "low_rank", "--model.rank", 4
    assert run("fit", tmp_path / "x.npy", "--out", tmp_path / "out", *options) == 0
    assert ari(truth, pd.read_csv(tmp_path / "out/labels.csv").cluster) == 1
    assert list((tmp_path / "out/tensorboard").glob("events.*"))


@pytest.mark.parametrize("classes", [5, 20])
@pytest.mark.parametrize("seed", range(2))
def test_classes_are_found_across_a_few_directions_of_strong_noise(classes, seed):
    """K-means on the rows as they come slices along those directions."""
    rng = np.random.default_rng(seed)
    truth = np.arange(1500) % classes
    mixing = rng.normal(size=(128, 128)) / np.arange(1, 129)[:, None] ** 0.5
    x = rng.normal(size=(1500, 128)) @ mixing + 1.5 * rng.normal(size=(classes, 128))[truth]
    assert ari(truth, tb.SVDPMixture(seed=0).fit(x).predict(x)) > 0.95


@pytest.mark.parametrize("copies", [2000, 20_000])
@pytest.mark.parametrize("as_weight", [False, True])
def test_a_row_that_is_repeated_very_often_is_one_more_component(copies, as_weight):
    x, truth = features(1600)
    x, truth, new = x[:1200], truth[:1200], x[1200:]
    counts = torch.ones(1201, dtype=torch.int64).index_fill(0, torch.tensor(1200), copies)
    rows = torch.cat([x, 0 * x[:1]])
    given = (rows, counts) if as_weight else (rows.repeat_interleave(counts, 0), None)
    model = tb.SVDPMixture(covariance="low_rank", seed=0).fit(given[0], sample_weight=given[1])
    assert model.n_clusters == 6 and ari(truth, model.predict(x)) == 1
    close(model.counts[0], copies)
    plain = tb.SVDPMixture(seed=0).fit(x).log_prob(new).mean()
    assert abs(model.log_prob(new).mean() - np.log(1200 / (1200 + copies)) - plain) < 0.5


@pytest.mark.parametrize("first_copy", [0, 1200])
def test_a_repeated_row_keeps_one_place_in_a_stream(first_copy):
    x, truth = features(3200)
    stream = x.clone()
    stream[first_copy::4] = 0
    layer = DPMixtureLayer(64, max_clusters=12, window=512, decay=1.0, seed=0)
    places = []
    for batch in stream.split(64):
        layer(batch)
        places.append(int(layer.predict_log_proba(0 * x[0]).argmax()))
    labels = layer.predict_log_proba(x).argmax(-1)
    assert ari(truth, labels) == 1 and places[-1] not in labels
    assert set(places[-20:]) == {places[-1]}
    assert abs(layer.counts[places[-1]] / len(stream[first_copy::4]) - 1) < 0.05
    close(layer.counts.sum(), len(x))


def test_a_repeated_row_at_a_clusters_centre_stays_apart_from_it():
    x = torch.randn(2560, 64, generator=torch.Generator().manual_seed(0))
    x[1200::4] = 0
    layer = DPMixtureLayer(64, max_clusters=6, window=512, decay=1.0, seed=0)
    for batch in x.split(64):
        layer(batch)
    close(layer.counts[layer.counts > 0], [2220, 340])
