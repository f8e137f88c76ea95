"""Geweke's (2004) test: sweeps, alternating with fresh data, must leave the prior as it is.

The members are independent and start from the prior, so plain tests of fit are exact.
"""

import numpy as np
import pytest
import torch
from scipy import stats
from support import DF, KAPPA, MEAN, PRIORS, RATE, SCALE, SHAPE

from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.families.gaussian import hyperpriors
from torchbayes.families.gaussian.normal_tied import NormalTied
from torchbayes.inference.mcmc import finite, infinite
from torchbayes.partitions import FiniteDirichlet, process

MEMBERS, ROWS, SWEEPS = 3000, 5, 15
LEVEL = 1e-4  # for each of about a hundred comparisons


def follows(values, law):
    assert stats.kstest(values.cpu(), law.cdf).pvalue > LEVEL


def first_priors(family, device):
    """The prior with an exponential rate, and its base, which is None if the prior is held.

    test_every_hyperparameter learns a normal-Wishart prior.
    """
    base = PRIORS[family].map(lambda value: value.expand(MEMBERS, 1, *value.shape)).to(device)
    factors = torch.tensor(np.random.default_rng(0).exponential(size=(MEMBERS, 1, 2))).to(device)
    return (base.replace(rate=base.rate * factors), base) if family == "gamma" else (base, None)


def rates(prior):
    """The second feature's rate, after checking its law."""
    values = prior.rate[:, 0, 1]
    follows(values, stats.expon(scale=RATE[1]))
    return values


@pytest.mark.parametrize("family", PRIORS)
def test_the_finite_sampler(family, device):
    generator, (prior, base) = torch.Generator(device).manual_seed(0), first_priors(family, device)
    empty = Statistics.zeros((MEMBERS, 3), 2, prior.diagonal, prior.mean)
    chain = finite.init(prior, base, empty, FiniteDirichlet(0.7), generator)
    for _ in range(SWEEPS):
        chain, _ = finite.step(
            chain,
            Rows.of(chain.mixture.sample(ROWS, 2, generator)),
            FiniteDirichlet(0.7),
            generator,
        )
    follows(chain.mixture.log_weights[:, 0].exp(), stats.beta(0.7, 1.4))
    mean, covariance = chain.mixture.components[:, 0].moments()
    variance = covariance[:, 1, 1]
    spread = SCALE[1, 1] if family == "known" else variance / KAPPA
    follows((mean[:, 1] - MEAN[1]) / spread**0.5, stats.norm)
    if family == "wishart":
        follows(SCALE[1, 1] / variance, stats.chi2(DF - 1))
    if family == "gamma":
        follows(rates(chain.prior) / variance, stats.gamma(SHAPE))


def seated(alpha, discount, rng):
    """Labels from the two-parameter Chinese restaurant process."""
    labels = np.zeros((len(alpha), ROWS), np.int32)
    for row in range(1, ROWS):
        sizes = (labels[:, :row, None] == np.arange(row + 1)).sum(1)
        used = (sizes > 0).sum(1)
        odds = sizes - discount * (sizes > 0)
        odds[np.arange(len(alpha)), used] = alpha + discount * used
        labels[:, row] = (odds.cumsum(1) < (rng.random(len(alpha)) * (alpha + row))[:, None]).sum(1)
    return labels


@pytest.mark.parametrize(
    ("family", "method", "discount"),
    [
        ("wishart", "collapsed", 0.0),
        ("gamma", "polya", 0.0),
        ("gamma", "blocked", 0.0),
        ("gamma", "collapsed", 0.4),
    ],
)
def test_learned_alpha_and_scale(family, method, discount, device):
    generator, (prior, base) = torch.Generator(device).manual_seed(0), first_priors(family, device)
    rng = np.random.default_rng(1)
    alpha = rng.exponential(size=MEMBERS)
    alpha, labels = (
        torch.tensor(value, device=device) for value in (alpha, seated(alpha, discount, rng))
    )
    for _ in range(SWEEPS):
        empty = Statistics.zeros((MEMBERS, ROWS), 2, prior.diagonal, alpha)
        x = prior.posterior(empty).draw(generator).take(labels.long()).sample(generator)
        shares = (labels[:, None] == torch.arange(ROWS, device=device)[:, None]).double()
        chain = infinite.init(
            prior, base, process(alpha, discount), Statistics.of(x, shares, prior.diagonal), labels
        )
        chain, _ = infinite.step(chain, Rows.of(x), sweep_for(method, prior, x), generator)
        prior, alpha, labels = chain.prior, chain.partition.alpha, chain.labels
    follows(alpha, stats.expon)
    if family == "gamma":
        rates(prior)
    expected = (
        np.bincount(seated(rng.exponential(size=10**6), discount, rng).max(1)) * MEMBERS / 10**6
    )
    assert stats.chisquare(labels.amax(1).bincount().cpu(), expected).pvalue > LEVEL


