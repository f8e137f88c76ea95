"""The novelty of a few rows under many normals, each of whose factors is read once."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu.runtime import kernel
from torchbayes.backend.cpu.simd import fill, narrow, total

Array = np.ndarray


@kernel
def novelty(
    x: Array, loc: Array, strips: Array, curve: Array, shape: float, gaps: Array, result: Array
) -> None:
    """Of rows (S, N, D), under a ``curve`` (S, 3, Q) and a tail of this ``shape``.

    ``strips`` (S, P, lanes) hold the lower triangle of each factor, as many of its rows at a time
    as there are lanes, and from the last row up. Each strip is laid out column by column.
    """
    sets, size, dim = x.shape
    lanes, last = strips.shape[2], curve.shape[2] - 1
    for s in range(sets):
        for n in range(size):
            for j in range(dim):
                gaps[j] = x[s, n, j] - loc[s, j]
            squares = fill(narrow(strips, (s, 0, 0)), 0)
            place = 0
            for end in range(dim, 0, -lanes):
                even = odd = fill(squares, 0)
                for j in range(0, end - 1, 2):
                    even = even + narrow(strips, (s, place + j, 0)) * gaps[j]
                    odd = odd + narrow(strips, (s, place + j + 1, 0)) * gaps[j + 1]
                if end % 2:
                    even = even + narrow(strips, (s, place + end - 1, 0)) * gaps[end - 1]
                squares = squares + (even + odd) * (even + odd)
                place += end
            score = total(squares)
            piece = 0
            for quantile in range(1, last + 1):
                piece += score > curve[s, 0, quantile]
            rise = max(score - curve[s, 0, piece], 0.0) * curve[s, 2, piece]
            rise = math.log1p(shape * rise) / shape if piece == last else rise
            result[s, n] = curve[s, 1, piece] + rise
