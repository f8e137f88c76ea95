"""Labelled rows of the shapes that a mixture of Gaussians cuts into pieces. Noise has label -1."""

import numpy as np


def joined(rng, *parts, noise=0):
    x = np.vstack(parts)
    scattered = rng.uniform(1.2 * x.min(0), 1.2 * x.max(0), (noise, x.shape[1]))
    labels = np.repeat([*range(len(parts)), -1], [*map(len, parts), noise])
    order = rng.permutation(len(labels))
    return np.vstack([x, scattered])[order], labels[order]


def arc(rng, size, radius, width, turn=2 * np.pi):
    angle = rng.uniform(0, turn, size)
    return np.c_[np.cos(angle), np.sin(angle)] * (radius + width * rng.normal(size=(size, 1)))


def rings(rng, noise=0):
    return joined(rng, arc(rng, 500, 1, 0.06), arc(rng, 700, 3, 0.08), noise=noise)


def moons(rng):
    return joined(rng, arc(rng, 400, 1, 0.08, np.pi), [1, 0.5] - arc(rng, 400, 1, 0.08, np.pi))


def spirals(rng):
    def arm(phase):
        t = 8 * np.sqrt(rng.uniform(0.05, 1, 1000))
        return np.c_[t * np.cos(t + phase), t * np.sin(t + phase)] + rng.normal(0, 0.25, (1000, 2))

    return joined(rng, arm(0), arm(np.pi))


def skewed(rng, dim=3):
    return joined(
        rng, *(np.exp(rng.normal(0, 0.6, (500, dim))) + 9 * own for own in np.eye(dim)[:3])
    )


def embeddings(rng, classes=5, size=200, dim=384):
    """Classes that differ in direction, with rows of all lengths."""
    x, labels = joined(
        rng, *(rng.normal(size=(size, dim)) + 0.6 * rng.normal(size=dim) for _ in range(classes))
    )
    return (x * rng.lognormal(0, 0.3, (len(x), 1))).astype("f4"), labels
