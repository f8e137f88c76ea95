"""Algorithm 8, on a conjugate model whose posterior is known, and as users call it."""

import numpy as np
import pytest
import torch
from inference.test_exact_partitions import ALPHA, X, check, posterior
from inference.test_geweke import LEVEL, MEMBERS, ROWS, follows, seated
from scipy import stats
from support import KNOWN, MEAN, SCALE, ari, close
from torch import distributions as D

import torchbayes as tb
from torchbayes.families.user_likelihood import Program
from torchbayes.inference.mcmc import auxiliary
from torchbayes.partitions import DirichletProcess

SHORT = dict(chains=2, warmup=40, draws=20, seed=0)
ANGLES = {"loc": D.Uniform(-np.pi, np.pi), "concentration": D.Gamma(2.0, 0.1)}


def test_against_all_partitions():
    prior = {"mean": D.MultivariateNormal(torch.tensor(MEAN), torch.tensor(SCALE))}
    root = torch.tensor(np.linalg.cholesky(KNOWN))
    options = dict(alpha=ALPHA, chains=1000, warmup=20, draws=30, seed=0)
    model = tb.NonConjugateDPMixture(
        prior, lambda mean: D.MultivariateNormal(mean, scale_tril=root), **options
    )
    check(posterior("known"), model.fit(X).trace["n_clusters"], model.co_clustering())


def test_geweke():
    rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    program = Program({"loc": D.Normal(0.0, 2.0), "scale": D.Gamma(3.0, 2.0)}, D.Normal)
    alpha = rng.exponential(size=MEMBERS)
    labels = torch.tensor(seated(alpha, 0.0, rng))
    count, ones = (
        torch.nn.functional.one_hot(labels.long()).sum(1).double(),
        torch.ones(MEMBERS, 1, 2).double(),
    )
    theta, partition = (
        program.draw(tuple(count.shape), generator),
        DirichletProcess(torch.tensor(alpha)),
    )
    chain = auxiliary.AuxiliaryChain(
        partition, labels, count, theta, ones, ones, ones[..., :1] / 2, count[:, 0]
    )
    for _ in range(15):
        own = program.parameters(chain.theta).take(chain.labels.long())
        x = torch.normal(own.loc, own.scale, generator=generator)[..., None]
        chain, acceptance = auxiliary.step(chain, program, x, True, False, generator)
    assert 0.5 < acceptance.mean() < 0.99
    first = program.parameters(chain.theta).take(chain.labels[:, :1].long())
    follows(first.loc[:, 0], stats.norm(0, 2))
    follows(first.scale[:, 0], stats.gamma(3, scale=0.5))
    follows(chain.partition.alpha, stats.expon)
    expected = np.bincount(seated(rng.exponential(size=10**6), 0.0, rng).max(1)) * MEMBERS / 10**6
    assert stats.chisquare(chain.labels.amax(1).bincount(minlength=ROWS), expected).pvalue > LEVEL


def test_angles_in_a_batch_and_their_file(tmp_path):
    truth, before = np.arange(120) % 2, torch.get_rng_state()
    x = np.random.default_rng(0).vonmises(3 * truth, 30, (2, 120))[..., None]
    model = tb.NonConjugateDPMixture(ANGLES, D.VonMises, **SHORT).fit(x)
    assert min(ari(truth, own) for own in model.predict(x)) > 0.95
    assert torch.equal(before, torch.get_rng_state())
    grid = torch.linspace(-np.pi, np.pi, 2001).double()
    close(torch.trapezoid(model.log_prob(grid).exp(), grid), 1, 1e-4)
    assert model.sample(50).abs().max() <= np.pi and model.cluster_parameters["loc"].shape[0] == 2
    tb.save(model, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="likelihood="):
        tb.load(tmp_path / "model.pt").predict(x)
    loaded = tb.load(tmp_path / "model.pt", likelihood=D.VonMises)
    close(loaded.log_prob(x), model.log_prob(x))
    assert loaded.extend(x, draws=2).trace["alpha"].shape == (2, 22, 2)
    assert tb.Clustering(mixture=model).fit(x).predict(x).shape == (2, 120)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda loc: D.Normal(loc.expand(3), 1), "shape \\(3,\\), but a row has 1"),
        (lambda mean: D.Normal(mean, 1), "must take loc"),
        (lambda loc: D.Normal(loc, -loc.exp(), validate_args=False), "NaN"),
        (lambda loc: D.Exponential(loc.exp()), "cannot score"),
    ],
)
@pytest.mark.parametrize("validating", [True, False])
def test_a_wrong_likelihood_is_named(likelihood, message, validating, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", validating)
    with pytest.raises(ValueError, match=message):
        tb.NonConjugateDPMixture({"loc": D.Normal(0.0, 1.0)}, likelihood, **SHORT).fit([-1.0, 2.0])
