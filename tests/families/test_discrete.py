"""Categories, counts and their products, against SciPy and on data."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from inference.test_exact_partitions import ALPHA, check, partitions
from scipy import special, stats
from support import PRIORS, SHORT, ari, close, scipy_marginal

import torchbayes as tb

CONCENTRATION = np.array([[0.5, 1.5, 1.0], [0.7, 0.4, 0.0]])
FAMILIES = {
    "categorical": tb.DirichletCategorical(CONCENTRATION),
    "poisson": tb.GammaPoisson([1.5, 0.8], 0.6),
    "multinomial": tb.DirichletMultinomial([0.6, 1.1]),
}
FAMILIES["product"] = tb.Product({(1, 3): FAMILIES["categorical"], (2, 0): PRIORS["gamma"]})
CODES = np.array([[0, 0], [0, 0], [0, 1], [1, 1], [2, 1], [2, 1], [1, 0], [2, 0]], float)
NUMBERS = np.random.default_rng(0).normal(size=(8, 2))
ROWS = {
    "categorical": CODES,
    "poisson": CODES * [3, 2],
    "multinomial": CODES * [3, 2] + [0, 1],
    "product": np.c_[NUMBERS[:, 1], CODES[:, 0], NUMBERS[:, 0], CODES[:, 1]],
}


def evidence(name, x):
    """By the chain rule, from SciPy's predictive laws."""
    if name == "product":
        return evidence("categorical", x[:, [1, 3]]) + scipy_marginal("gamma", x[:, [2, 0]])
    total = 0.0
    for i, row in enumerate(x):
        if name == "poisson":
            total += stats.nbinom.logpmf(
                row, [1.5, 0.8] + x[:i].sum(0), (0.6 + i) / (1.6 + i)
            ).sum()
        elif name == "multinomial":
            total += stats.dirichlet_multinomial.logpmf(row, [0.6, 1.1] + x[:i].sum(0), row.sum())
        else:
            own = CONCENTRATION[[0, 1], row.astype(int)] + (x[:i] == row).sum(0)
            total += np.log(own / (CONCENTRATION.sum(1) + i)).sum()
    return total


@pytest.mark.parametrize("name", FAMILIES)
def test_the_evidence_and_the_predictive(name):
    family, x = FAMILIES[name], ROWS[name]
    close(family.log_marginal(family.statistics(x)), evidence(name, x))
    found = family.posterior(family.statistics(x[:7])).log_predictive(x[7:])
    close(found, evidence(name, x) - evidence(name, x[:7]))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("method", ["collapsed", "blocked"])
def test_the_sampler_against_all_partitions(name, method):
    @functools.cache
    def cluster(rows):
        return math.log(ALPHA) + math.lgamma(len(rows)) + evidence(name, ROWS[name][list(rows)])

    exact = [
        sum(cluster(tuple(np.flatnonzero(own == k))) for k in set(own)) for own in partitions()
    ]
    schedule = dict(chains=1000, warmup=20, draws=40 if method == "blocked" else 20, seed=0)
    model = tb.GibbsDPMixture(prior=FAMILIES[name], alpha=ALPHA, method=method, **schedule)
    check(special.softmax(exact), model.fit(ROWS[name]).trace["n_clusters"], model.co_clustering())


def survey(size=600, seed=0):
    rng, truth = np.random.default_rng(seed), np.arange(size) % 3
    frame = pd.DataFrame(
        {"age": rng.normal(40, 10, size), "yes": rng.random(size) < 0.1 + 0.4 * truth}
    )
    for i in range(8):
        usual = np.where(rng.random(size) < 0.85, (truth + i) % 3, rng.integers(3, size=size))
        frame[f"q{i}"] = np.array(["no", "maybe", "sure"])[usual]
    return frame.astype({"yes": "boolean", "q0": "category"}).mask(
        rng.random(frame.shape) < 0.05
    ), truth


def documents(size=300, words=500):
    rng, truth = np.random.default_rng(0), np.arange(size) % 3
    return rng.multinomial(40, rng.dirichlet([0.1] * words, 3)[truth]), truth


