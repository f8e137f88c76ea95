"""The backward pass of soft assignments, a tile of rows at a time, with a row in each lane.

``ops/differentiable.py`` defines what is computed, and its names are used here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import aligned, helper, kernel
from torchbayes.backend.cpu.scores import least_log_share
from torchbayes.backend.cpu.simd import accumulate, fill, if_less, narrow, store, wide
from torchbayes.backend.cpu.sums import drain_queue

Array = np.ndarray


class Given(NamedTuple):
    """The pass's inputs and the loss's terms. Matrices are (S, K, D, D) or (S, K, 1, D).

    ``weights``, ``labels`` (S, N) and ``by_responsibilities`` (S, K, N) are padded to whole tiles.
    """

    x: Array
    weights: Array
    loc: Array
    whiten: Array
    logits: Array
    mean: Array
    constant: Array
    linear: Array
    quadratic: Array
    entropy: Array
    by_responsibilities: Array
    has_by_responsibilities: bool
    labels: Array
    has_labels: bool
    diagonal: bool


class Space(NamedTuple):
    """One thread's working arrays. All but the last four have a lane for each row of a tile."""

    tile: Array
    by_tile: Array
    deviations: Array
    product: Array
    z: Array
    logs: Array
    responsibilities: Array
    worth: Array
    slopes: Array
    queue_rows: Array
    queue_weights: Array
    plain: Array
    weighted: Array


def scratch(width: int, dim: int, padded: int, dtype: np.dtype) -> tuple[Space]:
    span = simd.WIDE_BYTES // dtype.itemsize
    space = Space(
        tile=aligned(dim, span, dtype),
        by_tile=aligned(dim, span, dtype),
        deviations=aligned(dim, span, dtype),
        product=aligned(dim, span, dtype),
        z=aligned(width * dim, span, dtype).reshape(width, dim, span),
        logs=aligned(width, span, dtype),
        responsibilities=aligned(width, span, dtype),
        worth=aligned(width, span, dtype),
        slopes=aligned(width * dim, span, dtype).reshape(width, dim, span),
        queue_rows=np.zeros(span, np.int64),
        queue_weights=np.zeros(span, dtype),
        plain=aligned(span, padded, dtype),
        weighted=aligned(span, padded, dtype),
    )
    return (space,)


@helper
def multiply(
    matrix: Array, vectors: Array, out: Array, diagonal: bool, lower: bool, transposed: bool
) -> None:
    """out = matrix vectors, or matrix' vectors. A ``lower`` one's zeros are skipped."""
    dim = len(vectors)
    for i in range(dim):
        if diagonal:
            store(out, (i, 0), wide(vectors, (i, 0)) * matrix[0, i])
            continue
        total = fill(wide(vectors, (0, 0)), 0)
        if transposed:
            for j in range(i if lower else 0, dim):
                total = total + wide(vectors, (j, 0)) * matrix[j, i]
        else:
            for j in range(i + 1 if lower else dim):
                total = total + wide(vectors, (j, 0)) * matrix[i, j]
        store(out, (i, 0), total)


@helper
def subtract(tile: Array, point: Array, out: Array) -> None:
    for j in range(len(tile)):
        store(out, (j, 0), wide(tile, (j, 0)) - point[j])


@helper
def load_tile(rows: Array, start: int, count: int, space: Space) -> None:
    """Take ``count`` rows into the tile, with no gradient yet. The last fills any spare lanes."""
    dim, span = space.tile.shape
    for j in range(dim):
        for lane in range(span):
            space.tile[j, lane] = rows[start + min(lane, count - 1), j]
        store(space.by_tile, (j, 0), fill(wide(space.tile, (j, 0)), 0))


@helper
def store_tile(by_rows: Array, start: int, count: int, space: Space) -> None:
    for lane in range(count):
        for j in range(len(space.by_tile)):
            by_rows[start + lane, j] = space.by_tile[j, lane]


@helper
def add_sums(
    rows: Array,
    start: int,
    count: int,
    weights: Array,
    centre: Array,
    diagonal: bool,
    space: Space,
    out: Array,
) -> None:
    """Add to ``out`` the moments about ``centre`` of the tile's rows, under a weight a lane."""
    queued = 0
    for lane in range(count):
        space.queue_rows[queued] = start + lane
        space.queue_weights[queued] = weights[lane]
        queued += weights[lane] != 0
    if queued:
        drain_queue(
            rows, space.queue_rows, space.queue_weights, queued, centre, diagonal, space.plain,
            space.weighted, out,
        )  # fmt: skip


@helper
def whiten_tile(loc: Array, whiten: Array, diagonal: bool, z: Array, space: Space) -> Array:
    """Write the tile's whitened deviations into ``z``, and return their squared lengths."""
    subtract(space.tile, loc, space.deviations)
    multiply(whiten, space.deviations, z, diagonal, True, False)
    square = fill(wide(z, (0, 0)), 0)
    for j in range(len(z)):
        square = square + wide(z, (j, 0)) * wide(z, (j, 0))
    return square


