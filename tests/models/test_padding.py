"""A few rows among very many of weight 0, as when a list holds one small and one large data set."""

import numpy as np
import pytest
import torch
from support import DENSITIES, MIXTURES, close, unwarned

import torchbayes as tb
from torchbayes.data.rows import Rows

MODELS = {**DENSITIES, "low_rank": lambda: tb.SVDPMixture(rank=1, seed=0)}
MANY = 60_000


def few_rows():
    return np.random.default_rng(0).normal(size=(30, 3)) + 7 * (np.arange(30)[:, None] % 2)


@pytest.mark.parametrize("name", [*MIXTURES, "clustering", "low_rank"])
def test_rows_of_weight_zero_do_not_crowd_out_the_others(name):
    x = few_rows()
    others = 100 * np.random.default_rng(1).normal(size=(MANY, 3))
    weights = np.r_[np.ones(len(x)), np.zeros(MANY)]
    with unwarned():
        alone = MODELS[name]().fit(x)
        padded = MODELS[name]().fit(np.r_[x, others], sample_weight=weights)
    assert padded.n_clusters == alone.n_clusters > 1
    close(padded.log_prob(x).mean(), alone.log_prob(x).mean(), 0.02)


@pytest.mark.parametrize("name", ["svdp", "clustering"])
def test_a_small_data_set_beside_a_large_one(name):
    large = np.random.default_rng(1).normal(size=(MANY, 3))
    assert MODELS[name]().fit([few_rows(), large]).n_clusters.tolist() == [2, 1]


def test_each_data_set_gives_the_sample_that_it_would_alone():
    x = torch.arange(5000.0).expand(3, -1)[..., None]
    sizes = torch.tensor([20, 1500, 5000])
    weights = (x[..., 0] < sizes[:, None]).double()
    pieces = list(zip(x.split(700, 1), weights.split(700, 1), strict=True))
    sample, counted = Rows.of(x, weights).replace(read=lambda: iter(pieces)).sample(300).load()
    assert sample.shape[1] < 400
    for place, size in enumerate(sizes):
        alone = Rows.of(x[:1, :size]).sample(300).load()[0][0]
        assert torch.equal(sample[place, counted[place] > 0], alone)
