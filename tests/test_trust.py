"""No silent wrong answer, and no harm to the program around the library."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.distributed.checkpoint as dcp
from support import SHORT, ari, close, three
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchbayes as tb
from torchbayes.nn import DPMixtureLayer


def test_the_difference_of_near_twins_is_imputed():
    rng = np.random.default_rng(0)
    start, duration = rng.normal(size=(2, 200))
    x = np.c_[start, start + duration * 1e-4, duration + rng.normal(size=200) * 0.01]
    x[:40, 2] = np.nan
    assert 0.008 < tb.SVDPMixture(seed=0).fit(x).impute(x, 50)[:, :40, 2].std(0).mean() < 0.025


@pytest.mark.parametrize(
    ("rows", "dim", "share"),
    [(100, 27, 0.03), (100, 27, 0.1), (40, 15, 0.05), (60, 10, 0.1), (60, 10, 0.3), (200, 5, 0.3)],
)
def test_imputation_intervals_cover(rows, dim, share):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(10, rows, dim))
    holes = rng.random(truth.shape) < share
    x = np.where(holes, np.nan, truth)
    filled = tb.IncompleteNormal(chains=4, warmup=40, draws=50, seed=0).fit(x).impute(x, 200)
    # Of the sample quantiles, only Weibull's cover a new draw as often as they claim to.
    low, high = np.quantile(filled, [0.05, 0.95], 0, method="weibull")
    assert (
        abs(((low < truth) & (truth < high))[holes].mean() - 0.9)
        < 3 * (0.09 / holes.sum()) ** 0.5 + 0.005
    )


def test_doubtful_input_is_named():
    x = three()[0]
    with pytest.warns(tb.FitWarning, match="weights count rows"):
        tb.SVDPMixture().fit(x, sample_weight=torch.full((150,), 1 / 150))
    x[1:, 1] = torch.nan
    with pytest.warns(tb.FitWarning, match="Column 1 has one value"):
        tb.SVDPMixture().fit(x)
    assert torch.stack(tb.pool([1.0, 1.1, 0.9], [0, 0, 0], complete_df=20)).isfinite().all()


def test_loaders_give_the_data_sets_rows_in_order():
    x, truth = three()
    assert ari(truth, tb.GibbsDPMixture(**SHORT).fit(DataLoader(x, 32, shuffle=True)).labels) == 1
    for loader in DataLoader(x.tolist(), 64), DataLoader(x, None), DataLoader(x.tolist(), None):
        close(tb.Gaussian().fit(loader).loc, x.mean(0))


LAYERS = {
    "batch norm": lambda: torch.nn.BatchNorm1d(2),
    "ours": lambda: DPMixtureLayer(2, window=64, seed=0),
}


@pytest.mark.parametrize("name", LAYERS)
def test_the_layer_goes_where_batch_norm_goes(name):
    x, layer, other = three()[0].float(), LAYERS[name](), LAYERS[name]()
    buffers, averaged = list(layer.buffers()), AveragedModel(layer)
    given = {key: value.clone() for key, value in other.named_buffers()}
    layer(x), torch.func.functional_call(other, given, x)
    assert all(a is b for a, b in zip(buffers, layer.buffers(), strict=True))
    assert all(torch.equal(given[key], value) for key, value in layer.named_buffers())
    averaged.update_parameters(layer)
    for key, value in other.state_dict().items():
        value.copy_(layer.state_dict()[key])
    with torch.device("meta"):
        built = LAYERS[name]()
    built.to_empty(device="cpu").load_state_dict(layer.state_dict())
    for twin in other, averaged, built:
        close(twin.eval()(x)[0], layer.eval()(x)[0])


@pytest.mark.parametrize("name", LAYERS)
def test_replicas_and_distributed_checkpoints(name, tmp_path):
    x, layer, other = three()[0].float(), LAYERS[name](), LAYERS[name]()
    # DataParallel's first replica is made so: a shallow copy that holds the module's own buffers.
    replica = layer._replicate_for_data_parallel()
    replica._parameters = layer._parameters
    replica(x)
    dcp.save(layer.state_dict(), checkpoint_id=tmp_path)
    dcp.load(state := other.state_dict(), checkpoint_id=tmp_path)
    other.load_state_dict(state)
    (direct := LAYERS[name]())(x)
    for twin in layer, other:
        close(twin.eval()(x)[0], direct.eval()(x)[0])


@pytest.mark.parametrize("name", LAYERS)
def test_lightnings_weight_averaging(name):
    averaging = pytest.importorskip("pytorch_lightning.callbacks.weight_averaging")

    class Network(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.gain, self.layer = torch.nn.Parameter(torch.ones(2)), LAYERS[name]()

        def training_step(self, batch):
            return self.layer(self.gain * batch)[0].mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.0)

    x, network, plain = three()[0].float(), Network(), LAYERS[name]()
    average = averaging.WeightAveraging(avg_fn=get_ema_avg_fn(0.9))
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    pl.Trainer(accelerator="cpu", max_epochs=60, callbacks=[average], **quiet).fit(
        network, DataLoader(x, len(x))
    )
    for _ in range(60):
        plain(x)
    close(network.layer.eval()(x)[0], plain.eval()(x)[0], 0.1)
    assert network.layer.train()(x)[0].isfinite().all()


def test_checkpointing_updates_the_layer_once():
    x, layer = three()[0].requires_grad_(), LAYERS["ours"]()
    twin = copy.deepcopy(layer)
    outputs = layer(x), checkpoint(twin, x, use_reentrant=False)
    close(*(torch.autograd.grad(density.sum(), x)[0] for density, _ in outputs))
    close(layer.counts, twin.counts)


def test_whatever_saves_loads(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        tb.save(tb.SVDPMixture(covariance=np.str_("diag")), tmp_path / "model.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert tb.load(tmp_path / "model.pt").covariance == "diag"


def test_a_containers_memory_limit(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text(f"{2**28}\n")
    monkeypatch.setattr("torchbayes.core.checks.CGROUP_LIMITS", [tmp_path / "memory.max"])
    with pytest.raises(MemoryError, match=r"limit here is 0\.1 GB"):
        tb.Gaussian().fit(three()[0]).sample(10**7)


@pytest.mark.parametrize("switch", [{}, {"NUMBA_DISABLE_JIT": "1"}])
def test_neighbours_and_consoles(switch, tmp_path):
    (tmp_path / "x.csv").write_text(
        "Δt\n" + "\n".join(map(str, three()[0][:, 0].tolist())), "utf-8"
    )
    code = """
import numba
from torchbayes.cli import main
assert main(["fit", "x.csv", "--out", "a"]) == 0
assert main(["fit", "--config", "a/config.yaml", "--out", "b"]) == 0
assert numba.njit(eval("lambda x: x + 1", {}))(1) == 2
"""
    env = {**os.environ, **switch, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True)
    assert done.returncode == 0, done.stderr
