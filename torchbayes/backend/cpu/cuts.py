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
# The places of the four cuts.
OBLIQUE, COLUMN, TWO_MEANS, FARTHEST = range(4)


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
        share = wide(table, (len(table) + SHARE, m))
        value = wide(table, (row, m))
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
    bins = len(mass)
    imagined = 2 / max(weight, 1.0)
    width = 2 * reach / bins
    for b in range(bins):
        mass[b] = 0.0
    values = table[row]
    shares = table[SHARE]
    inverse = 1 / (spread * width)
    for m in range(used):
        mass[np.uint64(min(max(0.0, values[m] * inverse + bins / 2), bins - 1.0))] += shares[m]
    floor = floor / spread**2 + width**2 / 12
    whole = first = second = 0.0
    for b in range(bins):
        centre = (b - (bins - 1) / 2) * width
        whole = whole + mass[b]
        first = first + mass[b] * centre
        second += mass[b] * centre * centre
    best, place = -np.inf, 0
    below = moment = square = 0.0
    for b in range(bins):
        if mass[b] > 0:
            centre = (b - (bins - 1) / 2) * width
            below = below + mass[b]
            moment = moment + mass[b] * centre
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


@helper
def _load(
    z: Array, weights: Array, uniforms: Array, table: Array, tried: Array
) -> tuple[int, float, int, float]:
    """Copy the rows that count into the table, and those that ``uniforms`` pick into ``tried``.

    It gives their number and weight, and the farthest row with its squared length.
    """
    size, dim = z.shape
    weight = below = 0.0
    for m in range(size):
        weight += weights[m]
    used, far, farthest = 0, 0, -1.0
    for m in range(size):
        if weights[m] > 0:
            table[SHARE, used] = weights[m] / weight
            square = 0.0
            for j in range(dim):
                table[j, used] = z[m, j]
                square += table[j, used] ** 2
            if square > farthest:
                farthest, far = square, m
            for n in range(len(uniforms)):
                if below < uniforms[n] * weight <= below + weights[m] or used == 0:
                    for j in range(dim):
                        tried[n, j] = z[m, j]
            used += 1
            below += weights[m]
    for m in range(used, -(-used // SPAN) * SPAN):
        table[SHARE, m] = 0.0
    return used, weight, far, farthest


@helper
def _turn_to_principal_axis(table: Array, used: int, direction: Array, copy: Array) -> None:
    """Four steps of power iteration."""
    for _ in range(4):
        _project(table, used, direction)
        _weigh(table, used, len(table) + VALUE, np.nan)
        square = 0.0
        for j in range(len(direction)):
            direction[j] = _dot(table, used, j, len(table) + PRODUCT)
            square += direction[j] ** 2
        for j in range(len(direction)):
            direction[j] = copy[j] = direction[j] / max(math.sqrt(square), 1e-12)


@helper
def _two_means(table: Array, used: int, direction: Array) -> tuple[float, float]:
    """Move the direction by two steps of two-means. Give its threshold and its scatter."""
    middle = explained = 0.0
    for _ in range(2):
        _project(table, used, direction)
        above = _weigh(table, used, len(table) + VALUE, middle)
        inner = 1 / max(above, 1e-9)
        outer = -1 / max(1 - above, 1e-9)
        square = 0.0
        for j in range(len(direction)):
            moment = _dot(table, used, j, len(table) + PRODUCT)
            direction[j] = moment * (inner - outer)
            square += moment * moment
        explained = square * (inner - outer)
        middle = explained * (inner + outer) / 2
    return middle, explained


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
    """Write the fields of the cuts that ``backend.cuts.propose`` describes, into zeros.

    ``uniforms`` pick the rows that directions start from. Any ``offered`` (C, J, D) directions
    are scanned too, and then so is the principal axis.
    """
    directions, thresholds, gains = cuts
    sets, _, dim = z.shape
    starts = len(uniforms)
    value = len(table) + VALUE
    # The directions that come from rows are followed by the principal axis and the offered ones.
    n_oblique = starts + 1 + offered.shape[1] if offered.shape[1] else starts
    for c in range(first, sets, stride):
        used, weight, far, farthest = _load(z[c], weights[c], uniforms, table, tried)
        for j in range(dim):
            directions[c, FARTHEST, j] = z[c, far, j]
        thresholds[c, FARTHEST] = 0.75 * max(farthest, 0.0)
        _turn_to_principal_axis(table, used, tried[0], tried[starts])

        widest = gains[c, OBLIQUE] = gains[c, COLUMN] = -np.inf
        for n in range(n_oblique):
            direction = tried[min(n, starts + 1)]
            if n < starts:
                middle, explained = _two_means(table, used, direction)
                if explained > widest:
                    widest = explained
                    thresholds[c, TWO_MEANS] = middle
                    for j in range(dim):
                        directions[c, TWO_MEANS, j] = direction[j]
            floor = 0.0
            for j in range(dim):
                if n > starts:
                    direction[j] = offered[c, n - starts - 1, j]
                floor += direction[j] ** 2 * rounding[c, j]
            _project(table, used, direction)
            gain, cut = _scan(table, used, value, floor, weight, reach, mass)
            if gain > gains[c, OBLIQUE] or n == 0:
                gains[c, OBLIQUE] = gain
                thresholds[c, OBLIQUE] = cut
                for j in range(dim):
                    directions[c, OBLIQUE, j] = direction[j]

        best_column = 0
        for j in range(dim):
            gain, cut = _scan(table, used, j, np.float64(rounding[c, j]), weight, reach, mass)
            if gain > gains[c, COLUMN] or j == 0:
                gains[c, COLUMN] = gain
                thresholds[c, COLUMN] = cut
                best_column = j
        directions[c, COLUMN, best_column] = 1.0
