"""Scores folders of labelled sets: python -m benchmarks.suites FOLDER [FOLDER ...]

A set is an .npz file with rows ``x`` and classes ``y`` (-1 for noise, which is not scored), or a
CSV file with a column ``label``. The peers get standardised columns, and ours the raw ones.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from genieclust import Genie
from scipy import stats
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale

import torchbayes as tb
from benchmarks.harness import ari, table, timed


def read(path: Path) -> tuple[Any, np.ndarray, np.ndarray]:
    """The rows as they are, the rows for the peers, and the classes."""
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return arrays["x"].astype("f4"), scale(arrays["x"].astype("f8")), arrays["y"]
    frame = pd.read_csv(path)
    x = frame.drop(columns="label")
    coded = pd.get_dummies(x).astype(float)
    return x, scale(coded.fillna(coded.mean())), pd.factorize(frame["label"])[0]


def without_noise(z: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Noise takes the label of the nearest clustered row."""
    kept = labels >= 0
    return KNeighborsClassifier(1).fit(z[kept], labels[kept]).predict(z) if kept.any() else labels


def hdbscan(z: np.ndarray) -> np.ndarray:
    return without_noise(z, HDBSCAN(max(len(z) // 100, 5)).fit_predict(z))


def bayesian(z: np.ndarray) -> np.ndarray:
    """Its default prior, with a ridge: one-hot columns make that singular, and the fit fail."""
    prior = np.cov(z.T) + 1e-6 * np.eye(z.shape[1])
    options = dict(covariance_prior=prior, max_iter=1000, random_state=0)
    return BayesianGaussianMixture(n_components=min(30, len(z)), **options).fit_predict(z)


def evoc(x: np.ndarray) -> np.ndarray:
    from evoc import EVoC

    return without_noise(x, EVoC(random_state=0).fit_predict(x))


METHODS: dict[str, Callable[[Any, np.ndarray, int], Any]] = {
    "Clustering": lambda x, z, k: tb.Clustering(seed=0).fit(x).predict(x),
    "SVDPMixture": lambda x, z, k: tb.SVDPMixture(seed=0).fit(x).predict(x),
    "HDBSCAN": lambda x, z, k: hdbscan(z),
    "BayesianGaussianMixture": lambda x, z, k: bayesian(z),
    "Clustering, given K": lambda x, z, k: tb.Clustering(n_clusters=k, seed=0).fit(x).predict(x),
    "Genie, given K": lambda x, z, k: Genie(n_clusters=k).fit_predict(z),
    "GaussianMixture, given K": lambda x, z, k: GaussianMixture(k, random_state=0).fit_predict(z),
}
DEFAULT = list(METHODS)
#: For embeddings, which are not standardised.
METHODS["EVoC"] = lambda x, z, k: evoc(x)
METHODS["k-means, given K"] = lambda x, z, k: KMeans(k, n_init=10, random_state=0).fit_predict(x)


def scored(folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    """For each set, each method's ARI and seconds."""
    results = {}
    for path in sorted([*folder.glob("*.npz"), *folder.glob("*.csv")]):
        x, z, y = read(path)
        runs = [timed(METHODS[name], x, z, len(set(y[y >= 0]))) for name in names]
        results[path.stem] = np.array([(ari(y[y >= 0], got[y >= 0]), time) for time, got in runs])
    return results


def means(results: dict[str, np.ndarray]) -> list[str]:
    indices, times = np.transpose(list(results.values()))
    cells = zip(indices.mean(1), stats.gmean(times, 1), strict=True)
    return [f"{index:.2f} / {time:.2f}" for index, time in cells]


def speeds(results: dict[str, np.ndarray], ours: int, peer: int) -> list[str]:
    each = {name: found[peer, 1] / found[ours, 1] for name, found in results.items()}
    slow = [f"{name} {each[name]:.2f}x" for name in sorted(each, key=each.get) if each[name] < 0.5]
    return [
        f"{stats.gmean(list(each.values())):.1f}x",
        f"{max(each.values()):.0f}x",
        ", ".join(slow),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=DEFAULT)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for size in 100, 50_000:  # compile in both precisions
        tb.Clustering().fit(np.random.default_rng(0).normal(size=(size, 2)).astype("f4"))
    found = {folder.name: scored(folder, options.methods) for folder in options.folders}
    rows = [[name, *means(results)] for name, results in found.items()]
    table("Mean ARI / geometric mean of the seconds", ["sets", *options.methods], rows)
    if set(pair := ("SVDPMixture", "BayesianGaussianMixture")) <= set(options.methods):
        places = [options.methods.index(name) for name in pair]
        rows = [[name, *speeds(results, *places)] for name, results in found.items()]
        table(" against ".join(pair), ["sets", "geometric mean", "best", "under 0.5x"], rows)
