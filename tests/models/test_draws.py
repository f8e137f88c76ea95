"""Each draw's density and labels, cross-validation, and the prior on the number of components."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import PRIORS, SHORT, ari, close, scipy_predictive, three, unwarned
from torch.distributions import Categorical, Gamma, Geometric, Normal, Poisson

import torchbayes as tb
from torchbayes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")
SCHEDULE = dict(chains=3, warmup=30, draws=40, seed=0)
LAWS = {"loc": Normal(0.0, 20.0), "scale": Gamma(4.0, 4.0)}
SAMPLERS = {
    "finite": lambda: tb.GibbsMixture(3, **SCHEDULE),
    "process": lambda: tb.GibbsDPMixture(**SCHEDULE),
    "power law": lambda: tb.GibbsDPMixture(discount=0.3, **SCHEDULE),
    "prior on K": lambda: tb.MixtureOfFiniteMixtures(**SCHEDULE),
    "own likelihood": lambda: tb.NonConjugateDPMixture(LAWS, Normal, **SCHEDULE),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_draws_of_a_batch(name):
    truth = torch.arange(60) % 3
    noise = torch.randn(2, 60, 1, generator=torch.Generator().manual_seed(0)).double()
    x = noise + 15 * torch.stack([truth, truth.sort().values - 1])[..., None]
    model = SAMPLERS[name]().fit(x)
    densities, labels = model.log_prob_draws(x), model.label_draws
    assert densities.shape == labels.shape == (3, 40, 2, 60)
    close(densities.exp().mean((0, 1)).log(), model.log_prob(x), 0.1)
    close(densities, model.log_prob_draws(x))
    assert ari(truth, labels[1, -1, 0]) > 0.5 and ari(truth.sort().values, labels[2, 0, 1]) > 0.5
    assert model[1].label_draws.equal(labels[:, :, 1])
    if name == "finite":  # numbered as the trace is
        means = model.trace["means"][..., 0].gather(-1, labels)
        assert (means - x[..., 0]).abs().max() < 5
    else:
        assert (labels.amax(-1) + 1).equal(model.trace["n_clusters"])


def test_loo_equals_the_exact_answer_for_one_component():
    x = np.random.default_rng(0).normal(size=(40, 2))
    exact = [scipy_predictive("wishart", np.delete(x, row, 0), x[row]) for row in range(40)]
    result = tb.GibbsMixture(1, prior=PRIORS["wishart"], warmup=0, seed=0).fit(x).loo(x)
    close(result.pointwise, exact, 0.02)
    close(result.stderr, np.std(exact) * 40**0.5, 0.05)


@pytest.mark.filterwarnings("ignore:pareto_k is above", "ignore:Estimated shape parameter")
def test_loo_agrees_with_refits_and_with_arviz():
    """Two of the rows have a pareto_k near 0.65, so its estimate is above 0.7 in some runs."""
    arviz = pytest.importorskip("arviz")
    x = np.random.default_rng(0).normal(size=(30, 2)) + 3 * (np.arange(30) % 2)[:, None]
    options = dict(prior=PRIORS["wishart"], warmup=30, seed=0)
    # Versions of ArviZ round the length of the tail differently, but for 1,600 draws it is whole.
    model = tb.GibbsDPMixture(draws=400, **options).fit(x)
    refits = tb.GibbsDPMixture(draws=100, **options).fit(
        np.array([x] * 30), sample_weight=1 - np.eye(30)
    )
    result = model.loo(x)
    assert abs(result.elpd - refits.log_prob(x).diagonal().sum()) < 0.5
    theirs = arviz.loo(model.to_arviz(x), pointwise=True, reff=1.0)
    close(result.pareto_k, theirs.pareto_k.values, 1e-6)
    close(result.elpd, theirs.elpd_loo if arviz.__version__[0] == "0" else theirs.elpd, 1e-6)


def test_loo_counts_repeats_warns_of_a_swaying_row_and_refuses_other_rows():
    x = np.r_[np.random.default_rng(0).normal(size=30), 30]
    weights = np.r_[0, 2, np.ones(29)]
    model = tb.GibbsMixture(1, **SCHEDULE).fit(x, sample_weight=weights)
    with pytest.warns(tb.FitWarning, match="above 0.7 for 1 of"):
        result = model.loo(x, sample_weight=weights)
    close(result.elpd, result.pointwise.numpy() @ weights)
    assert model.label_draws[0, 0, :2].tolist() == [-1, 0]
    with pytest.raises(ValueError, match="data that fit was given"):
        model.loo(x + 1, sample_weight=weights)
    with unwarned(), pytest.raises(ValueError, match="at least 25"):
        tb.GibbsMixture(1, **SHORT).fit(x).loo(x)


def test_three_separate_gaussians_are_three_components():
    model = tb.MixtureOfFiniteMixtures(warmup=50, draws=150, seed=0).fit(three(2000)[0])
    posterior = model.n_components_posterior()
    assert posterior[3] > 0.9 and abs(posterior.sum() - 1) < 1e-9
    assert "P(number of components) 3:" in model.summary()


def test_a_prior_on_k_that_has_a_limit_is_kept_to():
    at_most_two = Categorical(torch.ones(2))
    model = tb.MixtureOfFiniteMixtures(extra_components=at_most_two, **SCHEDULE).fit(three()[0])
    assert model.trace["n_clusters"].max() == 2
    close(model.n_components_posterior()[2], 1)


def test_a_prior_on_k_with_categories():
    truth = three()[1]
    answers = pd.DataFrame({name: [f"level {k}" for k in truth] for name in "abcd"})
    model = tb.MixtureOfFiniteMixtures(**SCHEDULE).fit(answers)
    assert model.n_components_posterior().argmax() == 3 and ari(truth, model.labels) == 1


def test_a_prior_on_k_from_the_command_line(tmp_path):
    pd.DataFrame(three()[0], columns=["a", "b"]).to_csv(tmp_path / "in.csv", index=False)
    flags = "--model MixtureOfFiniteMixtures --model.warmup 30 --model.draws 30"
    law = ["--model.extra_components", "{distribution: Poisson, rate: 2}"]
    assert main(["fit", str(tmp_path / "in.csv"), *flags.split(), *law, f"--out={tmp_path}"]) == 0
    assert tb.load(tmp_path / "model.pt").n_components_posterior().argmax() == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: tb.MixtureOfFiniteMixtures(extra_components=Geometric(0.3), **SHORT),
        lambda: tb.GibbsDPMixture(alpha=Gamma(2.0, 4.0), **SHORT),
    ],
)
def test_a_law_among_the_options_is_saved(build, tmp_path):
    tb.save(build(), tmp_path / "model.pt")
    x = three()[0]
    close(tb.load(tmp_path / "model.pt").fit(x).log_prob(x), build().fit(x).log_prob(x), 1e-6)


def test_the_prior_of_alpha_counts():
    model = tb.GibbsDPMixture(alpha=Gamma(400.0, 100.0), **SCHEDULE).fit(three()[0])
    assert abs(model.trace["alpha"].mean() - 4) < 0.3


def test_laws_that_will_not_serve_are_refused():
    with pytest.raises(ValueError, match="one Gamma"):
        tb.GibbsDPMixture(alpha=Normal(1.0, 1.0))
    with pytest.raises(ValueError, match="whole numbers"):
        tb.MixtureOfFiniteMixtures(extra_components=Normal(1.0, 1.0))
    with pytest.raises(ValueError, match="more than 200"):
        tb.MixtureOfFiniteMixtures(extra_components=Poisson(500.0))
