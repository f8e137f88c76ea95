import numpy as np
import pytest
import torch
from support import MIXTURES, MODELS, PRIORS, SHORT, arguments, ari, close, three

import torchbayes as tb
from benchmarks.samples import blobs, gaussians
from torchbayes import plots
from torchbayes.diagnostics.partitions import alignment

SAMPLERS = ["gibbs", "gibbs_dp", "incomplete", "linkage", "augmentation"]


@pytest.mark.parametrize(
    "options", [{}, dict(prior=tb.NormalWishart(0, 1, 3, 0.1 * np.eye(2)), warmup=100, draws=300)]
)
def test_three_overlapping_components_are_recovered(options, device):
    means = np.array([[0, 4], [5, -2.5], [-5, -5]])
    shapes = np.array([8 * np.eye(2), [[6.5, 4], [4, 6.5]], [[4, -2.5], [-2.5, 4]]])
    x, _ = gaussians([125, 75, 50], means, shapes)
    model = tb.GibbsMixture(3, seed=0, **options).fit(x.to(device))
    assert max(found["rhat"].max() for found in model.diagnostics().values()) < 1.05
    for name, truth in {"weights": [0.5, 0.3, 0.2], "means": means, "covariances": shapes}.items():
        drawn = model.trace[name].cpu()
        close(getattr(model, name), drawn.mean((0, 1)))
        assert ((drawn.mean((0, 1)) - torch.tensor(truth)).abs() < 3.5 * drawn.std((0, 1))).all()
    assert "97.5%" in model.summary()


@pytest.mark.costly
def test_the_count_rises_with_alpha():
    x, _ = gaussians([64] * 3, [[-7.5], [0], [7.5]], [[[1]]] * 3)
    prior, schedule = tb.NormalKnownCovariance(0, 1, 1), dict(warmup=20, draws=60, seed=0)
    models = [
        tb.GibbsDPMixture(prior=prior, alpha=alpha, row_means=True, **schedule).fit(x)
        for alpha in (0.01, 1, 100)
    ]
    assert models[0].n_clusters_posterior().argmax() == 3
    assert (np.diff([model.trace["n_clusters"].double().mean() for model in models]) > 0.3).all()
    rows = models[0].trace["row_means"]
    assert rows.shape == (8, 60, 192, 1)
    assert (rows.mean((0, 1)).view(3, 64).mean(1) - x.view(3, 64).sum(1) / 65).abs().max() < 0.05


def test_chains_start_apart_and_miss_no_cluster():
    x, truth = blobs(3000, 3, 12)
    model = tb.GibbsMixture(12, warmup=0, draws=10, seed=0).fit(x)
    assert ari(truth, model.predict(x)) > 0.98
    assert model.history["log_joint"][0].unique().numel() == 8


def test_an_empty_component_draws_from_the_prior():
    prior = tb.NormalKnownCovariance(0, 100, 0.01)
    model = tb.GibbsMixture(2, prior=prior, alpha=1e-3, chains=50, warmup=0, draws=20, seed=0)
    means = model.fit(torch.zeros(40)).trace["means"][..., 0]
    assert means[..., 0].std() < 0.03
    assert 9 < means[..., 1].std() < 11


def test_alignment_undoes_label_switching():
    generator = torch.Generator().manual_seed(0)
    truth = 4 * torch.randn(4, 30, generator=generator)
    switched = torch.rand(50, 4, generator=generator).argsort(-1)
    noisy = (truth[switched] + torch.randn(50, 4, 30, generator=generator)).softmax(1)
    assert (switched.gather(1, alignment(noisy, 0)) == switched[0]).all()


def test_the_density_averages_over_draws():
    x = three()[0]
    model = MIXTURES["gibbs"]().fit(x)
    trace = model.trace
    parts = torch.distributions.MultivariateNormal(trace["means"], trace["covariances"])
    each = (parts.log_prob(x[:, None, None, None]).exp() * trace["weights"]).sum(-1)
    close(model.log_prob(x), each.mean((1, 2)).log())


def test_the_point_partition_is_what_the_attributes_describe(device):
    x, truth = three()
    model = MIXTURES["gibbs_dp"]().fit(x.to(device))
    assert ari(truth, model.labels) == 1
    assert torch.equal(model.predict(x.to(device)), model.labels)
    close(model.weights, model.labels.bincount() / 150, 1e-6)
    assert np.abs(model.co_clustering().cpu().numpy() - (truth == truth[:, None])).mean() < 0.05
    close(model.n_clusters_posterior().sum(), 1)


@pytest.mark.parametrize("name", SAMPLERS)
def test_thinning_and_continuing_follow_the_same_chain(name):
    given = arguments(name)
    whole = MODELS[name](draws=12).fit(*given).trace
    thinned = MODELS[name](draws=4, thin=3).fit(*given).trace
    model = MODELS[name](draws=5).fit(*given).extend(*given, draws=7)
    for key, value in whole.items():
        assert value.shape[:2] == (2, 12)
        close(thinned[key], value[:, 2::3])
        close(model.trace[key], value)
    with pytest.raises(ValueError, match="the data that fit was given"):
        model.extend(*arguments(name, seed=1), draws=1)


def test_stored_labels_are_bounded(monkeypatch):
    monkeypatch.setattr("torchbayes.inference.mcmc.infinite_chains.LABEL_BYTES", 5000)
    x = three()[0]
    model = MIXTURES["gibbs_dp"]().fit(x).extend(x, draws=20)
    assert model.state_dict()["sampling_buffers_labels_draws_labels"].nbytes <= 5000
    assert model.trace["alpha"].shape == (2, 30)


def test_chains_that_disagree_warn():
    stuck = tb.DataAugmentation(
        lambda theta, y, generator: theta,
        lambda z, y, generator: torch.arange(2) + torch.rand(2, generator=generator),
        0.0,
        **SHORT,
    )
    with pytest.warns(tb.FitWarning, match="chains disagree"):
        assert "chains disagree" in stuck.fit([0.0]).summary()


@pytest.mark.parametrize("name", ["gibbs", "gibbs_dp", "incomplete"])
def test_fractional_weights_are_refused(name):
    with pytest.raises(ValueError, match="fractional"):
        MODELS[name]().fit(three()[0], sample_weight=torch.full((150,), 0.5))


def test_the_sticks_grow_with_alpha():
    model = tb.GibbsDPMixture(prior=PRIORS["known"], alpha=300, method="blocked", **SHORT)
    assert model.fit(torch.zeros(100, 2)).trace["n_clusters"].min() > 50


def test_plots_show_the_posterior():
    x = three()[0]
    model = MIXTURES["gibbs_dp"]().fit(x)
    close(sum(bar.get_height() for bar in plots.n_clusters(model).axes[0].patches), 1)
    assert plots.co_clustering(model).axes[0].images[0].get_array().shape == (150, 150)
    close(plots.traces(model).axes[0].lines[1].get_ydata(), model.trace["n_clusters"][1])
    grid, density = plots.density_band(model, x).axes[0].lines[0].get_data()
    close(density.sum() * (grid[1] - grid[0]), 1, 0.02)
