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
from torchbayes.data.columns import ColumnStatistics
from torchbayes.families.defaults import default_prior
from torchbayes.families.testing import check_family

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
def test_the_normal_families_pass_the_public_check(family):
    check_family(PRIORS[family], X)


@pytest.mark.parametrize("covariance", ["tied", "spherical"])
def test_the_default_families_pass_it(covariance):
    columns = ColumnStatistics.unchecked(
        centre=torch.ones(1, 2).double(),
        variance=torch.tensor([[4.0, 9.0]]).double(),
        rounding=torch.zeros(1, 2).double(),
    )
    check_family(default_prior(columns, covariance)[0, 0], X)


def test_the_discrete_families_and_products_pass_it():
    counts = np.random.default_rng(0).poisson([3, 0.7], (9, 2)).clip(max=[50, 2])
    levels = tb.DirichletCategorical([[0.5, 1.0, 2.0]])
    check_family(tb.GammaPoisson([2.0, 1.0], [0.5, 1.0]), counts)
    check_family(levels, counts[:, 1:])
    check_family(tb.Product({(0, 1): PRIORS["wishart"], (2,): levels}), np.c_[X, counts[:, 1]])


@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("expected", lambda found: found.replace(offset=found.offset + 0.1), "to expected"),
        ("predictive", lambda found: found.replace(offset=found.offset + 0.01), "add up to 1"),
        ("draw", lambda found: found.replace(loc=found.loc + 0.1), "to predictive"),
        ("log_marginal", lambda found: 1.01 * found, "product of the predictives"),
    ],
)
def test_the_check_notices_a_wrong_term(method, spoil, message, monkeypatch):
    right = getattr(tb.NormalWishart, method)
    monkeypatch.setattr(tb.NormalWishart, method, lambda *given: spoil(right(*given)))
    with pytest.raises(AssertionError, match=message):
        check_family(PRIORS["wishart"], X)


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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_jitter_without_a_wait_goes_only_to_the_diagonals_that_fail(dtype, monkeypatch):
    monkeypatch.setattr(linalg, "can_sync", lambda value: False)  # as on a GPU
    matrices = torch.stack([torch.tensor(SCALE), torch.ones(2, 2)]).to(dtype)
    raised = matrices.clone()
    raised[1] += 1e-6 * torch.eye(2, dtype=dtype)
    assert torch.equal(linalg.cholesky(matrices), torch.linalg.cholesky(raised))


def test_an_adapted_scale_stays_symmetric():
    """With tiny clusters of many features, a rounding error once grew threefold at each step."""
    x = torch.randn(1, 200, 40, generator=torch.Generator().manual_seed(0)).double()
    prior = tb.NormalWishart(torch.zeros(1, 1, 40), 0.05, 82, 82)
    prior = prior.replace(scale=prior.scale + 1e-13 * torch.ones(40, 40).triu(1))
    statistics = prior.summarise(x, torch.eye(50).double().repeat(1, 4)[None])
    for _ in range(40):
        prior = prior.adapted(statistics)
    close(prior.scale, prior.scale.mT, 1e-10)
