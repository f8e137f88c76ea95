"""Latent classes beside StepMix choosing their number by BIC, and sparse documents."""

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from stepmix.stepmix import StepMix

import torchbayes as tb
from benchmarks.harness import ari, table, timed


def answers(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Twenty questions with four answers each, from five classes."""
    rng = np.random.default_rng(0)
    below, truth = rng.dirichlet([0.7] * 4, (5, 20)).cumsum(-1), rng.integers(5, size=size)
    return (rng.random((size, 20, 1)) > below[truth, :, :3]).sum(-1), truth


def documents(size: int, words: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A hundred words each, on one of ten topics."""
    rng = np.random.default_rng(0)
    topics, truth = rng.dirichlet([0.05] * words, 10), np.arange(size) * 10 // size
    columns = np.concatenate([rng.choice(words, 10 * size, p=topic) for topic in topics])
    cells = np.ones(len(columns)), (np.arange(size).repeat(100), columns)
    order = rng.permutation(size)
    return scipy.sparse.csr_array(cells, shape=(size, words))[order], truth[order]


def stepmix(codes: np.ndarray) -> np.ndarray:
    options = dict(measurement="categorical", random_state=0, verbose=0, progress_bar=0)
    fits = [StepMix(n_components=count, **options).fit(codes) for count in range(1, 11)]
    return min(fits, key=lambda fit: fit.bic(codes)).predict(codes)


def ours(x: object) -> torch.Tensor:
    return tb.Clustering(seed=0).fit(x).predict(x)


def run(device: torch.device) -> None:
    rows = []
    for size in 5000, 100_000, 1_000_000:
        codes, truth = answers(size)
        frame = pd.DataFrame(codes).astype("category")
        seconds, labels = timed(ours, frame, repeats=1 + (size == 5000))
        rows.append([f"{size:,} x 20 answers", seconds, ari(truth, labels), "", "", ""])
        if size == 5000:
            peer, found = timed(stepmix, codes)
            rows[-1][3:] = peer, ari(truth, found), f"{peer / seconds:.0f}x"
    x, truth = documents(20_000, 10_000)
    seconds, labels = timed(ours, x)
    rows.append(["20,000 x 10,000 words", seconds, ari(truth, labels), "", "", ""])
    table("Categories, on the CPU", ["rows", "our s", "ARI", "StepMix s", "its ARI", "speed"], rows)
