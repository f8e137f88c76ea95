"""Labelled rows that are hard as real ones are: overlap, skew, unequal sizes, nested topics."""

import numpy as np
import pandas as pd


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def classes(rng, size, count):
    """Labels whose smallest class is a third of the largest."""
    shares = np.geomspace(1, 1 / 3, count)
    return rng.choice(count, size, p=shares / shares.sum())


def measurements(rng):
    """Five overlapping classes in correlated, skewed columns, each with a unit of its own."""
    truth = classes(rng, 1200, 5)
    latent = 5 * np.eye(6)[truth] + rng.normal(size=(1200, 6))
    x = latent @ (np.eye(6, 12) + np.eye(6, 12, 6) + 0.2 * rng.normal(size=(6, 12)))
    x += 0.5 * rng.normal(size=x.shape)
    x[:, ::2] = np.exp(0.3 * x[:, ::2])
    return x * 10.0 ** rng.integers(-2, 4, 12), truth


def topics(rng):
    """Twenty topics in five themes, with rows at varied distances from their topic."""
    truth = classes(rng, 2000, 20)
    themes = unit(rng.normal(size=(5, 128))).repeat(4, 0)
    centres = 0.6 * themes + unit(rng.normal(size=(20, 128)))
    noise = rng.uniform(1.2, 3.2, (2000, 1)) * unit(rng.normal(size=(2000, 128)))
    return unit(centres[truth] + noise).astype("f4"), truth


def answers(rng):
    """Six latent classes in noisy categories and two numbers, with missing cells."""
    truth = classes(rng, 900, 6)
    favourites = rng.integers(0, 4, (6, 14))[truth]
    cells = np.where(rng.random((900, 14)) < 0.65, favourites, rng.integers(0, 4, (900, 14)))
    frame = pd.DataFrame(np.array(list("abcd"))[cells]).add_prefix("q")
    frame["age"] = 40 + 4 * truth + rng.normal(0, 8, 900)
    frame["spend"] = rng.lognormal(3 + 0.3 * (truth % 3), 0.6)
    return frame.mask(rng.random(frame.shape) < 0.03), truth


def touching_blobs(rng):
    truth = classes(rng, 1500, 12)
    centres = 4.5 * np.c_[np.arange(12) % 4, np.arange(12) // 4]
    return centres[truth] + rng.normal(size=(1500, 2)), truth
