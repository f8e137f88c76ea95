"""Known labels, noise columns and lasting numbers: python -m benchmarks.steering FOLDER ..."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import kmeans_plusplus
from sklearn.metrics import pairwise_distances_argmin
from sklearn.metrics.cluster import contingency_matrix

import torchbayes as tb
from benchmarks.harness import ari, table
from benchmarks.labelled import LabelledSet, read_folder, take


def labels_of(x: Any, **arguments: Any) -> np.ndarray:
    return tb.Clustering(resamples=0).fit_predict(x, **arguments).numpy()


def seeded_kmeans(z: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Constrained k-means (Basu, Banerjee and Mooney, 2002), which is told K."""
    centres = kmeans_plusplus(z[labels < 0], count, random_state=0)[0]
    found = labels
    for _ in range(30):
        for cluster in np.unique(found[found >= 0]):
            centres[cluster] = z[found == cluster].mean(0)
        found = np.where(labels >= 0, labels, pairwise_distances_argmin(z, centres))
    return found


def with_labels(data: LabelledSet, unguided: np.ndarray, seed: int) -> list[float]:
    """A fifth of the rows are labelled in half of the classes."""
    rng, y = np.random.default_rng(seed), data.y
    count = y.max() + 1
    is_known = np.isin(y, rng.permutation(count)[: count // 2])
    labels = np.where(is_known & (rng.random(len(y)) < 0.2), y, -1)
    is_tested = is_known & (labels < 0)
    ours = labels_of(data.x, labels=labels)
    is_embedding = isinstance(data.x, np.ndarray) and data.x.shape[1] > 100
    peer = seeded_kmeans(data.x if is_embedding else data.z, labels, count)
    scores = [(found == y)[is_tested].mean() for found in (ours, peer)]
    scores += [ari(y, found) for found in (ours, peer)]
    if count - count // 2 < 2:
        return [*scores, np.nan, np.nan]
    return scores + [ari(y[~is_known], found[~is_known]) for found in (ours, unguided)]


def over_draws(data: LabelledSet, draws: int) -> list[float]:
    """Which classes are labelled moves one set's figures by tenths, so they are drawn anew."""
    unguided = labels_of(data.x)
    return np.mean([with_labels(data, unguided, seed) for seed in range(draws)], 0).tolist()


def with_noise_columns(data: LabelledSet) -> list[float]:
    """The ARI as it is, and with as many columns again of numbers or of categories."""
    frame, rng = pd.DataFrame(data.x).add_prefix("real"), np.random.default_rng(0)
    if frame.shape[1] > 100:
        return [np.nan] * 3
    noises = rng.normal(size=frame.shape), rng.choice(list("abc"), frame.shape)
    tables = [frame, *(frame.join(pd.DataFrame(noise).add_prefix("noise")) for noise in noises)]
    return [ari(data.y, labels_of(one)) for one in tables]


def kept_numbers(data: LabelledSet) -> float:
    """Fit two halves in turn. Of the rows on which they agree, the share that keep their number."""
    first, second = np.array_split(np.random.default_rng(0).permutation(len(data.y)), 2)
    before = tb.Clustering(resamples=0).fit(take(data.x, first))
    after = tb.Clustering(resamples=0).fit(take(data.x, second), previous=before)
    old, new = before.predict(data.x).numpy(), after.predict(data.x).numpy()
    shared = contingency_matrix(old, new)
    agree = (shared == shared.max(0)) & (shared == shared.max(1, keepdims=True))
    is_same = np.unique(old)[:, None] == np.unique(new)
    return shared[agree & is_same].sum() / shared[agree].sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--draws", type=int, default=8)
    options, rows = parser.parse_args(), []
    for folder in options.folders:
        each = [
            [*over_draws(data, options.draws), *with_noise_columns(data), kept_numbers(data)]
            for data in read_folder(folder)
        ]
        rows.append([folder.name, *np.nanmean(each, 0).tolist()])
    header = ["sets", "accuracy", "k-means'", "ARI", "k-means'", "new classes", "without labels"]
    table("Steering", [*header, "ARI", "noise numbers", "noise categories", "numbers kept"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
