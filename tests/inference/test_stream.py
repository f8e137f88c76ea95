import copy

import numpy as np
import pandas as pd
import pytest
import torch
from support import PRIORS, ari, cases, close, groups_in_a_row, same_state, three

import torchbayes as tb
from benchmarks.samples import blobs


def streamed(model, x, chunk):
    for part in x.split(chunk, -2):
        model.partial_fit(part)
    return model


def test_a_stream_sorted_by_cluster(device):
    x, truth = blobs(6000, 3, 8, spread=8.0)
    x = x.to(device)
    model = streamed(tb.SVDPMixture(seed=0), x[np.argsort(truth)], 200)
    assert ari(truth, model.predict(x)) >= 0.95
    close(model.counts.sum(), 6000)


@pytest.mark.parametrize("seed", cases(range(3), costly=(1, 2)))
@pytest.mark.parametrize(("count", "size", "dim"), [(3, 200, 64), (8, 100, 128)])
def test_groups_in_a_row_are_found_in_a_stream_of_wide_rows(count, size, dim, seed):
    x, truth = groups_in_a_row(count, size, dim, seed)
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
    x = torch.tensor(x @ turn)
    layer = tb.nn.DPMixtureLayer(dim, seed=0)
    for batch in x.split(64):
        layer(batch)
    for model in streamed(tb.SVDPMixture(seed=0), x, 64), layer.to_mixture():
        assert ari(truth, model.predict(x)) > 0.9


@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize(("n_flags", "dim"), [(2, 6), (10, 10), (2, 64), (64, 64)])
def test_flags_make_no_clusters_in_a_stream(n_flags, dim, unit):
    rng = np.random.default_rng(0)
    x = np.c_[rng.random((600, n_flags)) < 0.4, rng.normal(size=(600, dim - n_flags))]
    assert streamed(tb.SVDPMixture(seed=0), torch.tensor(unit * x), 64).n_clusters == 1


@pytest.mark.parametrize("seed", cases(range(3), costly=(1, 2)))
def test_ratings_and_categories_make_no_clusters_in_a_stream(seed):
    rng, model = np.random.default_rng(seed), tb.SVDPMixture(seed=0)
    for _ in range(7):
        ratings = pd.DataFrame(rng.normal(size=(128, 8)).round()).add_prefix("x")
        model.partial_fit(ratings.assign(region=rng.choice(list("abc"), 128)))
        assert model.n_clusters == 1


def test_one_row_at_a_time():
    x, truth = three(140)
    model = streamed(tb.SVDPMixture(seed=0), x, 1)
    assert ari(truth, model.predict(x)) == 1
    assert len(model.history["n_clusters"]) == 128


def test_memory_does_not_grow_with_the_rows():
    x, model, sizes = three(15_000)[0], tb.SVDPMixture(seed=0), []
    for part in x.split(5000):
        sizes.append(sum(value.numel() for value in model.partial_fit(part).buffers()))
    assert sizes[-1] <= 1.02 * sizes[0]


def test_decay_forgets_by_rows_and_follows_a_drift():
    first = blobs(3000, 2, 1)[0]
    x = torch.cat([first, first + 30])
    model = streamed(tb.SVDPMixture(decay=0.995, seed=0), x, 700)
    assert model.n_clusters == 1
    close(model.counts.sum(), 200, 1e-6)
    assert (model.means[0] - first.mean(0) - 30).abs().max() < 0.3
    assert streamed(tb.SVDPMixture(seed=0), x, 700).n_clusters == 2


def test_a_stream_continues_a_fit_and_a_batch():
    x = torch.stack([three(seed=seed)[0] for seed in range(2)])
    model = tb.SVDPMixture(seed=0).fit(x).partial_fit(blobs(40, 2, 1)[0].expand(2, -1, -1) + 99)
    assert model.n_clusters.tolist() == [4, 4]
    close(model.counts.sum(-1), [190, 190])


def test_mini_batches_find_what_the_exact_pass_finds(device):
    x, truth = three(3000)
    prior = tb.NormalWishart([0, 0], 0.01, 6, 6)
    model = tb.SVDPMixture(prior=prior, refine=False, minibatch=256).fit(x.to(device))
    assert ari(truth, model.predict(x)) > 0.99


@pytest.mark.parametrize("prior", [None, PRIORS["wishart"]])
def test_a_failed_call_leaves_the_model_as_it_was(prior, monkeypatch):
    x = three()[0]
    model = tb.SVDPMixture(prior=prior, seed=0).partial_fit(x)
    before = copy.deepcopy(model.state_dict())
    for bad in x[:, :1], torch.cat([x, x[:1] * torch.inf]), x.expand(2, -1, -1):
        with pytest.raises(ValueError):
            model.partial_fit(bad)
    monkeypatch.setattr("torchbayes.inference.stream.steps.Stream.reported", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.partial_fit(x)
    assert same_state(model.state_dict(), before)
