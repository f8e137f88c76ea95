"""Training an encoder on a Bayesian last layer's evidence, beside training it on squared error.

Both encoders end with a ``GaussianRegressor`` on their training rows, and are scored on others. The
data are scikit-learn's diabetes table (Efron and others, 2004) and a function of Friedman (1991).
"""

import argparse

import torch
from sklearn.datasets import load_diabetes, make_friedman1
from torch import nn

import torchbayes as tb

WIDTH, BATCH = 32, 128

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=4)
parser.add_argument("--steps", type=int, default=1000)
options = parser.parse_args()


def density(encoder, x, y, train, scored):
    with torch.no_grad():
        head = tb.nn.GaussianRegressor(WIDTH).update(encoder(x[train]), y[train])
        return float(head.to_distribution(encoder(x[scored])).log_prob(y[scored]).mean())


def held_out_density(x, y, loss_name):
    """Either loss would overfit in the end, so validation rows choose when to stop."""
    train, validation, test = torch.randperm(len(x)).tensor_split([len(x) // 2, len(x) * 7 // 10])
    encoder = nn.Sequential(nn.Linear(x.shape[1], WIDTH), nn.Tanh())
    linear, head = nn.Linear(WIDTH, 1), tb.nn.GaussianRegressor(WIDTH)
    optimizer = torch.optim.Adam([*encoder.parameters(), *linear.parameters()], 1e-2)
    looks = []
    for step in range(options.steps):
        rows = train[torch.randperm(len(train))[:BATCH]]
        if loss_name == "evidence":
            loss = -head.log_evidence(encoder(x[rows]), y[rows]) / BATCH
        else:
            loss = nn.functional.mse_loss(linear(encoder(x[rows])), y[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 20 == 0:
            looks.append([density(encoder, x, y, train, part) for part in (validation, test)])
    return max(looks)[1]


tables = {
    "Friedman": make_friedman1(1000, noise=1.0, random_state=0),
    "diabetes": load_diabetes(return_X_y=True),
}
for name, table in tables.items():
    x, y = (torch.tensor((part - part.mean(0)) / part.std(0)).float() for part in table)
    for loss_name in "squared error", "evidence":
        densities = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            densities.append(held_out_density(x, y[:, None], loss_name))
        print(f"{name}, {loss_name}: held-out log density {sum(densities) / len(densities):.2f}")
