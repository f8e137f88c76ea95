"""Flags digits that a classifier has never seen, by the density of its hidden features."""

import argparse

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

import torchbayes as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()

torch.manual_seed(0)
images, digits = map(torch.tensor, load_digits(return_X_y=True))
images, known, test = images.float() / 16, digits < 6, torch.rand(len(digits)) < 0.3
train = known & ~test

features = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 16))
classifier = nn.Sequential(features, nn.GELU(), nn.Linear(16, 6))
optimizer = torch.optim.Adam(classifier.parameters(), 3e-3)
for _ in range(options.steps):
    optimizer.zero_grad()
    nn.functional.cross_entropy(classifier(images[train]), digits[train]).backward()
    optimizer.step()

with torch.no_grad():
    mixture = tb.SVDPMixture().fit(features(images[train]))
    scores = {
        "mixture log density": mixture.log_prob(features(images[test])),
        "largest class probability": classifier(images[test]).log_softmax(1).amax(1),
    }
for name, score in scores.items():
    print(f"AUROC of the {name}: {roc_auc_score(known[test], score):.3f}")
