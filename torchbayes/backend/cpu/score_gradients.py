"""The gradient of normal or Student-t scores, a tile of float64 rows at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.gradients import (
    Space,
    add_sums,
    load_tile,
    multiply,
    store_tile,
    whiten_tile,
)
from torchbayes.backend.cpu.runtime import helper, kernel
from torchbayes.backend.cpu.scores import least_log_share
from torchbayes.backend.cpu.simd import accumulate, if_less, store, wide

Array = np.ndarray


class Given(NamedTuple):
    """Rows (S, N, D), components (S, K), and the gradient ``upstream`` (S, K, N) of their scores.

    If the scores ``are_summed``, that is (S, 1, N) and belongs to the log ``densities`` (S, N).
    Both are padded to whole tiles. ``peaks`` are the scores at ``loc``. The sums for the
    components' own gradients are taken only if they ``are_learned``.
    """

    x: Array
    loc: Array
    whiten: Array
    peaks: Array
    df: Array
    densities: Array
    upstream: Array
    diagonal: bool
    are_students: bool
    are_summed: bool
    are_learned: bool


@helper
def _by_distance(
    given: Given, s: int, k: int, start: int, square: Array, by_scalars: Array
) -> Array:
    """Minus twice the gradient of each squared distance. Adds to those of the peak and the df."""
    df, dim = given.df[s, k], given.x.shape[2]
    fall, damping = square, simd.fill(square, 1)
    if given.are_students:
        growth = 1 + square / df
        fall, damping = simd.log(growth) * (df + dim), (1 + dim / df) / growth

    by_score = wide(given.upstream, (s, 0 if given.are_summed else k, start))
    if given.are_summed:
        cutoff = least_log_share(given.x.itemsize)
        log_responsibility = given.peaks[s, k] - fall * 0.5 - wide(given.densities, (s, start))
        log_responsibility = if_less(log_responsibility, 0, log_responsibility, 0)
        responsibility = simd.exp(simd.maximum(log_responsibility, 2 * cutoff))
        by_score = if_less(log_responsibility, cutoff, 0, by_score * responsibility)

    if given.are_learned:
        by_scalars[0] += simd.total(by_score)
        if given.are_students:
            by_scalars[1] += simd.total(by_score * (damping * square / df - fall / (df + dim))) / 2
    return by_score * damping


@kernel
def gradients(
    first: int, stride: int, given: Given, by_x: Array, by_scalars: Array, out: Array, space: Space
) -> None:
    """Write ``by_x``. Add to ``by_scalars`` (S, parts, K, 2), and to ``out`` as the pass does."""
    _, size, dim = given.x.shape
    members, parts, width, _ = by_scalars.shape
    span = space.tile.shape[1]
    part_rows = -(-size // (parts * span)) * span
    z = space.z[0]
    for task in range(first, members * parts, stride):
        s, part = task // parts, task % parts
        for start in range(part * part_rows, min((part + 1) * part_rows, size), span):
            count = min(span, size - start)
            load_tile(given.x[s], start, count, space)
            for k in range(width):
                loc, whiten = given.loc[s, k], given.whiten[s, k]
                square = whiten_tile(loc, whiten, given.diagonal, z, space)
                strength = _by_distance(given, s, k, start, square, by_scalars[s, part, k])
                multiply(whiten, z, space.product, given.diagonal, True, True)
                for j in range(dim):
                    accumulate(space.by_tile, (j, 0), 0 - strength * wide(space.product, (j, 0)))
                if given.are_learned:
                    store(space.worth, (0, 0), strength)
                    add_sums(
                        given.x[s], start, count, space.worth[0], loc, given.diagonal, space,
                        out[s, part, k],
                    )  # fmt: skip
            store_tile(by_x[s], start, count, space)
