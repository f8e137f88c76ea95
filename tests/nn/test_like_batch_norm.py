"""The layer works with the training tools that BatchNorm works with."""

import copy

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed.checkpoint as dcp
from support import close, three
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from torchbayes.nn import DPMixtureLayer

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
