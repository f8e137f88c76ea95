"""How the concentration alpha shapes the posterior of a Dirichlet-process mixture."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import torchbayes as tb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/concentration.png"))
parser.add_argument("--draws", type=int, default=500)
options = parser.parse_args()

x = np.random.default_rng(0).normal(np.repeat([-7.5, 0, 7.5], 64))
prior = tb.NormalKnownCovariance(mean=0, mean_covariance=1, covariance=1)
figure, panels = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
for alpha, (counts, means) in zip([0.01, 1, 100], panels.T, strict=True):
    schedule = {"warmup": options.draws // 2, "draws": options.draws, "seed": 0}
    model = tb.GibbsDPMixture(prior=prior, alpha=alpha, row_means=True, **schedule).fit(x)
    posterior = model.n_clusters_posterior().numpy()
    print(f"alpha = {alpha}: most probably {posterior.argmax()} clusters")
    counts.bar(np.flatnonzero(posterior), posterior[posterior > 0])
    counts.locator_params(axis="x", integer=True, min_n_ticks=1)
    counts.set(title=f"alpha = {alpha}", xlabel="number of clusters", ylabel="probability")
    means.hist(model.trace["row_means"].flatten().numpy(), 100, range=(-10, 10), density=True)
    means.set(xlabel="a row's component mean", ylabel="density")
options.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out)
