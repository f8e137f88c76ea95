"""Data that tests and benchmarks share."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

#: Rows, features, clusters and covariance form at which single passes are timed.
PASS_CASES = {
    "500,000, 2, 10": (500_000, 2, 10, "full"),
    "200,000, 16, 20": (200_000, 16, 20, "full"),
    "50,000, 64, 20": (50_000, 64, 20, "full"),
    "100,000, 512, 50, diagonal": (100_000, 512, 50, "diag"),
}


def penguins() -> tuple[np.ndarray, np.ndarray]:
    """The 342 measured penguins, and their species."""
    frame = pd.read_csv(files("torchbayes") / "io" / "penguins.csv")
    x = frame.iloc[:, 2:6].dropna()
    return x.to_numpy(), pd.factorize(frame.species[x.index])[0]


def real() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Five labelled data sets in their raw units."""
    from sklearn import datasets
    from sklearn.decomposition import PCA

    digits, numbers = datasets.load_digits(return_X_y=True)
    return {
        "iris": datasets.load_iris(return_X_y=True),
        "wine": datasets.load_wine(return_X_y=True),
        "breast cancer": datasets.load_breast_cancer(return_X_y=True),
        "digits": (PCA(16, svd_solver="full").fit_transform(digits), numbers),
        "penguins": penguins(),
    }


def blobs(
    n: int, dim: int, k: int, seed: int = 0, spread: float = 6.0, diagonal: bool = False
) -> tuple[Tensor, np.ndarray]:
    """Float64 rows from k Gaussians of random shape, whose centres are ``spread`` apart or more."""
    rng = np.random.default_rng(seed)
    centres, width = [], spread * k ** (1 / dim) / dim**0.5
    while len(centres) < k:
        centre = rng.normal(size=dim) * width
        if all(np.linalg.norm(centre - other) >= spread for other in centres):
            centres.append(centre)
    labels = rng.integers(k, size=n)
    x = rng.normal(size=(n, dim))
    for j, centre in enumerate(centres):
        shape = np.diag(rng.uniform(0.6, 1.3, dim))
        if not diagonal:
            shape = shape @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        x[labels == j] = x[labels == j] @ shape + centre
    return torch.from_numpy(x), labels


def gaussians(sizes: Any, means: Any, covariances: Any, seed: int = 0) -> tuple[Tensor, np.ndarray]:
    rng = np.random.default_rng(seed)
    parts = [
        rng.multivariate_normal(m, c, n) for n, m, c in zip(sizes, means, covariances, strict=True)
    ]
    return torch.from_numpy(np.concatenate(parts)), np.repeat(np.arange(len(sizes)), sizes)
