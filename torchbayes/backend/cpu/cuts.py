"""Projection pursuit for one set of rows at a time, with its columns in the cache."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import aligned, helper, kernel
from torchbayes.backend.cpu.simd import fill, if_less, store, wide

Array = np.ndarray
SPAN = simd.WIDE_BYTES // 8
# Rows of the scratch array after the columns, counted from its end.
SHARE, VALUE, PRODUCT = range(-3, 0)


class Cuts(NamedTuple):
    """The four cuts through each set of rows."""

    directions: Array
    thresholds: Array
    gains: Array


def scratch(size: int, dim: int, starts: int, bins: int) -> list[Array]:
    """The working arrays of :func:`propose`."""
    table = aligned(dim + 3, -(-size // SPAN) * SPAN, np.float64)
    return [table, np.empty((starts + 2, dim)), np.empty(bins)]


@helper
def _project(table: Array, used: int, direction: Array) -> None:
    for m in range(0, used, SPAN):
        value = fill(wide(table, (0, 0)), 0)
        for j in range(len(direction)):
            value = value + wide(table, (j, m)) * direction[j]
        store(table, (len(table) + VALUE, m), value)


@helper
def _dot(table: Array, used: int, first: int, second: int) -> float:
    total = fill(wide(table, (0, 0)), 0)
    for m in range(0, used, SPAN):
        total = total + wide(table, (first, m)) * wide(table, (second, m))
    return simd.total(total)


@helper
def _weigh(table: Array, used: int, row: int, threshold: float) -> float:
    """Fill the products with the shares of the rows above a ``threshold``, and sum them.

    If that is NaN, they are the shares times the values in that ``row``.
    """
    total = fill(wide(table, (0, 0)), 0)
    for m in range(0, used, SPAN):
        share, value = wide(table, (len(table) + SHARE, m)), wide(table, (row, m))
        if threshold == threshold:
            product = if_less(fill(value, threshold), value, share, 0)
        else:
            product = share * value
        store(table, (len(table) + PRODUCT, m), product)
        total = total + product
    return simd.total(total)


@helper
def _scan(
    table: Array, used: int, row: int, floor: float, weight: float, reach: float, mass: Array
) -> tuple[float, float]:
    """The gain and threshold of the best two-normal fit to the values in that ``row``."""
    _weigh(table, used, row, np.nan)
    spread = max(math.sqrt(_dot(table, used, row, len(table) + PRODUCT)), 1e-15)
    bins, imagined = len(mass), 2 / max(weight, 1.0)
    width = 2 * reach / bins
    for b in range(bins):
        mass[b] = 0.0
    values, shares, inverse = table[row], table[SHARE], 1 / (spread * width)
    for m in range(used):
        mass[np.uint64(min(max(0.0, values[m] * inverse + bins / 2), bins - 1.0))] += shares[m]
    floor = floor / spread**2 + width**2 / 12
    whole = first = second = 0.0
    for b in range(bins):
        centre = (b - (bins - 1) / 2) * width
        whole, first = whole + mass[b], first + mass[b] * centre
        second += mass[b] * centre * centre
    best, place = -np.inf, 0
    below = moment = square = 0.0
    for b in range(bins):
        if mass[b] > 0:
            centre = (b - (bins - 1) / 2) * width
            below, moment = below + mass[b], moment + mass[b] * centre
            square += mass[b] * centre * centre
            if min(below, whole - below) >= 1e-6:
                fit = _fit(below, moment, square, imagined, floor)
                fit += _fit(whole - below, first - moment, second - square, imagined, floor)
                if fit > best:
                    best, place = fit, b
    together = _fit(whole, first, second, imagined, floor) + _fit(0.0, 0.0, 0.0, imagined, floor)
    return best - together, (place + 1 - bins / 2) * width * spread


@helper
def _fit(share: float, first: float, second: float, imagined: float, floor: float) -> float:
    share = max(share, 1e-9)
    variance = (max(second - first * first / share, 0.0) + imagined) / (share + imagined) + floor
    return share * math.log(share * share / variance) / 2


@kernel
def propose(
    first: int,
    stride: int,
    z: Array,
    weights: Array,
    rounding: Array,
    uniforms: Array,
    offered: Array,
    reach: float,
    cuts: Cuts,
    table: Array,
    tried: Array,
    mass: Array,
) -> None:
    """Write the fields of the cuts that ``cuts.proposed`` describes, into zeros.

    ``uniforms`` pick the rows that directions start from. Any ``offered`` (C, J, D) directions
    are scanned too, and then so is the principal axis.
    """
    directions, thresholds, gains = cuts
    (sets, size, dim), starts = z.shape, len(uniforms)
    value, product = dim + 3 + VALUE, dim + 3 + PRODUCT
    for c in range(first, sets, stride):
        weight = below = 0.0
        for m in range(size):
            weight += weights[c, m]
        used, farthest, far = 0, -1.0, 0
        for m in range(size):
            if weights[c, m] > 0:
                table[SHARE, used], square = weights[c, m] / weight, 0.0
                for j in range(dim):
                    table[j, used] = z[c, m, j]
                    square += table[j, used] ** 2
                if square > farthest:
                    farthest, far = square, m
                for n in range(starts):
                    if below < uniforms[n] * weight <= below + weights[c, m] or used == 0:
                        for j in range(dim):
                            tried[n, j] = z[c, m, j]
                used, below = used + 1, below + weights[c, m]
        for m in range(used, -(-used // SPAN) * SPAN):
            table[SHARE, m] = 0.0
        for j in range(dim):
            directions[c, 3, j] = z[c, far, j]
        thresholds[c, 3] = 0.75 * max(farthest, 0.0)

        for _ in range(4):
            _project(table, used, tried[0])
            _weigh(table, used, value, np.nan)
            square = 0.0
            for j in range(dim):
                tried[0, j] = _dot(table, used, j, product)
                square += tried[0, j] ** 2
            for j in range(dim):
                tried[0, j] = tried[starts, j] = tried[0, j] / max(math.sqrt(square), 1e-12)

        widest = gains[c, 0] = gains[c, 1] = -np.inf
        oblique = starts + (1 + offered.shape[1]) * (offered.shape[1] > 0)
        for n in range(oblique + dim):
            direction, middle, explained = tried[min(n, starts + 1)], 0.0, 0.0
            for j in range(dim if starts < n < oblique else 0):
                direction[j] = offered[c, n - starts - 1, j]
            for step in range((3 if n < starts else 1) * (n < oblique) - 1, -1, -1):
                _project(table, used, direction)
                if step:
                    above, square = _weigh(table, used, value, middle), 0.0
                    inner, outer = 1 / max(above, 1e-9), -1 / max(1 - above, 1e-9)
                    for j in range(dim):
                        moment = _dot(table, used, j, product)
                        direction[j], square = moment * (inner - outer), square + moment * moment
                    explained = square * (inner - outer)
                    middle = explained * (inner + outer) / 2
            if n < starts and explained > widest:
                widest, thresholds[c, 2] = explained, middle
                for j in range(dim):
                    directions[c, 2, j] = direction[j]
            kind, column = np.int64(n >= oblique), n - oblique
            floor = np.float64(rounding[c, column]) if kind else 0.0
            for j in range(0 if kind else dim):
                floor += direction[j] ** 2 * rounding[c, j]
            gain, cut = _scan(table, used, column if kind else value, floor, weight, reach, mass)
            if gain > gains[c, kind] or n == kind * oblique:
                gains[c, kind], thresholds[c, kind] = gain, cut
                for j in range(dim):
                    directions[c, kind, j] = 1.0 * (j == column) if kind else direction[j]
