"""From labels to clusters: their order, their statistics and their marginal likelihood."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu.runtime import DF, FULL, KAPPA, MEAN, SCALE, helper, kernel

Array = np.ndarray


class Clusters(NamedTuple):
    """Each cluster's statistics (S, K), and each member's log likelihood (S,)."""

    counts: Array
    means: Array
    scatters: Array
    evidence: Array


@helper
def evidence_of(
    count: float, mean: Array, scatter: Array, full: bool, prior: Array, scale: Array, work: Array
) -> float:
    """The terms of a cluster's log marginal likelihood that change with its rows."""
    value = 0.0
    for i in range(len(mean)):
        kappa = prior[KAPPA, i] + count
        df = prior[DF, i] + count
        pull = (mean[i] - prior[MEAN, i]) * prior[KAPPA, i] * count / kappa
        row = i if full else 0
        for j in range(0 if full else i, i + 1):  # a row of the posterior scale's Cholesky factor
            cell = scatter[row, j] + pull * (mean[j] - prior[MEAN, j])
            cell += scale[i, j] if full else prior[SCALE, i]
            if full:
                for m in range(j):
                    cell -= work[i, m] * work[j, m]
            work[row, j] = math.sqrt(cell) if i == j else cell / work[j, j]
        value += math.lgamma((df - row) / 2) - df * math.log(work[row, i])
        value -= (math.log(kappa) + count * math.log(math.pi)) / 2
    return value


@kernel
def tally(
    first: int,
    stride: int,
    x: Array,
    owners: Array,
    kind: int,
    vectors: Array,
    scales: Array,
    labels: Array,
    clusters: Clusters,
    book: Array,
    work: Array,
) -> None:
    """Renumber ``labels`` (S, N) from the largest cluster, and fill the zeroed results.

    ``scatters`` is (S, K, D, D) or (S, K, 1, D). The last of the K slots must stay empty.
    """
    counts, means, scatters, evidence = clusters
    _, size, dim = x.shape
    width = counts.shape[1]
    full = kind == FULL
    sizes, places = book[0], book[1]
    for s in range(first, len(labels), stride):
        rows = x[owners[s]]
        chain_labels = labels[s]
        count = counts[s]
        mean = means[s]
        scatter = scatters[s]
        for k in range(width):
            sizes[k] = places[k] = 0
        for row in range(size):
            sizes[chain_labels[row]] += chain_labels[row] >= 0
        for k in range(width):
            for other in range(width):
                places[k] += sizes[other] + (other < k) > sizes[k]
            count[places[k]] = sizes[k]
        for row in range(size):
            if chain_labels[row] >= 0:
                chain_labels[row] = k = places[chain_labels[row]]
                for i in range(dim):
                    mean[k, i] += rows[row, i]
        for k in range(width):
            if count[k]:
                for i in range(dim):
                    mean[k, i] /= count[k]
        for row in range(size):
            k = chain_labels[row]
            if k >= 0:
                for i in range(dim):
                    gap = rows[row, i] - mean[k, i]
                    for j in range(0 if full else i, dim if full else i + 1):
                        scatter[k, i if full else 0, j] += gap * (rows[row, j] - mean[k, j])
        value, blank = 0.0, 0.0
        for k in range(width - 1, -1, -1):
            if k == width - 1 or count[k]:
                own_part = evidence_of(
                    count[k], mean[k], scatter[k], full, vectors[s], scales[s], work
                )
                if count[k]:
                    value += own_part - blank
                else:
                    blank = own_part
        evidence[s] = value
