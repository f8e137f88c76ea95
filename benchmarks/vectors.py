"""The time and memory that wide rows take, beside EVoC and UMAP with HDBSCAN. On the CPU."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from evoc import EVoC
from sklearn.cluster import HDBSCAN

import torchbayes as tb
from benchmarks.harness import ari, in_new_process, table, timed
from benchmarks.memory import PROGRAM


def vectors(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Fifty classes of unit vectors, which vary most in a few of their 384 directions."""
    rng, scales = np.random.default_rng(0), np.arange(1, 385, dtype="f4") ** -0.5
    centres, truth = rng.standard_normal((50, 384), "f4"), rng.integers(50, size=size)
    x = (rng.standard_normal((size, 384), "f4") + centres[truth]) * scales
    x = x @ np.linalg.qr(rng.standard_normal((384, 384), "f4"))[0]
    return x / np.linalg.norm(x, axis=1, keepdims=True), truth


def umap_hdbscan(x: np.ndarray) -> np.ndarray:
    from umap import UMAP

    return HDBSCAN(10).fit_predict(UMAP(n_components=5, metric="cosine").fit_transform(x))


def run(device: torch.device) -> None:
    methods = {
        "Clustering": lambda x: tb.Clustering(seed=0).fit(x).predict(x),
        "EVoC": lambda x: EVoC().fit_predict(x),
        "UMAP and HDBSCAN": umap_hdbscan,
    }
    rows = []
    for size in 5000, 100_000:
        (x, truth), cells = vectors(size), []
        for name, method in methods.items():
            if size == 5000 or "UMAP" not in name:
                seconds, labels = timed(method, x, repeats=1 + (size == 5000))
                cells.append(f"{seconds:.2f} / {ari(truth, labels):.2f}")
        rows.append([f"{size:,} x 384", *cells, ""][:4])
    table("Vectors: seconds / ARI", ["rows", *methods], rows)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "vectors.npy"
        np.save(path, vectors(1_000_000)[0])
        code = PROGRAM.format(path=path, mode='"r"', model="Clustering(seed=0)")
        seconds, figures = timed(in_new_process, code)
    table(
        "A million, memory-mapped", ["peak MB", "input MB", "clusters", "s"], [[*figures, seconds]]
    )
