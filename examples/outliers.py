"""Three outliers move a Gaussian, and leave a Student-t where it was."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torchbayes as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/outliers.png"))
options = parser.parse_args()

x = np.random.default_rng(0).normal(np.repeat([0, 20], [20, 3]))
grid = np.linspace(-10, 25, 1000)
figure, axes = plt.subplots(layout="constrained")
axes.hist(x, 35, range=(-10, 25), density=True, color="0.8")
for model in tb.StudentT().fit(x), tb.Gaussian().fit(x):
    label = f"{type(model).__name__}: location {model.loc.item():.2f}"
    print(label)
    axes.plot(grid, model.log_prob(grid).exp().numpy(), label=label)
axes.set(xlabel="x", ylabel="density")
axes.legend()
options.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out)
