"""An autoencoder whose codebook learns its size, beside ones with a fixed number of codes.

Each of scikit-learn's digits is cut into four patches, and each patch becomes one code. The fixed
codebook follows its rows by moving averages (van den Oord and others, 2017).
``tensorboard --logdir runs/codebook`` shows the learned one as it trains.
"""

import argparse
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader

import torchbayes as tb
from torchbayes.lightning import MixtureMonitor

LATENT, MOST_CODES = 4, 128


class FixedCodebook(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.register_buffer("sums", torch.randn(size, LATENT))
        self.register_buffer("counts", torch.ones(size))

    def quantize(self, x):
        means = self.sums / self.counts[:, None]
        indices = torch.cdist(x.detach(), means).argmin(1)
        if self.training:
            members = nn.functional.one_hot(indices, len(means)).float()
            self.sums.lerp_(members.T @ x.detach(), 0.05)
            self.counts.lerp_(members.sum(0), 0.05)
        return x + (means[indices] - x).detach(), indices


class Autoencoder(pl.LightningModule):
    def __init__(self, codebook):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(16, 64), nn.GELU(), nn.Linear(64, LATENT))
        self.decoder = nn.Sequential(nn.Linear(LATENT, 64), nn.GELU(), nn.Linear(64, 16))
        self.codebook = codebook

    def forward(self, patches):
        latents = self.encoder(patches)
        codes, indices = self.codebook.quantize(latents)
        error = nn.functional.mse_loss(self.decoder(codes), patches)
        return error, nn.functional.mse_loss(latents, codes.detach()), indices

    def training_step(self, patches):
        # The codebook joins in once the latents mean something.
        if self.current_epoch < self.trainer.max_epochs // 5:
            return nn.functional.mse_loss(self.decoder(self.encoder(patches)), patches)
        error, commitment, _ = self(patches)
        return error + 0.05 * commitment

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/codebook"))
parser.add_argument("--epochs", type=int, default=30)
options = parser.parse_args()

images = torch.tensor(load_digits().images).float() / 16
patches = images.unfold(1, 4, 4).unfold(2, 4, 4).reshape(-1, 16)
train, test = patches[:6000], patches[6000:]


def report(name, codebook, logger=False):
    """Train with this codebook, and give its size."""
    torch.manual_seed(0)
    model = Autoencoder(codebook)
    trainer = pl.Trainer(
        max_epochs=options.epochs,
        devices=1,
        logger=logger,
        callbacks=[MixtureMonitor(every_n_steps=10)],
        log_every_n_steps=10,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(train, 256, shuffle=True))
    with torch.no_grad():
        error, _, indices = model.eval()(test)
    size = int((codebook.counts > 0).sum())
    share = len(indices.unique()) / size
    print(f"{name}: {size} codes, {share:.0%} in use, held-out squared error {error:.4f}")
    return size


torch.manual_seed(0)
layer = tb.nn.DPMixtureLayer(LATENT, max_clusters=MOST_CODES, covariance="spherical")
learned_size = report("learned", layer, TensorBoardLogger(options.out, "", default_hp_metric=False))
for size in learned_size, MOST_CODES:
    report("fixed", FixedCodebook(size))
