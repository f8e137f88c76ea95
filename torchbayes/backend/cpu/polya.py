"""The sweeps that are given the clusters' parameters: algorithms 1 and 8 of Neal (2000)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu.runtime import helper, kernel, uniform

Array = np.ndarray


class Atoms(NamedTuple):
    """Normal densities (S, K + N)."""

    loc: Array
    whiten: Array
    offset: Array
    diagonal: bool


@helper
def pick(scores: Array, used: int, chance: float) -> int:
    top, total = -np.inf, 0.0
    for k in range(used):
        top = max(top, scores[k])
    for k in range(used):
        if scores[k] > top - 40:
            total += math.exp(scores[k] - top)
        scores[k] = total
    chosen = 0
    while chosen < used - 1 and scores[chosen] < chance * total:
        chosen += 1
    return chosen


@helper
def _first_empty(counts: Array) -> int:
    slot = 0
    while slot < len(counts) and counts[slot] > 0:
        slot += 1
    return slot


@kernel
def polya(
    first: int,
    stride: int,
    x: Array,
    parameters: Atoms,
    fresh: Array,
    keys: Array,
    log_new_weights: Array,
    logs: Array,
    labels: Array,
    book: Array,
    scores: Array,
) -> None:
    """Atoms (S, K + N) are the K clusters' parameters, then one offer for each row.

    ``fresh`` (S, N) is the row's log prior predictive, and ``logs[n]`` is log(n - discount).
    ``log_new_weights`` (S, K + N + 1) is the log weight of a new cluster beside so many others.
    """
    loc, whiten, offset, diagonal = parameters
    _, size, dim = x.shape
    atoms = loc.shape[1]
    counts = book[0]
    atom = book[1]
    for s in range(first, len(labels), stride):
        rows, chain_labels, used = x[s], labels[s], 0
        for k in range(atoms):
            counts[k], atom[k] = 0, k
        for row in range(size):
            if chain_labels[row] >= 0:
                counts[chain_labels[row]] += 1
                used = max(used, chain_labels[row] + 1)
        for row in range(size):
            if chain_labels[row] < 0:
                continue
            counts[chain_labels[row]] -= 1
            empty, clusters = _first_empty(counts), 0
            for k in range(max(used, empty + 1)):
                a = atom[k]
                square = 0.0
                clusters = clusters + (counts[k] > 0)
                if counts[k]:
                    for i in range(dim):
                        z = 0.0
                        for j in range(i if diagonal else 0, i + 1):
                            z += whiten[s, a, 0 if diagonal else i, j] * (
                                rows[row, j] - loc[s, a, j]
                            )
                        square += z * z
                scores[k] = logs[counts[k]] + offset[s, a] - square / 2 if counts[k] else -np.inf
            scores[empty] = fresh[s, row] + log_new_weights[s, clusters]
            new = pick(scores, max(used, empty + 1), uniform(keys[s] + row))
            if new == empty:
                atom[new] = atoms - size + row
            chain_labels[row] = new
            used = max(used, new + 1)
            counts[new] += 1


@kernel
def auxiliary(
    table: Array,
    alpha: Array,
    keys: Array,
    counts: Array,
    offers: Array,
    labels: Array,
    scores: Array,
) -> bool:
    """Algorithm 8: change ``labels`` (S, N), which index the atoms of ``table`` (S, N, atoms).

    ``offers`` (S, m) are the auxiliary atoms. It returns whether the spare ones lasted.
    """
    _, size, atoms = table.shape
    many = offers.shape[1]
    for s in range(len(labels)):
        chain_labels, count, offer = labels[s], counts[s], offers[s]
        unused = offer[-1] + 1
        for row in range(size):
            if unused >= atoms:
                return False
            if chain_labels[row] < 0:
                continue
            count[chain_labels[row]] -= 1
            if count[chain_labels[row]] == 0:
                offer[np.int64(uniform(keys[s] + 2 * row) * many)] = chain_labels[row]
            for k in range(unused):
                scores[k] = table[s, row, k] + math.log(count[k]) if count[k] else -np.inf
            for j in range(many):
                scores[offer[j]] = table[s, row, offer[j]] + math.log(alpha[s] / many)
            chain_labels[row] = new = pick(scores, unused, uniform(keys[s] + 2 * row + 1))
            count[new] += 1
            for j in range(many):
                if offer[j] == new:
                    offer[j], unused = unused, unused + 1
    return True
