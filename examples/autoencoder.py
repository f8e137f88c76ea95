"""An autoencoder on scikit-learn's digits, with a Dirichlet-process mixture as its latent prior.

For comparison, the same network is trained without the prior and its codes clustered afterwards.
A ClusterMonitor shows in TensorBoard how the clusters form.
"""

import argparse
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchbayes as tb
from torchbayes.lightning import ClusterMonitor
from torchbayes.nn import DPMixtureLayer

LATENT = 10


class Autoencoder(pl.LightningModule):
    def __init__(self, strength):
        super().__init__()
        self.strength = strength
        # Without the normalisation, the encoder could raise the density by shrinking its codes.
        self.encoder = nn.Sequential(*network(64, LATENT), nn.BatchNorm1d(LATENT, affine=False))
        self.decoder = network(LATENT, 64)
        self.prior = DPMixtureLayer(LATENT)

    def training_step(self, images):
        codes = self.encoder(images)
        loss = (self.decoder(codes + 0.3 * torch.randn_like(codes)) - images).square().sum(1).mean()
        self.log("reconstruction", loss)
        # The prior joins in once the codes mean something.
        if self.strength and self.current_epoch >= self.trainer.max_epochs // 2:
            log_density, _ = self.prior(codes)
            self.log_dict({"n_clusters": float(self.prior.n_clusters), "prior": log_density.mean()})
            loss = loss - self.strength * log_density.mean()
        return loss

    def validation_step(self, batch):
        self.encoder(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 2e-3)


def network(inputs, outputs):
    hidden = nn.Linear(inputs, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU()
    return nn.Sequential(*hidden, nn.Linear(128, outputs))


def trained(images, digits, strength, seed, epochs, logger):
    torch.manual_seed(seed)
    model = Autoencoder(strength)
    quiet = dict(enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    trainer = pl.Trainer(
        max_epochs=epochs,
        logger=logger,
        log_every_n_steps=7,
        devices=1,
        check_val_every_n_epoch=max(epochs // 10, 1),
        callbacks=[ClusterMonitor("encoder")] if logger else [],
        **quiet,
    )
    watched = DataLoader(TensorDataset(images, torch.tensor(digits)), 512)
    trainer.fit(model, DataLoader(images, 128, shuffle=True, drop_last=True), watched)
    return model.eval().requires_grad_(False)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/autoencoder"))
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--epochs", type=int, default=60)
options = parser.parse_args()

images, digits = load_digits(return_X_y=True)
images, results = torch.tensor(images).float() / 16, {}
for seed in range(options.seeds):
    logger = TensorBoardLogger(options.out, f"seed_{seed}", default_hp_metric=False)
    joint = trained(images, digits, 0.05, seed, options.epochs, logger)
    codes = joint.encoder(images)
    plain = trained(images, digits, 0, seed, options.epochs, False).encoder(images)
    found = {
        "the layer's own clusters": joint.prior(codes)[1].argmax(1),
        "SVDPMixture afterwards, on the same codes": tb.SVDPMixture().fit(codes).predict(codes),
        "SVDPMixture afterwards, trained without": tb.SVDPMixture().fit(plain).predict(plain),
    }
    for name, labels in found.items():
        results.setdefault(name, []).append(
            (adjusted_rand_score(digits, labels), len(labels.unique()))
        )
for name, values in results.items():
    (mean, count), (spread, _) = np.mean(values, 0), np.std(values, 0)
    print(f"{name}: ARI {mean:.2f} +- {spread:.2f}, {count:.1f} clusters")