MODELS = {
    "svdp": functools.partial(tb.SVDPMixture, seed=0),
    "stream": functools.partial(tb.SVDPMixture, seed=0, decay=1 - 1e-9),
    "gibbs": functools.partial(tb.GibbsMixture, 3, **SHORT),
    "gibbs_dp": functools.partial(tb.GibbsDPMixture, **SHORT),
    "clustering": lambda prior=None: tb.Clustering(
        mixture=prior and tb.SVDPMixture(prior=prior), seed=0
    ),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_frame_needs_no_prior(model, tmp_path):
    frame, truth = survey()
    tb.save(MODELS[model]().fit(frame), tmp_path / "model.pt")
    fitted = tb.load(tmp_path / "model.pt")
    assert ari(truth, fitted.predict(frame.iloc[:, ::-1])) > 0.95 and fitted.plot(frame).axes
    assert set(fitted.sample(200, as_frame=True).q3) == {"no", "maybe", "sure"}
    (filled,), seen = fitted.impute(frame, as_frame=True), frame.q3.notna()
    assert filled.notna().all(axis=None) and (filled.q3[seen] == frame.q3[seen]).all()
    assert (filled.q3[~seen] == np.array(["no", "maybe", "sure"])[truth[~seen]]).mean() > 0.6
    with pytest.warns(tb.FitWarning, match="q3='never'") as said:
        close(fitted.log_prob(frame.assign(q3="never")), fitted.log_prob(frame.assign(q3=None)))
    assert len(said) == 1


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", ["poisson", "multinomial"])
def test_counts_in_a_batch_with_missing_cells(model, name):
    rng, truth = np.random.default_rng(0), np.arange(150) % 3
    x = rng.poisson(2 + 20 * np.eye(3).repeat(2, 1)[truth], (2, 150, 6)).astype(float)
    x[:, ::10, 0] = np.nan
    prior = (
        tb.GammaPoisson([1.0] * 6, 0.1) if name == "poisson" else tb.DirichletMultinomial([1.0] * 6)
    )
    fitted = MODELS[model](prior=prior).fit(x)
    assert min(ari(truth, own) for own in fitted.predict(x)) > 0.95
    filled = fitted.impute(x, 20)
    assert (filled % 1 == 0).all() and (fitted.sample(9) % 1 == 0).all()
    close(filled[:, :, ::30, 0].mean(), 22, 0.15)


@pytest.mark.parametrize("model", MODELS)
def test_sparse_rows(model):
    x, truth = documents()
    fitted = MODELS[model]().fit(scipy.sparse.csr_matrix(x))
    assert ari(truth, fitted.predict(torch.tensor(x).to_sparse())) > 0.98
    close(fitted.log_prob(scipy.sparse.coo_array(x[:9])), fitted.log_prob(x[:9]), 1e-6)
    assert fitted.sample(2).shape == (2, 500) and fitted.summary()


def test_zeros_and_money_give_no_clusters_of_their_own():
    (frame, truth), rng = survey(1500), np.random.default_rng(1)
    frame = frame.assign(
        claims=rng.lognormal(size=1500) * (rng.random(1500) < 0.2),
        spend=rng.lognormal(5, 1.5, 1500),
    )
    model = tb.Clustering(seed=0).fit(frame)
    assert model.n_clusters == 3 and ari(truth, model.predict(frame)) > 0.9


def test_impossible_cells_name_their_column():
    frame = pd.DataFrame({"a": [0, 1, 2], "visits": [1, 2, 0]})
    prior = tb.Product(
        {("visits",): tb.GammaPoisson([1], 1), ("a",): tb.DirichletCategorical([[1, 1, 1]])}
    )
    model = tb.SVDPMixture(prior=prior).fit(frame)
    for change, message in [
        ({"visits": -1}, "'visits'.*-1"),
        ({"visits": 0.5}, "'visits'.*0.5"),
        ({"a": 3}, "'a'.*3"),
    ]:
        for call in model.fit, model.partial_fit, model.predict:
            with pytest.raises(ValueError, match=message):
                call(frame.assign(**change))
    with pytest.raises(ValueError, match="'b' is in 0"):
        model.fit(frame.assign(b=1))
    with pytest.raises(ValueError, match="'name' has 3,000 levels"):
        tb.Clustering().fit(pd.DataFrame({"name": np.arange(3000).astype(str)}))
