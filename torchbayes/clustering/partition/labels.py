"""Partitions as arrays of labels (n,), and how two of them compare."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

Array = np.ndarray


def compact(labels: Array) -> Array:
    """The same partition, numbered from 0 without gaps."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def count(labels: Array) -> int:
    """The number of clusters of compact labels."""
    return int(labels.max()) + 1


def one_hot(labels: Array) -> Array:
    """Float32 (K, n)."""
    indicators = np.zeros((count(labels), len(labels)), np.float32)
    indicators[labels, np.arange(len(labels))] = 1
    return indicators


def centres(values: Array, labels: Array) -> Array:
    """The mean (K, F) of the ``values`` (n, F) in each cluster."""
    members = one_hot(labels)
    return members @ values / members.sum(1, keepdims=True)


def contingency(first: Array, second: Array, weights: Array | None = None) -> Array:
    """(K1, K2): the rows that each cluster of the ``first`` shares with each of the ``second``."""
    shape = count(first), count(second)
    cells = np.bincount(first * shape[1] + second, weights, shape[0] * shape[1])
    return cells.reshape(shape).astype(float)


def majority(parts: Array, labels: Array) -> Array:
    """The commonest of the ``labels`` in each of the ``parts``."""
    return contingency(parts, labels).argmax(1)


def intersect(first: Array, second: Array) -> Array:
    """The partition in which two rows are together only if they are so in both."""
    return compact(first * count(second) + second)


def agreements(firsts: Sequence[Array], seconds: Sequence[Array]) -> Array:
    """The adjusted Rand index of each of the ``firsts`` with each of the ``seconds``."""
    stacked = np.stack(seconds)
    widths = stacked.max(1) + 1
    starts = np.cumsum(widths) - widths
    columns, size = stacked + starts[:, None], stacked.shape[1]
    second_pairs = np.add.reduceat(_pairs(np.bincount(columns.ravel())), starts)
    indices = np.empty((len(firsts), len(seconds)))
    for row, labels in zip(indices, firsts, strict=True):
        height = count(labels)
        cells = np.bincount((columns * height + labels).ravel(), minlength=widths.sum() * height)
        shared_pairs = np.add.reduceat(_pairs(cells), starts * height)
        first_pairs = _pairs(np.bincount(labels)).sum()
        by_chance = first_pairs * second_pairs / max(size * (size - 1), 1)
        most = (first_pairs + second_pairs) / 2 - by_chance
        row[:] = np.where(most > 0, (shared_pairs - by_chance) / np.maximum(most, 1e-9), 1)
    return indices


def distinct(partitions: Sequence[Array]) -> list[Array]:
    """The first of each run of partitions that are the same but for their numbering."""
    kept: list[Array] = []
    for labels in partitions:
        if not any(_is_same(labels, other) for other in kept):
            kept.append(labels)
    return kept


def _is_same(first: Array, second: Array) -> bool:
    if first.max() != second.max():
        return False
    renumbering = np.empty(count(first), np.int64)
    renumbering[first] = second
    return bool((renumbering[first] == second).all())


def _pairs(sizes: Array) -> Array:
    return sizes * (sizes - 1.0)
