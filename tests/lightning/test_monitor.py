"""The callback that watches a network's clusters."""

import json
import subprocess
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from support import ROOT, three
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from torchbayes.lightning import ClusterMonitor

pytestmark = pytest.mark.filterwarnings("ignore")


class Network(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = torch.nn.Sequential(torch.nn.Linear(6, 5), torch.nn.Dropout(0.1))
        self.head = torch.nn.Linear(5, 3)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.head(self.encoder(batch[0])), batch[1])

    def validation_step(self, batch):
        self.head(self.encoder(batch[0]).relu_())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def train(callbacks, logger=False, **options):
    torch.manual_seed(0)
    x, y = three(240, 6)
    data, network = TensorDataset(x.float(), torch.as_tensor(y)), Network()
    quiet = dict(enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    trainer = pl.Trainer(
        accelerator="cpu", max_epochs=4, callbacks=callbacks, logger=logger, **quiet, **options
    )
    trainer.fit(network, DataLoader(data, 60, shuffle=True), DataLoader(data, 50))
    return network


def test_it_logs_the_clusters_and_leaves_training_alone(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    watched = train([ClusterMonitor("encoder", every_n_epochs=2)], logger).state_dict()
    assert all(torch.equal(value, watched[name]) for name, value in train([]).state_dict().items())
    events = EventAccumulator(logger.log_dir).Reload()
    expected = {"n_clusters": [3, 3], "verdict": [2, 2], "stability": [1, 1], "ari": [1, 1]}
    for name, values in {**expected, "change": [0]}.items():
        assert [event.value for event in events.Scalars(f"clusters/encoder/{name}")] == values
    assert events.Tags()["images"] == ["clusters/encoder/map"]
    assert len(list(tmp_path.rglob("tensors.tsv"))) == 2


def test_a_wrong_name_lists_the_submodules():
    with pytest.raises(ValueError, match="encoder, head"):
        train([ClusterMonitor("decoder")])


def test_two_processes_pool_their_rows():
    environment = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    command = ["env", *(f"{k}={v}" for k, v in environment.items()), sys.executable, __file__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-2000:]
    assert (
        json.loads(done.stdout.splitlines()[-1])
        == sorted(torch.tensor(three(240, 6)[1]).bincount().tolist())[::-1]
    )


if __name__ == "__main__":
    monitor = ClusterMonitor("encoder", every_n_epochs=2)
    train([monitor], devices=2, strategy="ddp")
    if monitor.clustering is not None:
        print(monitor.clustering.describe()["size"].tolist())
