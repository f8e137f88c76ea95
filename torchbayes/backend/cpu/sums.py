"""Weighted sums of rows about their components' centres, in lanes or from a queue."""

from __future__ import annotations

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import helper
from torchbayes.backend.cpu.simd import accumulate, fill, narrow, store, wide
from torchbayes.families.gaussian.statistics import SLACK

Array = np.ndarray


def padded_features(dim: int) -> int:
    """Whole vectors, on any processor and in either precision."""
    return -(-dim // 16) * 16


def blank(shape: tuple[int, int, int], padded: int, is_diagonal: bool) -> Array:
    """Room for the count, the first and the second moments of components (S, parts, K)."""
    return np.zeros((*shape, 3 if is_diagonal else 2 + padded, padded))


@helper
def add_dense(
    tile: Array,
    responsibility: Array,
    n: int,
    centre: Array,
    origin: Array,
    deviations: Array,
    sums: Array,
) -> None:
    dim = len(tile)
    term = n * (dim + 1) * (dim + 2) // 2
    accumulate(sums, (term, 0), responsibility)
    for i in range(dim):
        deviation = wide(tile, (i, 0)) - (centre[i] - origin[i])
        weighted = responsibility * deviation
        store(deviations, (i, 0), deviation)
        accumulate(sums, (term + 1, 0), weighted)
        for j in range(i):
            accumulate(sums, (term + 2 + j, 0), weighted * wide(deviations, (j, 0)))
        accumulate(sums, (term + 2 + i, 0), weighted * deviation)
        term += i + 2


@helper
def drain_dense(sums: Array, n: int, dim: int, diagonal: bool, out: Array) -> None:
    term = n * (dim + 1) * (dim + 2) // 2
    out[0, 0] += simd.total(wide(sums, (term, 0)))
    for i in range(dim):
        out[1, i] += simd.total(wide(sums, (term + 1, 0)))
        for j in range(i if diagonal else 0, i + 1):
            out[2 if diagonal else 2 + i, j] += simd.total(wide(sums, (term + 2 + j, 0)))
        term += i + 2
    for row in range(term + 1 - (dim + 1) * (dim + 2) // 2, term + 1):
        store(sums, (row, 0), fill(wide(sums, (row, 0)), 0))


@helper
def drain_queue(
    x: Array,
    rows: Array,
    responsibilities: Array,
    count: int,
    centre: Array,
    diagonal: bool,
    plain: Array,
    weighted: Array,
    out: Array,
) -> None:
    dim = x.shape[1]
    step = simd.NARROW_BYTES // x.itemsize
    mass = 0.0
    for m in range(count):
        row = rows[m]
        mass += responsibilities[m]
        if row * dim + plain.shape[1] <= x.size:  # reading past a row's end stays inside x
            for j in range(0, dim, step):
                store(plain, (m, j), narrow(x, (row, j)) - narrow(centre, (j,)))
        else:
            for j in range(dim):
                plain[m, j] = x[row, j] - centre[j]
    out[0, 0] += mass
    for j in range(0, dim, step):
        a = b = fill(narrow(plain, (0, 0)), 0)
        for m in range(count):
            column = narrow(plain, (m, j))
            part = column * responsibilities[m]
            a, b = a + part, b + part * column
            if not diagonal:
                store(weighted, (m, j), part)
        accumulate(out, (1, j), a)
        if diagonal:
            accumulate(out, (2, j), b)
    if not diagonal:
        for i in range(0, dim, 4):
            for j in range(0, i + 4, step):
                a = b = c = d = fill(narrow(plain, (0, 0)), 0)
                for m in range(count):
                    column = narrow(plain, (m, j))
                    a = a + column * weighted[m, i]
                    b = b + column * weighted[m, i + 1]
                    c = c + column * weighted[m, i + 2]
                    d = d + column * weighted[m, i + 3]
                accumulate(out, (2 + i, j), a)
                accumulate(out, (3 + i, j), b)
                accumulate(out, (4 + i, j), c)
                accumulate(out, (5 + i, j), d)


@helper
def recentre(out: Array, centre: Array, dim: int, diagonal: bool, single: bool) -> None:
    """Turn sums about ``centre``, taken in ``single`` precision or not, into mean and scatter."""
    if out[0, 0] > 0:
        for i in range(dim):
            shift = out[1, i] / out[0, 0]
            if diagonal:
                out[2, i] = max(out[2, i] - out[1, i] * shift, 0.0)
            if not diagonal:
                for j in range(i + 1):
                    out[2 + i, j] -= out[1, j] * shift
                    out[2 + j, i] = out[2 + i, j]
            if single and not diagonal:
                out[2 + i, i] += SLACK * out[1, i] * shift
        for i in range(dim):
            out[1, i] = centre[i] + out[1, i] / out[0, 0]
