"""Partitions as arrays of labels (n,), and how two of them compare."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

Array = np.ndarray


def compact(labels: Array) -> Array:
    """The same partition, numbered from 0 without gaps."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def count(labels: Array) -> int:
    """The number of clusters of compact labels."""
    return int(labels.max()) + 1


def entropy(labels: Array, sizes: Array) -> float:
    """In nats, of compact labels that each stand for so many rows."""
    shares = np.bincount(labels, sizes) / sizes.sum()
    return float(-shares @ np.log(shares))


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


def number_together(stack: Array) -> tuple[Array, Array]:
    """Partitions (C, n) with a number of its own for every cluster, and each one's first (C,)."""
    counts = stack.max(1) + 1
    firsts = np.cumsum(counts) - counts
    return stack + firsts[:, None], firsts


def atoms(stack: Array) -> tuple[Array, Array]:
    """The groups (n,) of rows that none of the partitions (C, n) parts, and a row of each."""
    _, examples, groups = np.unique(_keys(len(stack)) @ stack, True, True)
    return groups, examples


def agreements(
    firsts: Sequence[Array] | Array, seconds: Sequence[Array] | Array, sizes: Array | None = None
) -> Array:
    """The adjusted Rand index of each of the ``firsts`` with each of the ``seconds``.

    Each entry may stand for several rows, as ``sizes`` (n,) says.
    """
    rows, _ = number_together(np.asarray(firsts))
    columns, _ = number_together(np.asarray(seconds))
    sizes = np.ones(rows.shape[1]) if sizes is None else sizes.astype(float)
    shape = count(rows[-1]), count(columns[-1])
    cells = (rows * shape[1])[:, None] + columns
    weights = np.broadcast_to(sizes, cells.shape).ravel()
    table = np.bincount(cells.ravel(), weights, shape[0] * shape[1])

    # A cell of m rows holds m (m - 1) ordered pairs, and each of its rows counts m - 1 of them.
    shared = (table[cells] - 1) @ sizes
    first_pairs = (np.bincount(rows.ravel(), np.tile(sizes, len(rows)))[rows] - 1) @ sizes
    second_pairs = (np.bincount(columns.ravel(), np.tile(sizes, len(columns)))[columns] - 1) @ sizes
    by_chance = np.outer(first_pairs, second_pairs) / max(sizes.sum() * (sizes.sum() - 1), 1)
    most = np.add.outer(first_pairs, second_pairs) / 2 - by_chance
    return np.where(most > 0, (shared - by_chance) / np.maximum(most, 1e-9), 1)


def distinct(stack: Array) -> Array:
    """The first of those partitions (C, n) that are the same but for their numbering."""
    return stack[first_of_each(stack)]


def first_of_each(stack: Array) -> Array:
    """The places of those."""
    if len(stack) < 2:
        return np.arange(len(stack))
    clusters, _ = number_together(stack)
    # Each cluster is named after its first row, which no numbering changes.
    names = np.empty(count(clusters[-1]), np.int64)
    names[clusters[:, ::-1]] = np.arange(stack.shape[1])[::-1]
    signatures = names[clusters] @ _keys(stack.shape[1])
    return np.sort(np.unique(signatures, return_index=True)[1])


@functools.lru_cache(maxsize=64)
def _keys(size: int) -> Array:
    """Random 64-bit factors. Two different lists all but never have the same sum under them."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, size) | 1