def sweep_for(method, prior, x):
    sweep = infinite.Sweep(method, moves=True, learns_alpha=True)
    return sweep.on_kernels(MEMBERS, ROWS) if infinite.has_row_kernels(prior, Rows.of(x)) else sweep


def fresh_rows_and_sweep(prior, base, partition, labels, generator, method="collapsed"):
    empty = Statistics.zeros((MEMBERS, ROWS), 2, False, prior.mean)
    x = prior.posterior(empty).draw(generator).take(labels.long()).sample(generator)
    shares = (labels[:, None] == torch.arange(ROWS)[:, None]).double()
    chain = infinite.init(prior, base, partition, Statistics.of(x, shares, False), labels)
    sweep = sweep_for(method, prior, x)._replace(scans=2)
    return infinite.step(chain, Rows.of(x), sweep, generator)[0]


def run_chains(sampler, prior, base, rng):
    """The priors after sweeps of the finite or the infinite sampler."""
    generator = torch.Generator().manual_seed(0)
    if sampler == "finite":
        empty = Statistics.zeros((MEMBERS, 3), 2, False, prior.mean)
        chain = finite.init(prior, base, empty, FiniteDirichlet(0.7), generator)
        for _ in range(SWEEPS):
            rows = Rows.of(chain.mixture.sample(ROWS, 2, generator))
            chain, _ = finite.step(chain, rows, FiniteDirichlet(0.7), generator)
        return chain.prior
    alpha = rng.gamma(2, 1 / 4, MEMBERS)
    partition = process(torch.tensor(alpha), 0.0).replace(alpha_shape=2.0, alpha_rate=4.0)
    labels = torch.tensor(seated(alpha, 0.0, rng))
    for _ in range(SWEEPS):
        chain = fresh_rows_and_sweep(prior, base, partition, labels, generator)
        prior, partition, labels = chain.prior, chain.partition, chain.labels
    follows(partition.alpha, stats.gamma(2, scale=1 / 4))
    return prior


@pytest.mark.parametrize("sampler", ["finite", "infinite"])
def test_every_hyperparameter(sampler, monkeypatch):
    # Rows that are drawn under the default's values can be singular to rounding.
    monkeypatch.setattr(hyperpriors, "SCALE_EXCESS", 2.0)
    monkeypatch.setattr(hyperpriors, "FREEST", 0.25)
    rng, variances = np.random.default_rng(2), np.diag(SCALE)
    base = PRIORS["wishart"].map(lambda value: value.expand(MEMBERS, 1, *value.shape))
    dfs, kappas = hyperpriors.df_grid(2, base.df).numpy(), hyperpriors.kappa_grid(base.df).numpy()
    df_chances = (dfs - 1) ** -2 / ((dfs - 1) ** -2).sum()
    drawn = {
        "mean": rng.normal(MEAN, variances**0.5, (MEMBERS, 2)),
        "kappa": rng.choice(kappas, MEMBERS),
        "df": rng.choice(dfs, MEMBERS, p=df_chances),
        "scale": stats.wishart(3, np.diag(variances) / 3).rvs(MEMBERS, rng),
    }
    first = base.replace(**{name: torch.tensor(value)[:, None] for name, value in drawn.items()})
    prior = run_chains(sampler, first, base, rng)[:, 0]
    assert (prior.df != first.df[:, 0]).double().mean() > 0.9
    follows(prior.mean[:, 1], stats.norm(MEAN[1], variances[1] ** 0.5))
    follows(prior.scale[:, 1, 1], stats.gamma(1.5, scale=variances[1] / 1.5))
    correlation = prior.scale[:, 0, 1] / (prior.scale[:, 0, 0] * prior.scale[:, 1, 1]).sqrt()
    follows(correlation, stats.uniform(-1, 2))
    assert stats.ks_2samp(prior.df, rng.choice(dfs, 10**5, p=df_chances)).pvalue > LEVEL
    assert stats.ks_2samp(prior.kappa, rng.choice(kappas, 10**5)).pvalue > LEVEL


@pytest.mark.parametrize("sampler", ["finite", "infinite"])
def test_a_tied_covariance(sampler):
    def tied(covariances):
        whiten = np.linalg.inv(np.linalg.cholesky(covariances))
        fields = {"mean": MEAN, "kappa": KAPPA, "rounding": np.zeros(2)}
        fields = {name: np.array([[value]] * MEMBERS) for name, value in fields.items()}
        fields["whiten"] = whiten[:, None]
        return NormalTied.unchecked(**{name: torch.tensor(value) for name, value in fields.items()})

    rng = np.random.default_rng(3)
    first = tied(stats.invwishart(4, SCALE).rvs(MEMBERS, rng))
    prior = run_chains(sampler, first, tied(np.array([SCALE] * MEMBERS)), rng)
    assert (prior.whiten != first.whiten).any(-1).all()
    follows(prior.moments()[1][:, 0, 1, 1], stats.invgamma(1.5, scale=SCALE[1, 1] / 2))
