import numpy as np
import pytest
import torch
from inference.test_objectives import LABELS, X, sticks, weighted_evidence
from scipy import special, stats
from support import DF, KAPPA, PRIORS, ari, close

import torchbayes as tb
from torchbayes.data.rows import Rows
from torchbayes.families.student import HeavyTailed
from torchbayes.inference.variational import elbo
from torchbayes.partitions import DirichletProcess


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dim", [2, 4])
def test_tails_need_no_components(seed, dim, device):
    rng, truth = np.random.default_rng(seed), np.arange(2000) % 4
    x = rng.normal(size=(2000, dim)) / np.sqrt(rng.chisquare(2.5, (2000, 1)) / 2.5)
    x[:, :2] += 30 * np.c_[truth % 2, truth // 2]
    x = torch.tensor(x, device=device)
    model = tb.StudentTDPMixture(seed=seed).fit(x)
    assert model.n_clusters == 4 < tb.SVDPMixture(seed=seed).fit(x).n_clusters
    assert ari(truth, model.predict(x)) > 0.98 and ((model.df > 1.8) & (model.df < 3.5)).all()


def test_the_elbo(device):
    """Term by term, with q(u) a Gamma for each row and component."""
    nu, x = 3.0, torch.tensor(X, device=device)[None]
    prior = HeavyTailed(PRIORS["wishart"], torch.tensor(nu).double(), False)[None, None].to(device)
    start = prior.summarise(x, torch.tensor(np.eye(3)[LABELS].T, device=device)[None])
    state, settings = elbo.unscored(prior, start), elbo.Settings(DirichletProcess(0.7), False, 9)
    log_weights = elbo.expectations(state, settings)[1][0].cpu().numpy()
    scores, rates = [], []
    for k in range(3):
        own = PRIORS["wishart"].posterior(PRIORS["wishart"].statistics(X[k == LABELS]))
        gap, scale, n = X - own.mean.numpy(), own.scale.numpy(), (k == LABELS).sum()
        distance = (DF + n) * (gap @ np.linalg.inv(scale) * gap).sum(1) + 2 / (KAPPA + n)
        log_det = special.digamma((DF + n - np.arange(2)) / 2).sum() - np.linalg.slogdet(scale)[1]
        scores.append(log_weights[k] + log_det / 2 - (nu + 2) / 2 * np.log(nu + distance))
        rates.append((nu + distance) / 2)
    r, shape = special.softmax(scores, 0), (nu + 2) / 2
    expected = sticks(r.sum(1), 0.7, 0) + special.entr(r).sum()
    for own, rate in zip(r, rates, strict=True):
        rate = rate * (own @ (shape / rate)) / own.sum()
        mean, log = shape / rate, special.digamma(shape) - np.log(rate)
        log_prior = (
            nu / 2 * np.log(nu / 2) - special.gammaln(nu / 2) + (nu / 2 - 1) * log - nu / 2 * mean
        )
        entropy = stats.gamma(shape, scale=1 / rate).entropy()
        expected += weighted_evidence(own, mean) + own @ (log + log_prior + entropy)
    close(elbo.passes(state, Rows.of(x), settings, 1).elbo, expected)


def test_pitman_yor_learns_alpha_on_sizes_that_follow_a_power_law():
    sizes = np.ceil(150 / np.arange(1, 41) ** 2).astype(int)
    x = np.random.default_rng(0).normal(size=sizes.sum()) + np.repeat(100 * np.arange(40), sizes)
    options = dict(prior=tb.NormalKnownCovariance(2000, 1e6, 1), warmup=30, draws=60, seed=0)
    plain, power = (tb.GibbsDPMixture(discount=d, **options).fit(x).trace for d in (0.0, 0.5))
    assert power["log_joint"].mean() > plain["log_joint"].mean() + 10
    assert power["alpha"].mean() < plain["alpha"].mean() / 2


@pytest.mark.parametrize("seed", range(4))
def test_stray_rows_get_no_component(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3000, 4)) / np.sqrt(rng.chisquare(2.5, (3000, 1)) / 2.5)
    assert tb.StudentTDPMixture(seed=0).fit(x + 12 * np.eye(4).repeat(750, 0)).n_clusters == 4
