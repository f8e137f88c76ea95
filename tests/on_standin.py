"""Checks on the stand-in device.

It takes over a process, so test_standin.py starts one for them.
"""

import contextlib
import importlib
import pkgutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import standin
import torch
from support import DENSITIES, MODELS, arguments, three
from torch import distributions

import torchbayes as tb
from torchbayes.backend import dispatch
from torchbayes.cli import main
from torchbayes.core import linalg
from torchbayes.engine.run import Run
from torchbayes.lightning import ClusterMonitor

pytestmark = pytest.mark.filterwarnings("ignore::torchbayes.FitWarning")
DEVICE = standin.DEVICE
for module in pkgutil.walk_packages(tb.__path__, "torchbayes."):  # so that all get its Generator
    if ".cpu" not in module.name and not module.name.endswith("__main__"):
        importlib.import_module(module.name)


@contextlib.contextmanager
def device(float64=True):
    with tb.use_backend("tensor"), standin.standin(float64):
        yield


@pytest.fixture(autouse=True)
def on_tensor_path():
    with tb.use_backend("tensor"):
        yield


def mixed_frame():
    x, y = three(90)
    return pd.DataFrame({"a": x[:, 0], "kind": np.array(["p", "q", "r"])[y], "b": x[:, 1]})


@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_the_tensor_paths_result(name):
    given = arguments(name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linalg, "can_sync", lambda value: False)  # the steps that any device takes
        expected = MODELS[name]().fit(*given)
    with device():
        model = MODELS[name]().fit(*(value.to(DEVICE) for value in given))
        assert {buffer.device for buffer in model.buffers() if buffer.is_floating_point()} == {
            DEVICE
        }
        assert model.summary() == expected.summary()
        if name in DENSITIES:
            found = model.log_prob(given[0].to(DEVICE))
            torch.testing.assert_close(found.cpu(), expected.log_prob(given[0]))
            assert model.sample(3).device == DEVICE


@pytest.mark.parametrize("dim", [2, 6, 64])
def test_clustering_answers_on_the_device(dim):
    x = three(120, dim)[0]
    expected = tb.Clustering(seed=0).fit(x)
    with device():
        rows = x.to(DEVICE)
        model = tb.Clustering(seed=0).fit(rows)
        for name in "predict", "confidence", "outlier_p_value", "outlier_probability", "exemplars":
            found = getattr(model, name)(rows)
            assert found.device == DEVICE
            torch.testing.assert_close(found.cpu(), getattr(expected, name)(x))
        assert torch.equal(model.freeze()(rows)[1].argmax(1).cpu(), expected.predict(x))
        assert int(model.split(0, 2).merge(1, 2).n_clusters) == 3
        assert int(model.fit(rows, previous=expected).n_clusters) == 3


@pytest.mark.parametrize("name", ["log_prob", "fit_mixture"])
def test_the_chosen_back_end_reaches_a_backward_pass_in_another_thread(name):
    x = three(30)[0].requires_grad_()
    model = tb.Gaussian().fit(x.detach())
    loss = model.log_prob(x).sum() if name == "log_prob" else tb.nn.fit_mixture(x, 3, steps=1).elbo

    def backward():
        with dispatch.recording() as calls:
            loss.backward()
        return calls

    with ThreadPoolExecutor(1) as pool:
        calls = pool.submit(backward).result()
    assert calls and all(call[1:] == ("tensor", []) for call in calls)


def test_a_likelihood_of_ones_own_with_a_prior_on_the_host():
    prior = {"loc": distributions.Normal(0.0, 3.0), "scale": distributions.Gamma(2.0, 10.0)}
    with device():
        model = tb.NonConjugateDPMixture(prior, distributions.Normal, chains=2, warmup=1, draws=4)
        assert model.fit(three(16, 1)[0].to(DEVICE)).weights.device == DEVICE