@helper
def share_out(given: Given, s: int, space: Space) -> None:
    """Each component's whitened deviations ``z``, its ``responsibilities`` and their ``logs``."""
    width = len(space.z)
    cutoff = least_log_share(space.tile.itemsize)
    top = fill(wide(space.tile, (0, 0)), -np.inf)
    for k in range(width):
        square = whiten_tile(given.loc[s, k], given.whiten[s, k], given.diagonal, space.z[k], space)
        score = given.logits[s, k] - square * 0.5
        store(space.logs, (k, 0), score)
        top = simd.maximum(top, score)
    mass = fill(top, 0)
    for k in range(width):
        log = simd.maximum(wide(space.logs, (k, 0)) - top, 2 * cutoff)
        responsibility = if_less(log, cutoff, 0, simd.exp(log))
        store(space.logs, (k, 0), log)
        store(space.responsibilities, (k, 0), responsibility)
        mass = mass + responsibility
    for k in range(width):
        store(space.logs, (k, 0), wide(space.logs, (k, 0)) - simd.log(mass))
        store(space.responsibilities, (k, 0), wide(space.responsibilities, (k, 0)) / mass)


@helper
def give_out(given: Given, s: int, start: int, space: Space) -> None:
    """The same where each row goes to its label, and has no scores."""
    labels = wide(given.labels, (s, start))
    for k in range(len(space.responsibilities)):
        store(space.responsibilities, (k, 0), if_less((labels - k) * (labels - k), 0.5, 1, 0))
        store(space.logs, (k, 0), fill(labels, 0))


@helper
def value_rows(given: Given, s: int, k: int, space: Space) -> None:
    """What each row is ``worth`` to component ``k``, and the ``slopes`` of that in the row."""
    subtract(space.tile, given.mean[s, k], space.deviations)
    multiply(given.quadratic[s, k], space.deviations, space.product, given.diagonal, False, False)
    worth = given.constant[s, k] - wide(space.logs, (k, 0)) * given.entropy[s]
    for j in range(len(space.tile)):
        curved = wide(space.product, (j, 0))
        slope = curved + given.linear[s, k, j]
        worth = worth + slope * wide(space.deviations, (j, 0))
        store(space.slopes, (k, j, 0), slope + curved)
    store(space.worth, (k, 0), worth)


@kernel
def gradients(
    first: int, stride: int, given: Given, by_x: Array, by_weights: Array, out: Array, space: Space
) -> None:
    """Write ``by_x`` and ``by_weights``, and add to ``out`` (S, parts, K, 2 + rows, padded D)."""
    _, size, dim = given.x.shape
    members, parts, width, _, _ = out.shape
    span = space.tile.shape[1]
    part_rows = -(-size // (parts * span)) * span
    for task in range(first, members * parts, stride):
        s, part = task // parts, task % parts
        rows = given.x[s]
        for start in range(part * part_rows, min((part + 1) * part_rows, size), span):
            count = min(span, size - start)
            load_tile(rows, start, count, space)
            if given.has_labels:
                give_out(given, s, start, space)
            else:
                share_out(given, s, space)

            # 1. Each share's gradient, which takes the place of its worth, and their mean.
            weight = wide(given.weights, (s, start))
            mean_worth = mean_gradient = fill(weight, 0)
            for k in range(width):
                responsibility = wide(space.responsibilities, (k, 0))
                if simd.positive_bits(responsibility):
                    value_rows(given, s, k, space)
                    worth = if_less(
                        fill(responsibility, 0), responsibility, wide(space.worth, (k, 0)), 0
                    )
                    gradient = weight * worth
                    if given.has_by_responsibilities:
                        gradient = gradient + wide(given.by_responsibilities, (s, k, start))
                    store(space.worth, (k, 0), gradient)
                    mean_worth = mean_worth + responsibility * worth
                    mean_gradient = mean_gradient + responsibility * gradient
            store(by_weights, (s, start), mean_worth)

            # 2. Each score's gradient, and what it passes to the rows and to the component.
            for k in range(width):
                responsibility = wide(space.responsibilities, (k, 0))
                if not simd.positive_bits(responsibility):
                    continue
                by_score = responsibility * (wide(space.worth, (k, 0)) - mean_gradient)
                multiply(given.whiten[s, k], space.z[k], space.product, given.diagonal, True, True)
                for j in range(dim):
                    directly = responsibility * weight * wide(space.slopes, (k, j, 0))
                    pull = by_score * wide(space.product, (j, 0))
                    accumulate(space.by_tile, (j, 0), directly - pull)
                store(space.worth, (k, 0), by_score)
                add_sums(
                    rows, start, count, space.worth[k], given.loc[s, k], given.diagonal, space,
                    out[s, part, k],
                )  # fmt: skip
            store_tile(by_x[s], start, count, space)


@kernel
def component_gradients(
    first: int, stride: int, whiten: Array, sums: Array, by_loc: Array, by_whiten: Array, row: Array
) -> None:
    """For full covariances, from ``sums`` (S, K, 2 + padded D, padded D), which are changed."""
    members, width, dim, _ = whiten.shape
    for s in range(first, members, stride):
        for k in range(width):
            own, moment, second = whiten[s, k], sums[s, k, 1], sums[s, k, 2:]
            for i in range(dim):  # only the lower triangle was summed
                for j in range(i):
                    second[j, i] = second[i, j]
            for i in range(dim):
                whitened = 0.0
                for j in range(i + 1):
                    whitened += own[i, j] * moment[j]
                for j in range(0, i + 1, simd.NARROW_BYTES // 8):
                    total = fill(narrow(row, (j,)), 0)
                    for m in range(i + 1):
                        total = total - narrow(second, (m, j)) * own[i, m]
                    store(row, (j,), total)
                for j in range(dim):
                    by_loc[s, k, j] += own[i, j] * whitened
                    by_whiten[s, k, i, j] = row[j] if j <= i else 0.0
