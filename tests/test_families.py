"""One contract for every family."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import (
    DF,
    KAPPA,
    MEAN,
    PRIORS,
    RATE,
    SCALE,
    SHAPE,
    close,
    scipy_marginal,
    scipy_predictive,
)

import torchbayes as tb
from torchbayes.core import draws, linalg

X = np.random.default_rng(0).normal(size=(9, 2)) * [1, 2] + 1
WEIGHTS = np.random.default_rng(1).uniform(0, 2, 9)
every_family = pytest.mark.parametrize("family", PRIORS)


def many(prior, count=20_000):
    return prior.map(lambda value: value.expand(count, *value.shape))


@every_family
def test_predictives_match_scipy(family):
    prior = PRIORS[family]
    close(prior.log_predictive(X), scipy_predictive(family, X[:0], X))
    posterior = prior.posterior(prior.statistics(X, WEIGHTS))
    close(posterior.log_predictive(X + 1), scipy_predictive(family, X, X + 1, WEIGHTS))


@every_family
def test_marginal_likelihood_is_the_product_of_predictives(family):
    prior = PRIORS[family]
    close(prior.log_marginal(prior.statistics(X)), scipy_marginal(family, X))
    close(prior.log_marginal(prior.statistics(X, np.zeros(9))), 0)


@every_family
def test_merging_and_updating_in_parts_equal_doing_it_at_once(family):
    prior = PRIORS[family]
    first, second, whole = (prior.statistics(part) for part in (X[:4], X[4:], X))
    for name, value in vars(first.merge(second)).items():
        close(value, vars(whole)[name])
    for name, value in vars(prior.posterior(first).posterior(second)).items():
        close(value, vars(prior.posterior(whole))[name])


@every_family
def test_a_batch_equals_a_loop(family):
    prior, x = PRIORS[family], X[:8].reshape(2, 2, 2, 2)
    looped = [[prior.log_marginal(prior.statistics(one)) for one in row] for row in x]
    close(prior.log_marginal(prior.statistics(x)), torch.tensor(looped))


@every_family
def test_draws_average_to_the_predictive_and_to_the_expected_log_density(family):
    posterior = PRIORS[family].posterior(PRIORS[family].statistics(X))
    rows = torch.tensor(X[:3])
    each = many(posterior).draw(torch.Generator().manual_seed(0)).log_prob(rows)
    expected = many(posterior, 1).expected().log_prob(rows)[0]
    for values, exact in (each.exp(), posterior.log_predictive(rows).exp()), (each, expected):
        assert ((values.mean(0) - exact).abs() < 4 * values.std(0) / len(values) ** 0.5).all()


@every_family
def test_draws_follow_scipy(family):
    mean, covariance = many(PRIORS[family]).draw(torch.Generator().manual_seed(0)).moments()
    variance = covariance[:, 1, 1].numpy()
    spread = SCALE[1, 1] if family == "known" else variance / KAPPA
    assert stats.kstest((mean[:, 1].numpy() - MEAN[1]) / np.sqrt(spread), "norm").pvalue > 1e-3
    if family == "gamma":
        assert stats.kstest(variance, stats.invgamma(SHAPE, scale=RATE[1]).cdf).pvalue > 1e-3
    if family == "wishart":
        reference = stats.invwishart(DF, SCALE).rvs(20_000, random_state=0)
        for i, j in (0, 0), (0, 1), (1, 1):
            assert stats.ks_2samp(covariance[:, i, j], reference[:, i, j]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        (tb.NormalWishart, ([0, 0], 0, 4, 1), "kappa"),
        (tb.NormalWishart, ([0, 0], 1, 1, 1), "df"),
        (tb.NormalWishart, ([0, 0], 1, 4, [[1, 2], [2, 1]]), "positive definite"),
        (tb.NormalWishart, ([0, 0], 1, 4, [[1, 0.5], [0, 1]]), "symmetric"),
        (tb.NormalWishart, ([0, 0], 1, 4, np.eye(3)), "shape"),
        (tb.NormalWishart, ([0, np.nan], 1, 4, 1), "finite"),
        (tb.NormalWishart, (np.zeros((3, 2)), [1, 1], 4, 1), "broadcast"),
        (tb.NormalGamma, ([0, 0], 1, -1, 1), "shape"),
        (tb.NormalGamma, ([0, 0], 1, 1, [1, 1, 1]), "rate"),
        (tb.NormalKnownCovariance, (0, 1, 0), "covariance"),
        (tb.NormalKnownCovariance, ("a", 1, 1), "mean"),
    ],
)
def test_invalid_hyperparameters_fail_at_once(family, values, message):
    with pytest.raises(ValueError, match=message):
        family(*values)


def test_a_sparse_dirichlet_does_not_underflow_to_uniform():
    weights = draws.log_dirichlet(torch.full((3000, 3), 1e-4).double(), torch.Generator()).exp()
    assert (weights.amax(-1) > 0.99).double().mean() > 0.99
    close(weights.mean(0), [1 / 3] * 3, 0.03)


def test_jitter_goes_only_to_the_members_that_fail():
    matrices = torch.stack([torch.tensor(SCALE), torch.ones(2, 2).double()])
    with pytest.warns(tb.FitWarning, match="singular"):
        factors = linalg.cholesky(matrices)
    assert torch.equal(factors[0], torch.linalg.cholesky(matrices[0]))
    close(factors[1] @ factors[1].mT, matrices[1])


def test_an_adapted_scale_stays_symmetric():
    """With tiny clusters of many features, a rounding error once grew threefold at each step."""
    x = torch.randn(1, 200, 40, generator=torch.Generator().manual_seed(0)).double()
    prior = tb.NormalWishart(torch.zeros(1, 1, 40), 0.05, 82, 82)
    prior = prior.replace(scale=prior.scale + 1e-13 * torch.ones(40, 40).triu(1))
    statistics = prior.summarise(x, torch.eye(50).double().repeat(1, 4)[None])
    for _ in range(40):
        prior = prior.adapted(statistics)
    close(prior.scale, prior.scale.mT, 1e-10)
