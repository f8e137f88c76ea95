"""What grouping adds to a fit, how both grow with the rows, and HDBSCAN beside them."""

import numpy as np
import torch
from sklearn.cluster import HDBSCAN

import torchbayes as tb
from benchmarks.harness import ari, table, timed
from benchmarks.samples import blobs


def run(device: torch.device) -> None:
    tb.Clustering().fit(blobs(50_000, 2, 3)[0].float().to(device))
    rows = []
    for size, dim in (2000, 2), (2000, 10), (100_000, 2), (100_000, 10), (1_000_000, 10):
        x, truth = blobs(size, dim, 10)
        x = x.float().to(device)
        fit, mixture = timed(tb.SVDPMixture(seed=0).fit, x, repeats=1 + (size < 10_000))
        grouping, model = timed(tb.Clustering(mixture=mixture).fit, x)
        labelling, labels = timed(model.predict, x)
        cells = [f"{size:,}, {dim}", fit, grouping, f"{grouping / fit:.0%}", ari(truth, labels)]
        if size == 100_000:
            peer, found = timed(HDBSCAN(size // 100, min_samples=10).fit_predict, np.array(x.cpu()))
            cells += [peer, ari(truth, found), f"{peer / (fit + grouping + labelling):.0f}x"]
        rows.append(cells + [""] * (8 - len(cells)))
    header = ["N, D", "mixture s", "grouping s", "adds", "ARI", "HDBSCAN s", "its ARI", "speed"]
    table("Grouping", header, rows)
