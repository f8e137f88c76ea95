"""Counts how often the stated doubt comes true: python -m benchmarks.doubt FOLDER [FOLDER ...]"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr
from sklearn.metrics import roc_auc_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.neighbors import NearestNeighbors

import torchbayes as tb
from benchmarks.harness import ari, table
from benchmarks.labelled import LabelledSet, read_folder, take
from benchmarks.populations import single_populations


def shares_that_stay(x: Any, labels: np.ndarray, refits: int) -> np.ndarray:
    """For each row, the share of whole fits on 80% of the rows that keep it with its cluster."""
    rng, stays = np.random.default_rng(1), []
    own = np.unique(labels, return_inverse=True)[1]
    for _ in range(refits):
        rows = rng.permutation(len(labels))[: int(0.8 * len(labels))]
        found = tb.Clustering(resamples=0).fit(take(x, rows)).predict(x).numpy()
        shared = contingency_matrix(own, found)
        jaccard = shared / (shared.sum(0) + shared.sum(1, keepdims=True) - shared)
        stays.append(np.unique(found)[jaccard.argmax(1)][own] == found)
    return np.mean(stays, 0)


def of_clusters(data: LabelledSet, refits: int) -> dict[str, float]:
    model = tb.Clustering(seed=0).fit(data.x)
    labels, confidence = model.predict(data.x).numpy(), model.confidence(data.x).numpy()
    stays = shares_that_stay(data.x, labels, refits)
    return {
        "ari": ari(data.y[data.y >= 0], labels[data.y >= 0]),
        "stability": float(model.stability @ model.weights),
        "clear": model.verdict == "clear",
        "gap": abs(confidence.mean() - stays.mean()),
        "sure": (confidence > 0.95).sum(),
        "sure and stay": stays[confidence > 0.95].sum(),
    }


def of_outliers(data: LabelledSet) -> list[float]:
    """The share of held-out p-values under 0.05; and AUROCs for a class left out, ours and
    k-NN's.
    """
    is_fitted = np.random.default_rng(0).random(len(data.y)) < 0.5
    is_new = data.y == np.argsort(np.bincount(data.y[data.y >= 0]))[-2]
    fitted = np.flatnonzero(is_fitted & ~is_new)
    model = tb.Clustering(resamples=0).fit(take(data.x, fitted))
    p_values, is_new = model.outlier_p_value(data.x).numpy()[~is_fitted], is_new[~is_fitted]
    z = (data.z - data.z[fitted].mean(0)) / np.maximum(data.z[fitted].std(0), 0.1)
    distances = NearestNeighbors(n_neighbors=10).fit(z[fitted]).kneighbors(z[~is_fitted])[0].mean(1)
    rate = (p_values[~is_new] < 0.05).mean()
    return [rate, roc_auc_score(is_new, -p_values), roc_auc_score(is_new, distances)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--refits", type=int, default=5)
    options = parser.parse_args()
    sets = [data for folder in options.folders for data in read_folder(folder)]
    found = [of_clusters(data, options.refits) for data in sets]
    each = {name: np.array([one[name] for one in found]) for name in found[0]}
    outliers = np.array([of_outliers(data) for data in sets if len(data.y) >= 1000])
    singles = single_populations((60, 100, 150, 250, 400, 700, 1000, 2000, 5000) * 2, 7)
    verdicts = np.array([tb.Clustering(seed=0).fit(x).verdict for _, x in singles])
    rows = [
        ["mean gap between confidence and the share that stay", each["gap"].mean()],
        ["rows above 0.95 that stay", each["sure and stay"].sum() / each["sure"].sum()],
        ["rank correlation of stability and ARI", spearmanr(each["stability"], each["ari"])[0]],
        ["sets with ARI above 0.8", int((each["ari"] > 0.8).sum())],
        ["of those, called clear", each["clear"][each["ari"] > 0.8].mean()],
        [f"of {len(verdicts)} single populations, called clear", (verdicts == "clear").mean()],
        ["and called weak", (verdicts == "weak").mean()],
        [
            "p-values under 0.05: least, mean, most",
            np.r_[np.sort(outliers[:, 0])[0], outliers[:, 0].mean(), outliers[:, 0].max()].round(3),
        ],
        ["AUROC for a class left out: ours, k-NN", outliers[:, 1:].mean(0).round(3)],
    ]
    table(f"Doubt on {len(sets)} sets", ["measure", "value"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
