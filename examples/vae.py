"""A variational autoencoder on scikit-learn's digits, whose prior is a DPMixtureLayer.

For comparison, the same network is trained with a standard normal prior, and with a mixture that
is learned by gradients and told that there are ten digits.
"""

import argparse

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchbayes as tb

LATENT = 8
BATCH = 128


class GradientMixture(nn.Module):
    """Like the layer, it gives log densities and responsibilities."""

    def __init__(self, components):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(components))
        self.means = nn.Parameter(torch.randn(components, LATENT))
        self.log_scales = nn.Parameter(torch.zeros(components, LATENT))

    def forward(self, codes):
        each = Normal(self.means, self.log_scales.exp()).log_prob(codes[..., None, :]).sum(-1)
        scores = each + self.logits.log_softmax(0)
        return scores.logsumexp(-1), scores.softmax(-1)


class VAE(nn.Module):
    def __init__(self, prior):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 2 * LATENT))
        self.decoder = nn.Sequential(nn.Linear(LATENT, 128), nn.GELU(), nn.Linear(128, 64))
        self.prior = prior

    def posterior(self, images):
        mean, log_scale = self.encoder(images).chunk(2, -1)
        return Normal(mean, log_scale.exp())

    def log_weights(self, images, draws=1):
        """Their mean is the bound that is trained, and that of their exponent the likelihood."""
        posterior = self.posterior(images)
        codes = posterior.rsample((draws,))
        likelihood = Bernoulli(logits=self.decoder(codes)).log_prob(images).sum(-1)
        return likelihood + self.prior(codes)[0] - posterior.log_prob(codes).sum(-1)


def trained(prior, images, epochs):
    model = VAE(prior)
    optimiser = torch.optim.Adam(model.parameters(), 2e-3)
    for _ in range(epochs):
        for batch in images[torch.randperm(len(images))].split(BATCH):
            optimiser.zero_grad()
            (-model.log_weights(batch).mean()).backward()
            optimiser.step()
    return model.eval()


@torch.no_grad()
def scores(model, images, digits, draws=200):
    likelihood = model.log_weights(images, draws).logsumexp(0).mean() - np.log(draws)
    labels = model.prior(model.posterior(images).mean)[1].argmax(-1)
    return float(likelihood), adjusted_rand_score(digits, labels), len(labels.unique())


PRIORS = {
    "one normal": lambda: GradientMixture(1),
    "ten components, by gradients": lambda: GradientMixture(10),
    "the layer": lambda: tb.nn.DPMixtureLayer(LATENT),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=150)
    options = parser.parse_args()

    pixels, digits = load_digits(return_X_y=True)
    images = torch.tensor(pixels > 7).float()
    is_held_out = np.arange(len(images)) % 5 == 0
    for name, prior in PRIORS.items():
        results = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            model = trained(prior(), images[~is_held_out], options.epochs)
            results.append(scores(model, images[is_held_out], digits[is_held_out]))
        likelihood, ari, count = np.mean(results, 0)
        print(f"{name}: log likelihood {likelihood:.2f}, ARI {ari:.2f}, {count:.1f} clusters")
