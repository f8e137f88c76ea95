"""The ELBO and the samplers' log joint, against computations that share no code with them."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import DF, KAPPA, MEAN, PRIORS, SCALE, close, scipy_marginal

import torchbayes as tb
from torchbayes.backend.ops.assignment import Assignment
from torchbayes.data.rows import Rows
from torchbayes.inference.mcmc import finite
from torchbayes.inference.variational import elbo
from torchbayes.partitions import FiniteDirichlet, process

X = np.random.default_rng(0).normal(size=(9, 2)) + np.repeat([[0, 0], [2, 1], [-2, 3]], 3, 0)
LABELS = np.array([0, 0, 0, 0, 1, 1, 2, 2, 1])


def weighted_evidence(weights, precisions=1.0):
    """The normal-Wishart evidence of rows that count ``weights`` times, from uncentred sums."""
    n, w = weights.sum(), weights * precisions
    kappa = KAPPA + w.sum()
    mean = (KAPPA * MEAN + w @ X) / kappa
    scale = SCALE + (X.T * w) @ X + KAPPA * np.outer(MEAN, MEAN) - kappa * np.outer(mean, mean)
    gammas = special.multigammaln((DF + n) / 2, 2) - special.multigammaln(DF / 2, 2)
    volumes = DF * np.linalg.slogdet(SCALE)[1] - (DF + n) * np.linalg.slogdet(scale)[1]
    return gammas + volumes / 2 + np.log(KAPPA / kappa) - n * np.log(np.pi)


def sticks(counts, alpha, discount):
    counts = np.sort(counts)[::-1]
    left = alpha + discount * np.arange(1, len(counts) + 1)
    after = special.betaln(1 - discount + counts, left + counts.sum() - counts.cumsum())
    return (after - special.betaln(1 - discount, left)).sum()


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_elbo(discount, device):
    prior, x = PRIORS["wishart"][None, None].to(device), torch.tensor(X, device=device)[None]
    start = prior.summarise(x, torch.tensor(np.eye(3)[LABELS].T, device=device)[None])
    state, settings = elbo.unscored(prior, start), elbo.Settings(process(0.7, discount), False, 9)
    components, log_weights = elbo.expectations(state, settings)
    r = components.scores(x, log_weights, False).softmax(1)[0].cpu().numpy()
    expected = sum(map(weighted_evidence, r)) + sticks(r.sum(1), 0.7, discount)
    close(elbo.passes(state, Rows.of(x), settings, 1).elbo, expected + special.entr(r).sum())


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_expected_log_weights_are_the_gradient_of_the_sticks_term(discount):
    counts = np.array([2.5, 7.0, 0.8])
    slopes = [
        (sticks(counts + step, 0.7, discount) - sticks(counts - step, 0.7, discount)) / 2e-5
        for step in 1e-5 * np.eye(3)
    ]
    close(process(0.7, discount).expected_log_weights(torch.tensor(counts)[None])[0], slopes, 1e-6)


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_the_dp_samplers_log_joint(family, discount, device):
    options = dict(alpha=0.7, discount=discount, chains=1, warmup=3, draws=1, seed=0)
    model = tb.GibbsDPMixture(prior=PRIORS[family], **options).fit(torch.tensor(X, device=device))
    labels, expected = model.labels.cpu().numpy(), 0.0
    for row, label in enumerate(labels):
        before = (labels[:row] == label).sum()
        odds = before - discount if before else 0.7 + discount * len(set(labels[:row]))
        expected += np.log(odds / (row + 0.7))
    expected += sum(scipy_marginal(family, X[labels == k]) for k in set(labels))
    close(model.trace["log_joint"], expected)


@pytest.mark.parametrize("family", PRIORS)
def test_the_finite_samplers_log_joint(family, monkeypatch):
    prior, counts = PRIORS[family][None, None], np.bincount(LABELS, minlength=4)
    statistics = prior.summarise(torch.tensor(X)[None], torch.tensor(np.eye(4)[LABELS].T)[None])
    orders = special.gammaln(10) - special.gammaln(counts + 1).sum()
    expected = stats.dirichlet_multinomial.logpmf(counts, [0.7] * 4, 9) - orders
    expected += sum(scipy_marginal(family, X[k == LABELS]) for k in range(3))
    chain = finite.init(prior, None, statistics, FiniteDirichlet(0.7), torch.Generator())
    drawn = Assignment(statistics, None)
    monkeypatch.setattr(finite, "assign", lambda *_, **__: drawn)
    close(
        finite.step(chain, Rows.of(torch.tensor(X)[None]), FiniteDirichlet(0.7), None)[1], expected
    )
