"""Geweke's (2004) test: sweeps, alternating with fresh data, must leave the prior as it is.

The members are independent and start from the prior, so plain tests of fit are exact.
"""

import numpy as np
import pytest
import torch
from scipy import stats
from support import DF, KAPPA, MEAN, PRIORS, RATE, SCALE, SHAPE

from torchbayes.families import Statistics
from torchbayes.inference import gibbs, gibbs_dp
from torchbayes.inference.rows import Rows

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
    chain = gibbs.init(prior, base, empty, 0.7, generator)
    for _ in range(SWEEPS):
        chain = gibbs.step(chain, Rows.of(chain.mixture.sample(ROWS, 2, generator)), 0.7, generator)
    follows(chain.mixture.log_weights[:, 0].exp(), stats.beta(0.7, 1.4))
    mean, covariance = chain.mixture.components[:, 0].moments()
    variance = covariance[:, 1, 1]
    spread = SCALE[1, 1] if family == "known" else variance / KAPPA
    follows((mean[:, 1] - MEAN[1]) / spread**0.5, stats.norm)
    if base is not None:
        law = stats.chi2(DF - 1) if family == "wishart" else stats.gamma(SHAPE)
        follows(scales(family, chain.prior) / variance, law)


def seated(alpha, rng):
    """Labels from the Chinese restaurant process."""
    labels = np.zeros((len(alpha), ROWS), np.int32)
    for row in range(1, ROWS):
        joined = labels[np.arange(len(alpha)), rng.integers(row, size=len(alpha))]
        labels[:, row] = np.where(
            rng.random(len(alpha)) * (alpha + row) < alpha, labels.max(1) + 1, joined
        )
    return labels


@pytest.mark.parametrize(
    ("family", "method"), [("wishart", "collapsed"), ("gamma", "polya"), ("gamma", "blocked")]
)
@pytest.mark.costly("kernels-wishart-collapsed", "kernels-gamma-polya")
def test_learned_alpha_and_scale(family, method, device):
    generator, (prior, base) = torch.Generator(device).manual_seed(0), first_priors(family, device)
    rng = np.random.default_rng(1)
    alpha = rng.exponential(size=MEMBERS)
    alpha, labels = (torch.tensor(value, device=device) for value in (alpha, seated(alpha, rng)))
    for _ in range(SWEEPS):
        empty = Statistics.zeros((MEMBERS, ROWS), 2, prior.diagonal, alpha)
        x = prior.posterior(empty).draw(generator).take(labels.long()).sample(generator)
        shares = (labels[:, None] == torch.arange(ROWS, device=device)[:, None]).double()
        chain = gibbs_dp.init(prior, base, alpha, Statistics.of(x, shares, prior.diagonal), labels)
        chain, _ = gibbs_dp.step(chain, Rows.of(x), method, True, True, generator)
        prior, alpha, labels = chain.prior, chain.alpha, chain.labels
    follows(alpha, stats.expon)
    scales(family, prior)
    expected = np.bincount(seated(rng.exponential(size=10**6), rng).max(1)) * MEMBERS / 10**6
    assert stats.chisquare(labels.amax(1).bincount().cpu(), expected).pvalue > LEVEL
