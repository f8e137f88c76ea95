"""Scores folders of labelled sets: python -m benchmarks.suites FOLDER [FOLDER ...]

labelled.py describes the files. The peers get standardised columns, and ours the raw ones.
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
from sklearn.metrics import silhouette_score
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph

import torchbayes as tb
from benchmarks.harness import ari, table, timed
from benchmarks.labelled import read_folder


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


def kmeans_by_silhouette(z: np.ndarray) -> np.ndarray:
    fits = [KMeans(count, random_state=0).fit_predict(z) for count in range(2, 21)]
    return max(fits, key=lambda labels: silhouette_score(z, labels))


def leiden(z: np.ndarray) -> np.ndarray:
    """On the graph of 15 neighbours, at a resolution of 1. igraph is for benchmarks only."""
    import igraph

    edges = np.transpose(kneighbors_graph(z, 15).nonzero())
    graph = igraph.Graph(len(z), edges).simplify()
    return np.array(graph.community_leiden("modularity").membership)


def stepmix_by_bic(x: pd.DataFrame) -> np.ndarray:
    """Among 1 to 10 latent classes."""
    from stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    numbers = list(x.select_dtypes("number"))
    codes = {name: x[name].astype("category").cat.codes for name in x if name not in numbers}
    coded = x.assign(**{name: column.mask(column < 0) for name, column in codes.items()})
    blocks = {"continuous_nan": numbers, "categorical_nan": list(codes)}
    rows, descriptor = get_mixed_descriptor(coded, **{k: v for k, v in blocks.items() if v})
    options = dict(measurement=descriptor, random_state=0, verbose=0, progress_bar=0)
    fits = [StepMix(count, **options).fit(rows) for count in range(1, 11)]
    return min(fits, key=lambda fit: fit.bic(rows)).predict(rows)


METHODS: dict[str, Callable[[Any, np.ndarray, int], Any]] = {
    "Clustering": lambda x, z, k: tb.Clustering(seed=0).fit(x).predict(x),
    "SVDPMixture": lambda x, z, k: tb.SVDPMixture(seed=0).fit(x).predict(x),
    "k-means by silhouette": lambda x, z, k: kmeans_by_silhouette(z),
    "Leiden": lambda x, z, k: leiden(z),
    "HDBSCAN": lambda x, z, k: hdbscan(z),
    "BayesianGaussianMixture": lambda x, z, k: bayesian(z),
    "Clustering, given K": lambda x, z, k: tb.Clustering(n_clusters=k, seed=0).fit(x).predict(x),
    "Genie, given K": lambda x, z, k: Genie(n_clusters=k).fit_predict(z),
    "GaussianMixture, given K": lambda x, z, k: GaussianMixture(k, random_state=0).fit_predict(z),
}
DEFAULT = list(METHODS)
#: Pairs of ours and a peer whose speeds are compared, if both are run.
RIVALS = [
    ("Clustering", "k-means by silhouette"),
    ("Clustering", "StepMix by BIC"),
    ("Clustering", "EVoC"),
    ("SVDPMixture", "BayesianGaussianMixture"),
]
# These are for embeddings or for categories, and take the raw columns.
METHODS["EVoC"] = lambda x, z, k: evoc(x)
METHODS["StepMix by BIC"] = lambda x, z, k: stepmix_by_bic(x)
METHODS["k-means, given K"] = lambda x, z, k: KMeans(k, n_init=10, random_state=0).fit_predict(x)


def scored(folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    """For each set, each method's ARI and seconds."""
    results = {}
    for title, x, z, y in read_folder(folder):
        runs = [timed(METHODS[name], x, z, len(set(y[y >= 0]))) for name in names]
        results[title] = np.array([(ari(y[y >= 0], got[y >= 0]), time) for time, got in runs])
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
        f"{min(each.values()):.2f}x",
        ", ".join(slow),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=DEFAULT)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for size in 100, 50_000:  # compile in both precisions
        for kind in tb.Clustering, tb.SVDPMixture:
            kind().fit(np.random.default_rng(0).normal(size=(size, 2)).astype("f4"))
    found = {folder.name: scored(folder, options.methods) for folder in options.folders}
    rows = [[name, *means(results)] for name, results in found.items()]
    table("Mean ARI / geometric mean of the seconds", ["sets", *options.methods], rows)
    for pair in (pair for pair in RIVALS if set(pair) <= set(options.methods)):
        places = [options.methods.index(name) for name in pair]
        rows = [[name, *speeds(results, *places)] for name, results in found.items()]
        table(" against ".join(pair), ["sets", "geometric mean", "worst", "under 0.5x"], rows)
