"""The Dirichlet-process samplers against all 4,140 partitions of eight rows."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import softmax
from support import PRIORS, close, scipy_marginal

import torchbayes as tb
from torchbayes.diagnostics.partitions import co_clustering, point_partition
from torchbayes.families import Statistics
from torchbayes.inference import gibbs_dp
from torchbayes.inference.rows import Rows

X = np.array(
    [
        [-1.6, 0.2],
        [-1.2, -0.5],
        [-0.9, 0.4],
        [0.2, 0.1],
        [0.9, 1.6],
        [1.3, 1.1],
        [1.8, -1.2],
        [2, 2],
    ]
)
ALPHA = 0.8
# A probability's standard error is at most 0.5 / sqrt(ESS). These runs have an ESS near 10,000 or
# more, so this is four standard errors.
TOLERANCE = 0.02


@functools.cache
def partitions():
    found = [[0]]
    for _ in range(7):
        found = [[*labels, k] for labels in found for k in range(max(labels) + 2)]
    assert len(found) == 4140
    return np.array(found)


@functools.cache
def posterior(family):
    @functools.cache
    def cluster(rows):
        return math.log(ALPHA) + math.lgamma(len(rows)) + scipy_marginal(family, X[list(rows)])

    return softmax(
        [
            sum(cluster(tuple(np.flatnonzero(labels == k))) for k in set(labels))
            for labels in partitions()
        ]
    )


def check(family, counts, together):
    labels, chances = partitions(), posterior(family)
    sampled = np.bincount(counts.cpu().flatten(), minlength=9) / counts.numel()
    assert np.abs(sampled - np.bincount(labels.max(1) + 1, chances)).sum() / 2 <= TOLERANCE
    exact = np.tensordot(chances, labels[:, :, None] == labels[:, None], 1)
    assert np.abs(together.cpu().numpy() - exact).max() <= TOLERANCE


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.parametrize("method", ["polya", "collapsed", "blocked"])
@pytest.mark.parametrize("split_merge", [False, True])
@pytest.mark.costly(
    "kernels-False-collapsed-wishart",
    "kernels-True-collapsed-gamma",
    "kernels-False-collapsed-known",
    "kernels-False-polya-wishart",
    "kernels-True-polya-known",
    "kernels-False-blocked-gamma",
    "tensors-True-collapsed-gamma",
)
def test_every_method(family, method, split_merge, device):
    schedule = dict(chains=1000, warmup=25, draws=50) if method == "blocked" else {}
    model = tb.GibbsDPMixture(
        prior=PRIORS[family],
        alpha=ALPHA,
        method=method,
        split_merge=split_merge,
        seed=0,
        **(schedule or dict(chains=1000, warmup=10, draws=20)),
    ).fit(torch.tensor(X, device=device))
    check(family, model.trace["n_clusters"], model.co_clustering())


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.costly("wishart")
def test_the_collapsed_sampler_as_it_runs_on_many_rows(family, monkeypatch):
    monkeypatch.setattr(gibbs_dp, "FUSED_ROWS", 0)
    test_every_method(family, "collapsed", True, "cpu")


@pytest.mark.parametrize("family", PRIORS)
@pytest.mark.costly("kernels-wishart", "kernels-gamma", "kernels-known", "tensors-gamma")
def test_split_merge_alone(family, device):
    chains, prior = 2000, PRIORS[family].to(device)
    x, generator = torch.tensor(X, device=device)[None], torch.Generator(device).manual_seed(0)
    ones, rows = x.new_ones(chains, 1, 8), Rows.of(x).repeated(chains)
    chain = gibbs_dp.init(
        prior.map(lambda value: value.expand(chains, 1, *value.shape)),
        None,
        ALPHA * ones[:, 0, 0],
        Statistics.of(x, ones, prior.diagonal),
        0 * ones[:, 0].int(),
    )
    kept, proposals = [], 0
    while proposals < 150:
        chain, events = gibbs_dp.step(chain, rows, None, True, False, generator)
        proposals += int(events["splits_tried"][0] + events["merges_tried"][0])
        kept += [chain.labels] * (proposals > 50)
    labels = torch.cat(kept)
    check(family, labels.amax(1) + 1, co_clustering(labels))


def variation_of_information(first, second):
    """Between each of the first partitions and each of the second."""
    a, b = ((labels[:, :, None] == labels[:, None]).astype(float) for labels in (first, second))
    both = np.log(np.einsum("aij,bij->abi", a, b)).mean(-1)
    return np.log(a.sum(-1)).mean(-1)[:, None] + np.log(b.sum(-1)).mean(-1) - 2 * both


def test_the_point_partition_has_the_least_expected_variation_of_information():
    for family, seed in itertools.product(PRIORS, range(2)):
        drawn = np.random.default_rng(seed).choice(partitions(), 100, p=posterior(family))
        found = point_partition(torch.tensor(drawn)).numpy()
        least = variation_of_information(partitions(), drawn).mean(1).min()
        close(variation_of_information(found[None], drawn).mean(), least)