def test_the_model_and_the_rows_may_be_on_different_devices():
    x = three()[0]
    mixture, layer = tb.SVDPMixture(seed=0).fit(x), tb.nn.DPMixtureLayer(2, seed=0)
    stream = tb.Clustering(seed=0).partial_fit(x)
    layer(x)
    with device():
        assert int(tb.Clustering(mixture=mixture).fit(x.to(DEVICE)).n_clusters) == 3
        assert int(tb.Clustering(mixture=layer.to(DEVICE)).fit(x).n_clusters) == 3
        assert int(stream.partial_fit(x.to(DEVICE)).n_clusters) == 3


def test_a_frame_goes_to_the_models_device():
    with device():
        model = tb.Clustering(seed=0).to(DEVICE).fit(mixed_frame())
        assert model.weights.device == DEVICE
        assert model.describe()["size"].tolist() == sorted(np.bincount(three(90)[1]))[::-1]


def test_a_step_on_a_mixed_table_uploads_nothing():
    with device():
        model = tb.GibbsMixture(2, chains=2, warmup=2, draws=4, seed=0)
        run = Run(model, model.prepare(mixed_frame(), None, DEVICE))
        run.step()
        standin.log.uploads.clear()
        run.step()
        assert not standin.log.uploads


def test_a_device_without_float64_is_named_and_takes_a_frozen_model(tmp_path):
    x = three()[0].float()
    model = tb.Clustering(seed=0).fit(x)
    frozen = model.freeze()
    with device(float64=False):
        for module in tb.nn.DPMixtureLayer(2), model:
            with pytest.raises(ValueError, match="(?i)cpu"):
                module.to(DEVICE)
        labels = frozen.to(DEVICE)(x.to(DEVICE))[1].argmax(1).cpu()
    assert torch.equal(labels, model.predict(x))


@pytest.mark.parametrize("covariance", ["full", "diag", "tied", "spherical"])
def test_an_unrolled_fit_never_waits_for_the_device(covariance):
    x = three()[0]
    expected = tb.nn.fit_mixture(x, 3, covariance=covariance, alpha=1.0, steps=2)
    with device():
        rows = x.to(DEVICE).requires_grad_()
        standin.log.waits.clear()
        fit = tb.nn.fit_mixture(rows, 3, covariance=covariance, alpha=1.0, steps=2)
        fit.log_prob(rows).sum().backward()
        assert not standin.log.waits
        torch.testing.assert_close(fit.means.detach().cpu(), expected.means)


def test_the_layer():
    x = three(300)[0]
    expected = tb.nn.DPMixtureLayer(2, seed=0)(x)
    with device():
        found = tb.nn.DPMixtureLayer(2, seed=0).to(DEVICE)(x.to(DEVICE))
        torch.testing.assert_close(found[0].cpu(), expected[0])


def test_the_callback():
    class Trainer:
        current_epoch, global_step, world_size, loggers = 0, 0, 1, ()
        sanity_checking, is_global_zero, val_dataloaders = False, True, None

    x, y = three()
    network, monitor = torch.nn.Sequential(torch.nn.Identity()), ClusterMonitor("0")
    logged = {}
    network.log = lambda name, value, **_: logged.update({name: value})
    with device():
        monitor.on_validation_start(Trainer, network)
        batch = network(x.to(DEVICE)), torch.as_tensor(y).to(DEVICE)
        monitor.on_validation_batch_end(Trainer, network, None, batch, 0)
        monitor.on_validation_epoch_end(Trainer, network)
    assert int(monitor.clustering.n_clusters) == logged["clusters/0/n_clusters"] == 3


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr("torchbayes.cli.job.device", lambda name: DEVICE)
    mixed_frame().to_csv(tmp_path / "in.csv", index=False)
    with device():
        assert main(["cluster", str(tmp_path / "in.csv"), "--out", str(tmp_path / "out")]) == 0
        assert standin.log.ops
    assert pd.read_csv(tmp_path / "out/labels.csv")["cluster"].nunique() == 3
