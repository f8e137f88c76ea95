"""``ClusterMonitor`` beside the things that real training loops do."""

from collections import UserDict

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from torchbayes.lightning import ClusterMonitor

CLASSES = torch.arange(120) % 3
ROWS = 9 * torch.eye(5)[CLASSES] + torch.randn(120, 5, generator=torch.Generator().manual_seed(1))
BATCHES = DataLoader(TensorDataset(ROWS, CLASSES), 40)


class Plain(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.body = torch.nn.Linear(5, 5)
        torch.nn.init.eye_(self.body.weight)

    def training_step(self, batch):
        return torch.nn.functional.cross_entropy(self.body(batch[0]), batch[1])

    def validation_step(self, batch, index):
        self.log("size", self.body(batch[0]).norm())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


class WithProbe(Plain):
    def on_validation_epoch_start(self):
        self.body(ROWS[:25] * 0)


class WithTokens(Plain):
    def validation_step(self, batch, index):
        self.body(batch[0][:, None].repeat(1, 2 + index, 1))


class WithMapping(Plain):
    def validation_step(self, batch, index):
        self.body(batch["inputs"])


class WithTwoOptimizers(Plain):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        for optimizer in self.optimizers():
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.SGD([parameter], 1e-3) for parameter in self.parameters()]


class LastValues(pl.loggers.Logger):
    name, version = "last", 0

    def __init__(self):
        super().__init__()
        self.logged = {}

    def log_metrics(self, metrics, step=None):
        self.logged.update({name: (value, step) for name, value in metrics.items()})

    def log_hyperparams(self, params):
        """There are none."""


def train(network, validation=BATCHES, epochs=2, callbacks=(), resume=None):
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        callbacks=[ClusterMonitor("body"), *callbacks],
        logger=LastValues(),
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(network, BATCHES, validation, ckpt_path=resume)
    return trainer


LOOPS = {
    "compiled": lambda: train(torch.compile(Plain(), backend="eager")),
    "calls outside the batches": lambda: train(WithProbe()),
    "mappings": lambda: train(
        WithMapping(), DataLoader([UserDict(inputs=ROWS, labels=CLASSES)], batch_size=None)
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_the_classes_are_seen(name):
    assert LOOPS[name]().logger.logged["clusters/body/ari"][0] > 0.9


def test_token_batches_may_differ_in_length():
    assert train(WithTokens()).logger.logged["clusters/body/n_clusters"][0] >= 3


def test_early_stopping_ends_a_training_whose_clusters_no_longer_improve():
    stopping = pl.callbacks.EarlyStopping("clusters/body/ari", mode="max", patience=1)
    assert train(Plain(), epochs=5, callbacks=[stopping]).current_epoch == 2


def test_its_curves_share_the_steps_of_the_others():
    logged = train(WithTwoOptimizers()).logger.logged
    assert logged["clusters/body/ari"][1] == pytest.approx(logged["size"][1], abs=1)


def test_a_resumed_training_is_compared_with_the_look_before(tmp_path):
    train(Plain(), epochs=1).save_checkpoint(tmp_path / "epoch.ckpt")
    logged = train(Plain(), resume=tmp_path / "epoch.ckpt").logger.logged
    assert logged["clusters/body/change"][0] == pytest.approx(0, abs=0.05)
