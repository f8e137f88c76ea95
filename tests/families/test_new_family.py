"""A family defined outside the package runs on the algorithms unchanged."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats
from support import SHORT, ari, close

import torchbayes as tb
from torchbayes.families import Components, Family
from torchbayes.families.testing import check_family


@dataclass(eq=False)
class Poissons(Components):
    """exp(x log_rate - rate) / x!, which covers the variational expectation too."""

    log_rate: torch.Tensor
    rate: torch.Tensor

    def log_prob(self, x):
        x = x.double()
        constant = (x + 1).lgamma().sum(-1).unsqueeze(-2)
        return self.log_rate @ x.mT - self.rate.sum(-1, keepdim=True) - constant

    def sample(self, generator):
        return torch.poisson(self.rate, generator)

    def moments(self):
        return self.rate, torch.diag_embed(self.rate)


@dataclass(eq=False)
class NegativeBinomials(Components):
    shape: torch.Tensor
    rate: torch.Tensor

    def log_prob(self, x):
        x, a, b = x.unsqueeze(-3), self.shape.unsqueeze(-2), self.rate.unsqueeze(-2)
        ways = (a + x).lgamma() - a.lgamma() - (x + 1).lgamma()
        return (ways + a * b.log() - (a + x) * b.log1p()).sum(-1)

    def sample(self, generator):
        return torch.poisson(torch._standard_gamma(self.shape, generator) / self.rate, generator)

    def moments(self):
        mean = self.shape / self.rate
        return mean, torch.diag_embed(mean + mean / self.rate)


@dataclass(eq=False)
class PoissonGamma(Family):
    """Each feature's rate is Gamma(mean * rate, rate)."""

    diagonal = True
    mean: torch.Tensor
    rate: torch.Tensor

    def posterior(self, statistics):
        count = statistics.count[..., None]
        rate = self.rate + count
        return PoissonGamma((self.mean * self.rate + count * statistics.mean) / rate, rate)

    def log_marginal(self, statistics):
        def normaliser(law):
            shape = law.mean * law.rate
            return (shape.lgamma() - shape * law.rate.log()).sum(-1)

        return normaliser(self.posterior(statistics)) - normaliser(self)

    def predictive(self):
        return NegativeBinomials(self.mean * self.rate, self.rate)

    def expected(self):
        return Poissons((self.mean * self.rate).digamma() - self.rate.log(), self.mean)

    def draw(self, generator=None):
        rate = torch._standard_gamma(self.mean * self.rate, generator) / self.rate
        return Poissons(rate.log(), rate)


PRIOR = PoissonGamma(*torch.tensor([[20, 20], [0.05, 0.05]], dtype=torch.float64))
RATES = np.array([[2, 30], [30, 2], [60, 60]])
TRUTH = np.repeat([0, 1, 2], [50, 30, 20])
X = np.random.default_rng(0).poisson(RATES[TRUTH])


@pytest.mark.parametrize(
    "model",
    [
        tb.SVDPMixture(prior=PRIOR, seed=0),
        tb.GibbsMixture(3, prior=PRIOR, **SHORT),
        *(
            tb.GibbsDPMixture(prior=PRIOR, method=m, **SHORT)
            for m in ("auto", "polya", "collapsed")
        ),
    ],
)
def test_counts_are_clustered(model, tmp_path):
    tb.save(model.fit(X), tmp_path / "model.pt")
    assert ari(TRUTH, tb.load(tmp_path / "model.pt").predict(X)) > 0.95
    assert (np.abs(model.means[:3].numpy() - RATES) < 4 * np.sqrt(RATES / 20)).all()
    assert (model.sample(5) % 1 == 0).all()


def test_the_predictive_is_scipys():
    close(PRIOR.log_predictive(X), stats.nbinom.logpmf(X, 1, 0.05 / 1.05).sum(1))


def test_it_passes_the_public_check():
    check_family(PRIOR, X[:8])
