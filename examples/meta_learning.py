"""Train an encoder through a mixture fit on the digits 0 to 5, then cluster the unseen 6 to 9.

An episode has four classes. The mixture is fitted to its rows without their labels, and the loss
asks that two rows share a component just when they share a class. For comparison there are an
untrained encoder and a prototypical network (Snell, Swersky and Zemel, 2017).
"""

import argparse

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import nn

import torchbayes as tb

WAYS = 4
SHOTS = 12
CLASSES = torch.arange(WAYS).repeat_interleave(SHOTS)

images, digits = (torch.tensor(values) for values in load_digits(return_X_y=True))
by_digit = torch.stack([images[digits == digit][:170] for digit in range(10)]).float() / 16


def episodes(pool, count, rotate=False):
    """Images (count, WAYS * SHOTS, 64). Turned and mirrored digits count as further classes."""
    if rotate:
        squares = pool.unflatten(-1, (8, 8))
        turned = [side.rot90(k, (-2, -1)) for side in (squares, squares.mT) for k in range(4)]
        pool = torch.cat(turned).flatten(-2)
    classes = torch.rand(count, len(pool)).argsort(1)[:, :WAYS, None]
    shots = torch.rand(count, WAYS, pool.shape[1]).argsort(2)[..., :SHOTS]
    return pool[classes, shots].flatten(1, 2)


def responsibilities(codes):
    return tb.nn.fit_mixture(codes, WAYS, covariance="spherical", steps=3).responsibilities


def mixture_loss(codes):
    shares = responsibilities(codes)
    together = (shares @ shares.mT).clamp(1e-4, 1 - 1e-4)
    same_class = (CLASSES[:, None] == CLASSES).float().expand_as(together)
    return nn.functional.binary_cross_entropy(together, same_class)


def prototype_loss(codes):
    support, queries = codes.unflatten(1, (WAYS, SHOTS)).split([5, SHOTS - 5], 2)
    logits = -torch.cdist(queries.flatten(1, 2), support.mean(2)).square()
    targets = torch.arange(WAYS).repeat_interleave(SHOTS - 5).expand(len(codes), -1)
    return nn.functional.cross_entropy(logits.mT, targets)


class Encoder(nn.Sequential):
    def __init__(self):
        first, second = nn.Conv2d(1, 16, 3, padding=1), nn.Conv2d(16, 32, 3, stride=2, padding=1)
        super().__init__(first, nn.GELU(), second, nn.GELU(), nn.Flatten(), nn.Linear(512, 16))

    def forward(self, images):
        return super().forward(images.reshape(-1, 1, 8, 8)).unflatten(0, images.shape[:-1])


def trained(loss, steps):
    encoder = Encoder()
    optimiser = torch.optim.Adam(encoder.parameters(), 1e-3)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(encoder(episodes(by_digit[:6], 16, rotate=True))).backward()
        optimiser.step()
    return encoder


@torch.no_grad()
def score(encoder):
    found = responsibilities(encoder(episodes(by_digit[6:], 200))).argmax(-1)
    return np.mean([adjusted_rand_score(CLASSES, labels) for labels in found])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()

torch.manual_seed(0)
print(f"the pixels themselves: ARI {score(nn.Identity()):.2f} on unseen digits")
methods = {
    "untrained": (mixture_loss, 0),
    "prototypical network": (prototype_loss, options.steps),
    "through the mixture fit": (mixture_loss, options.steps),
}
for name, (loss, steps) in methods.items():
    scores = []
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        scores.append(score(trained(loss, steps)))
    print(f"{name}: ARI {np.mean(scores):.2f} +- {np.std(scores):.2f} on unseen digits")
