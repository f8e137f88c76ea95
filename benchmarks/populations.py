"""Single populations, in which any cluster is a false one."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd


def single_populations(sizes: Sequence[int], seed: int) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(seed)
    for size in sizes:
        yield from _of_size(rng, size).items()


def _of_size(rng: np.random.Generator, size: int) -> dict[str, Any]:
    def one_factor(dim: int) -> np.ndarray:
        return (rng.normal(size=(size, 1)) + rng.normal(size=(size, dim))) / np.sqrt(2)

    dim = int(rng.integers(2, 12))
    coins = {
        name: rng.choice(["a", "b", "c"][:levels], size) for name, levels in [("p", 2), ("q", 3)]
    }
    return {
        "Gaussian": rng.normal(size=(size, dim)),
        "correlated": rng.normal(size=(size, 3)) @ rng.normal(size=(3, 10)) + 0.3 * one_factor(10),
        "wide": one_factor(int(rng.integers(50, 300))),
        "skewed": np.exp(one_factor(dim)),
        "heavy-tailed": one_factor(dim) / np.sqrt(rng.chisquare(3, (size, 1)) / 3),
        "uniform": rng.random((size, dim)),
        "with noise categories": pd.DataFrame(one_factor(dim)).add_prefix("x").assign(**coins),
        "one-trait survey": np.digitize(one_factor(10), [-1.3, -0.5, 0.5, 1.3]) + 1.0,
    }
