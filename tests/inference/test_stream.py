import copy

import numpy as np
import pytest
import torch
from support import PRIORS, ari, close, same_state, three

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
