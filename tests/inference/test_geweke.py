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
from torchbayes.inference.mcmc import finite, infinite
from torchbayes.partitions import FiniteDirichlet, process

MEMBERS, ROWS, SWEEPS = 3000, 5, 15
LEVEL = 1e-4  # for each of about a hundred comparisons


def follows(values, law):
    assert stats.kstest(values.cpu(), law.cdf).pvalue > LEVEL


def first_priors(family, device):
    """The prior with an exponential scale, and its base, which is None if there is no scale."""
    base = PRIORS[family].map(lambda value: value.expand(MEMBERS, 1, *value.shape)).to(device)
    factors = torch.tensor(np.random.default_rng(0).exponential(size=(MEMBERS, 1, 2))).to(device)
    if family == "wishart":
        return base.replace(scale=torch.diag_embed(base.scale.diagonal(0, -2, -1) * factors)), base
    return (base.replace(rate=base.rate * factors), base) if family == "gamma" else (base, None)


def scales(family, prior):
    """The second feature's scale, after checking its law."""
    values = prior.scale[:, 0, 1, 1] if family == "wishart" else prior.rate[:, 0, 1]
    follows(values, stats.expon(scale=SCALE[1, 1] if family == "wishart" else RATE[1]))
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
    if base is not None:
        law = stats.chi2(DF - 1) if family == "wishart" else stats.gamma(SHAPE)
        follows(scales(family, chain.prior) / variance, law)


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
        chain, _ = infinite.step(chain, Rows.of(x), infinite.UPDATES[method], True, True, generator)
        prior, alpha, labels = chain.prior, chain.partition.alpha, chain.labels
    follows(alpha, stats.expon)
    scales(family, prior)
    expected = (
        np.bincount(seated(rng.exponential(size=10**6), discount, rng).max(1)) * MEMBERS / 10**6
    )
    assert stats.chisquare(labels.amax(1).bincount().cpu(), expected).pvalue > LEVEL
