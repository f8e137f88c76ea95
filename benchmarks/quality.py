"""Default settings on real data, beside scikit-learn's two ways of choosing K."""

from typing import Any

import numpy as np
import torch
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

import torchbayes as tb
from benchmarks.harness import ari, table
from benchmarks.samples import real

SEEDS = range(5)


def by_bic(x: np.ndarray, seed: int) -> GaussianMixture:
    fits = [GaussianMixture(count, random_state=seed).fit(x) for count in range(1, 16)]
    return min(fits, key=lambda fit: fit.bic(x))


def run(device: torch.device) -> None:
    methods: dict[str, Any] = {
        "SVDPMixture": lambda x, seed: tb.SVDPMixture(seed=seed).fit(torch.tensor(x).to(device)),
        "BayesianGaussianMixture(20)": lambda x, seed: BayesianGaussianMixture(
            n_components=20, random_state=seed
        ).fit(x),
        "GaussianMixture by BIC": by_bic,
    }
    rows, indices = [], []
    for name, (x, truth) in real().items():
        found, held = np.zeros((2, len(methods), len(SEEDS)))
        for seed in SEEDS:
            order = np.random.default_rng(seed).permutation(len(x))
            train, test = x[order[len(x) // 4 :]], x[order[: len(x) // 4]]
            for index, fit in enumerate(methods.values()):
                found[index, seed] = ari(truth, fit(x, seed).predict(x))
                model = fit(train, seed)
                held[index, seed] = (model.score_samples if index else model.log_prob)(test).mean()
        indices.append(found.mean(1))
        rows.append(
            [name, *(f"{a:.2f} / {b:.2f}" for a, b in zip(indices[-1], held.mean(1), strict=True))]
        )
    rows.append(["mean ARI", *(f"{value:.2f}" for value in np.mean(indices, 0))])
    table("Real data: ARI / held-out log density a row", ["data", *methods], rows)
