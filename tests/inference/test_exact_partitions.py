"""The Dirichlet-process samplers against all 4,140 partitions of eight rows."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from enumeration import ALPHA, X, partitions, posterior
from scipy import stats
from scipy.special import poch
from support import PRIORS, cases, close, scipy_marginal

import torchbayes as tb
from torchbayes.data.rows import Rows
from torchbayes.diagnostics.partitions import co_clustering
from torchbayes.diagnostics.point_partition import point_partition
from torchbayes.families import Statistics
from torchbayes.inference.mcmc import infinite
from torchbayes.partitions import process

# A probability's standard error is at most 0.5 / sqrt(ESS). These runs have an ESS near 10,000 or
# more, so this is four standard errors.
TOLERANCE = 0.02


def check(chances, counts, together):
    labels = partitions()
    sampled = np.bincount(counts.cpu().flatten(), minlength=9) / counts.numel()
    assert np.abs(sampled - np.bincount(labels.max(1) + 1, chances)).sum() / 2 <= TOLERANCE
    exact = np.tensordot(chances, labels[:, :, None] == labels[:, None], 1)
    assert np.abs(together.cpu().numpy() - exact).max() <= TOLERANCE


# Each family runs once with a discount and once without, and so does each form of sweep.
CASES = [
    *[("wishart", False, 0.0), ("gamma", True, 0.5), ("known", False, 0.5)],
    *(
        pytest.param(*case, marks=pytest.mark.costly)
        for case in [("wishart", True, 0.5), ("gamma", True, 0.0), ("known", True, 0.0)]
    ),
]


@pytest.mark.parametrize("method", ["polya", "collapsed", "blocked"])
@pytest.mark.parametrize(("family", "split_merge", "discount"), CASES)
def test_every_method(family, method, split_merge, discount, device):
    schedule = dict(chains=1000, warmup=25, draws=50) if method == "blocked" else {}
    model = tb.GibbsDPMixture(
        prior=PRIORS[family],
        alpha=ALPHA,
        discount=discount,
        method=method,
        split_merge=split_merge,
        seed=0,
        **(schedule or dict(chains=1000, warmup=10, draws=20)),
    ).fit(torch.tensor(X, device=device))
    check(posterior(family, discount), model.trace["n_clusters"], model.co_clustering())


@pytest.mark.parametrize("family", cases(PRIORS, ["gamma", "known"]))
@pytest.mark.parametrize(
    ("method", "proposal"),
    [("collapsed", "sequential"), ("collapsed", "variational"), ("polya", "variational")],
)
def test_the_row_by_row_samplers_as_they_run_on_many_rows(family, method, proposal, monkeypatch):
    monkeypatch.setattr("torchbayes.backend.cpu.launch_labels.FUSED_ROWS", 0)
    monkeypatch.setattr(infinite, "FUSED_ROWS", 0)
    if proposal == "variational":
        monkeypatch.setattr(infinite, "ALLOCATED_ROWS", 0)
    test_every_method(family, method, True, 0.0, "cpu")


@pytest.mark.parametrize(("family", "discount"), [("wishart", 0.0), ("gamma", 0.5), ("known", 0.0)])
def test_split_merge_alone(family, discount, device):
    chains, prior = 2000, PRIORS[family].to(device)
    x, generator = torch.tensor(X, device=device)[None], torch.Generator(device).manual_seed(0)
    ones, rows = x.new_ones(chains, 1, 8), Rows.of(x).repeated(chains)
    chain = infinite.init(
        prior.map(lambda value: value.expand(chains, 1, *value.shape)),
        None,
        process(ALPHA * ones[:, 0, 0], discount),
        Statistics.of(x, ones, prior.diagonal),
        0 * ones[:, 0].int(),
    )
    sweep = infinite.Sweep(None, moves=True, learns_alpha=False)
    if infinite.has_row_kernels(chain.prior, rows):
        sweep = sweep.on_kernels(chains, 8)
    kept, proposals = [], 0
    while proposals < 200:
        chain, events = infinite.step(chain, rows, sweep, generator)
        proposals += int(events["splits_tried"][0] + events["merges_tried"][0])
        kept += [chain.labels] * (proposals > 100)
    labels = torch.cat(kept)
    check(posterior(family, discount), labels.amax(1) + 1, co_clustering(labels))


@pytest.mark.parametrize("method", ["polya", "collapsed", "blocked"])
@pytest.mark.parametrize("backend", cases(["cpu", "tensor"], ["tensor"]))
def test_a_mixture_of_finite_mixtures(method, backend):
    """Against the joint of K and the partition, summed by brute force."""
    gamma, numbers = 0.7, np.arange(1, 40)

    @functools.cache
    def cluster(rows):
        return poch(gamma, len(rows)) * np.exp(scipy_marginal("wishart", X[list(rows)]))

    prior_of_k = stats.poisson(2).pmf(numbers - 1) / poch(gamma * numbers, 8)
    joint = np.array(
        [
            prior_of_k
            * [math.perm(number, len(set(labels))) for number in numbers]
            * math.prod(cluster(tuple(np.flatnonzero(labels == k))) for k in set(labels))
            for labels in partitions()
        ]
    )
    joint /= joint.sum()
    with tb.use_backend(backend):
        model = tb.MixtureOfFiniteMixtures(
            extra_components=torch.distributions.Poisson(2.0),
            gamma=gamma,
            prior=PRIORS["wishart"],
            method=method,
            chains=1000,
            warmup=30,
            draws=50 if method == "blocked" else 20,
            seed=0,
        ).fit(X)
    check(joint.sum(1), model.trace["n_clusters"], model.co_clustering())
    assert np.abs(model.n_components_posterior()[1:40].numpy() - joint.sum(0)).sum() / 2 < TOLERANCE


def variation_of_information(first, second):
    """Between each of the first partitions and each of the second."""
    a, b = ((labels[:, :, None] == labels[:, None]).astype(float) for labels in (first, second))
    both = np.log(np.einsum("aij,bij->abi", a, b)).mean(-1)
    return np.log(a.sum(-1)).mean(-1)[:, None] + np.log(b.sum(-1)).mean(-1) - 2 * both


def test_the_point_partition_has_the_least_expected_variation_of_information():
    batch = np.array(
        [
            np.random.default_rng(seed).choice(partitions(), 100, p=posterior(family))
            for family, seed in itertools.product(PRIORS, range(2))
        ]
    )
    padded = torch.nn.functional.pad(torch.tensor(batch), (0, 2), value=-1)
    for drawn, found in zip(batch, point_partition(padded).numpy(), strict=True):
        least = variation_of_information(partitions(), drawn).mean(1).min()
        close(variation_of_information(found[None, :8], drawn).mean(), least)
        assert (found[8:] == -1).all()
