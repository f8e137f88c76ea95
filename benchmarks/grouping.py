"""Clustering, with its resamples and the labelling of every row, against HDBSCAN."""

import fast_hdbscan
import torch
from sklearn.cluster import HDBSCAN

import torchbayes as tb
from benchmarks.harness import ari, table, timed
from benchmarks.samples import blobs


def run(device: torch.device) -> None:
    rows = []
    for dim in 2, 10:
        x, truth = blobs(100_000, dim, 10)
        ours, labels = timed(tb.Clustering(seed=0).fit_predict, x.to(device), repeats=2)
        row = [f"{len(x):,}, {dim}", ours, ari(truth, labels)]
        fast_hdbscan.HDBSCAN(min_cluster_size=1000, min_samples=10).fit(
            x[:2000].numpy()
        )  # it compiles first
        for kind in HDBSCAN, fast_hdbscan.HDBSCAN:
            seconds, labels = timed(
                kind(min_cluster_size=1000, min_samples=10).fit_predict, x.numpy()
            )
            row += [f"{seconds / ours:.1f}x", ari(truth, labels)]
        rows.append(row)
    header = ["N, D", "our s", "ARI", "against HDBSCAN", "its ARI", "fast_hdbscan", "its ARI"]
    table("Clustering against HDBSCAN", header, rows)
