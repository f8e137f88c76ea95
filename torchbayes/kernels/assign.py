"""One fused pass: score rows against elliptical components, share them out, and add statistics.

A tile of rows is transposed so that each vector lane holds one row. With few features the
statistics are summed in lanes too. Otherwise each component queues the rows it has a share
of, which are few, and multiplies them out when the queue fills.
"""

from __future__ import annotations

import numpy as np

from torchbayes.kernels import simd
from torchbayes.kernels.runtime import aligned, helper, kernel, uniform
from torchbayes.kernels.simd import accumulate, fill, if_less, narrow, store, wide

Array = np.ndarray
DENSE_FEATURES = 4
QUEUE = 64
#: Tiles summed in the rows' precision before the sums move to float64.
DRAIN_TILES = 32
# Rows of the per-tile scratch array.
WEIGHT, UNIFORM, LABEL, TOP = range(4)
#: Sums for each Student-t component: its share, and that times three terms of ``tails.Sums``.
TAIL_SUMS = 4


def scratch(width: int, dim: int, padded: int, dtype: np.dtype, student: bool) -> list[Array]:
    """The working arrays of :func:`assign`."""
    span = simd.WIDE_BYTES // dtype.itemsize
    sums = width * (dim + 1) * (dim + 2) // 2 * (dim <= DENSE_FEATURES)
    arrays = []
    for heights, columns, kind in (
        ((dim, 4, width + 3, width, sums, 2 * width * student), span, dtype),
        ((QUEUE + span, QUEUE + span, width, width + 1), padded, dtype),
        ((width,), QUEUE + span, dtype),
        ((width,), QUEUE + span, np.int64),
        ((3,), width, np.int64),
    ):
        block = aligned(sum(heights), columns, kind)
        for height in heights:
            arrays.append(block[:height])
            block = block[height:]
    return arrays


@helper
def _score_full(tile: Array, whiten: Array, bias: Array, dim: int) -> Array:
    square = fill(wide(tile, (0, 0)), 0)
    blocked = dim - dim % 4
    for i in range(0, blocked, 4):
        a, b = fill(square, bias[i]), fill(square, bias[i + 1])
        c, d = fill(square, bias[i + 2]), fill(square, bias[i + 3])
        for j in range(i + 4):
            column = wide(tile, (j, 0))
            a, b = a + column * whiten[i, j], b + column * whiten[i + 1, j]
            c, d = c + column * whiten[i + 2, j], d + column * whiten[i + 3, j]
        square = square + a * a + b * b + c * c + d * d
    for i in range(blocked, dim):
        a = fill(square, bias[i])
        for j in range(i + 1):
            a = a + wide(tile, (j, 0)) * whiten[i, j]
        square = square + a * a
    return square


@helper
def _score_diagonal(
    tile: Array, whiten: Array, bias: Array, live: Array, used: int, offset: Array, scores: Array
) -> None:
    """Four components at a time, so that a long tile is read a quarter as often."""
    last = used - 1
    for n in range(0, used, 4):
        k0, k1 = live[n], live[min(n + 1, last)]
        k2, k3 = live[min(n + 2, last)], live[min(n + 3, last)]
        a = b = c = d = fill(wide(tile, (0, 0)), 0)
        for j in range(len(tile)):
            column = wide(tile, (j, 0))
            z = column * whiten[k0, 0, j] + bias[k0, j]
            a = a + z * z
            z = column * whiten[k1, 0, j] + bias[k1, j]
            b = b + z * z
            z = column * whiten[k2, 0, j] + bias[k2, j]
            c = c + z * z
            z = column * whiten[k3, 0, j] + bias[k3, j]
            d = d + z * z
        store(scores, (n, 0), offset[k0] - a * 0.5)
        store(scores, (n + 1, 0), offset[k1] - b * 0.5)
        store(scores, (n + 2, 0), offset[k2] - c * 0.5)
        store(scores, (n + 3, 0), offset[k3] - d * 0.5)


@helper
def _share(
    scores: Array, shares: Array, used: int, lanes: Array, hard: bool, student: bool, sums: Array
) -> None:
    """Turn scores into weighted shares. ``sums`` gains the entropy, or a t's log-likelihood."""
    cutoff = -17.0 if scores.itemsize == 4 else -37.0
    weight, top = wide(lanes, (WEIGHT, 0)), wide(scores, (0, 0))
    for n in range(1, used):
        top = simd.maximum(top, wide(scores, (n, 0)))
    store(lanes, (TOP, 0), top)
    mass = mean_score = fill(top, 0)
    for n in range(used):
        score = simd.maximum(wide(scores, (n, 0)) - top, 2 * cutoff)
        share = if_less(score, cutoff, 0, simd.exp(score))
        mass, mean_score = mass + share, mean_score + share * score
        store(shares, (n, 0), share)
    if hard:
        target, below = wide(lanes, (UNIFORM, 0)) * mass, fill(top, 0)
        label = below
        for n in range(used - 1):
            below = below + wide(shares, (n, 0))
            label = if_less(below, target, n + 1, label)
        kept = wide(lanes, (LABEL, 0))
        label = if_less(kept, 0, label, kept)
        store(lanes, (LABEL, 0), label)
        for n in range(used):
            gap = (label - n) * (label - n)
            store(shares, (n, 0), if_less(gap, 0.5, weight, 0))
            mean_score = if_less(gap, 0.5, wide(scores, (n, 0)) - top, mean_score)
    else:
        scale = 1 / mass
        mean_score, scale = mean_score * scale, weight * scale
        for n in range(used):
            store(shares, (n, 0), wide(shares, (n, 0)) * scale)
    value = simd.log(mass) + top if student else simd.log(mass) - mean_score
    accumulate(sums, (0, 0), if_less(fill(top, 0), weight, weight * value, 0))


@helper
def _fatten(scores: Array, n: int, offset: float, df: float, dim: int, kept: Array) -> None:
    """Turn normal scores into a Student-t's, and keep r = distance / df and log(1 + r)."""
    ratio = (offset - wide(scores, (n, 0))) * (2 / df)
    whole = 1 + ratio
    log = simd.log(whole) + (ratio - (whole - 1)) / whole
    store(kept, (2 * n, 0), ratio)
    store(kept, (2 * n + 1, 0), log)
    store(scores, (n, 0), offset - log * ((df + dim) / 2))


@helper
def _reweigh(shares: Array, n: int, df: float, dim: int, kept: Array, sums: Array, k: int) -> None:
    """Add to component k's tail sums, and multiply its shares by the expected precisions."""
    share, ratio = wide(shares, (n, 0)), wide(kept, (2 * n, 0))
    rest, row = 1 / (1 + ratio), 1 + TAIL_SUMS * k
    slope = share * ratio * rest
    accumulate(sums, (row, 0), share)
    accumulate(sums, (row + 1, 0), share * wide(kept, (2 * n + 1, 0)))
    accumulate(sums, (row + 2, 0), slope)
    accumulate(sums, (row + 3, 0), slope * rest)
    store(shares, (n, 0), share * rest * (1 + dim / df))


@helper
def _add_dense(
    tile: Array, shares: Array, n: int, centre: Array, origin: Array, sums: Array
) -> None:
    dim, share = len(tile), wide(shares, (n, 0))
    term = n * (dim + 1) * (dim + 2) // 2
    accumulate(sums, (term, 0), share)
    for i in range(dim):
        weighted = share * (wide(tile, (i, 0)) - (centre[i] - origin[i]))
        accumulate(sums, (term + 1, 0), weighted)
        for j in range(i + 1):
            product = weighted * (wide(tile, (j, 0)) - (centre[j] - origin[j]))
            accumulate(sums, (term + 2 + j, 0), product)
        term += i + 2


@helper
def _drain_dense(sums: Array, n: int, dim: int, diagonal: bool, out: Array) -> None:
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
def _drain_queue(
    x: Array,
    rows: Array,
    shares: Array,
    count: int,
    centre: Array,
    diagonal: bool,
    plain: Array,
    weighted: Array,
    out: Array,
) -> None:
    dim, step = x.shape[1], simd.NARROW_BYTES // x.itemsize
    mass = 0.0
    for m in range(count):
        row = rows[m]
        mass += shares[m]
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
            part = column * shares[m]
            a, b = a + part, b + part * column
            if not diagonal:
                store(weighted, (m, j), part)
        accumulate(out, (1, j), a)
        if diagonal:
            accumulate(out, (2, j), b)
    for i in range(0, 0 if diagonal else dim, 4):
        for j in range(0, i + 4, step):
            a = b = c = d = fill(narrow(plain, (0, 0)), 0)
            for m in range(count):
                column = narrow(plain, (m, j))
                a, b = a + column * weighted[m, i], b + column * weighted[m, i + 1]
                c, d = c + column * weighted[m, i + 2], d + column * weighted[m, i + 3]
            accumulate(out, (2 + i, j), a)
            accumulate(out, (3 + i, j), b)
            accumulate(out, (4 + i, j), c)
            accumulate(out, (5 + i, j), d)


@kernel
def assign(
    first: int,
    stride: int,
    x: Array,
    owners: Array,
    weights: Array,
    weight_owners: Array,
    loc: Array,
    whiten: Array,
    offset: Array,
    df: Array,
    origins: Array,
    diagonal: bool,
    keys: Array,
    labels: Array,
    keep: bool,
    best: Array,
    out: Array,
    totals: Array,
    tile: Array,
    lanes: Array,
    scores: Array,
    shares: Array,
    sums: Array,
    kept: Array,
    plain: Array,
    weighted: Array,
    centre: Array,
    bias: Array,
    queue_shares: Array,
    queue_rows: Array,
    book: Array,
) -> None:
    """Write counts, means and scatters into ``out`` (S, parts, K, 2 + rows, padded D).

    ``whiten`` is (S, K, D, D) or (S, K, 1, D), and ``origins`` names each member's component
    to centre rows on. Empty ``weights`` mean 1; empty ``keys`` ask for soft shares. With ``keep``,
    rows whose entry in ``labels`` (S, N) is not negative keep it instead of drawing one. ``best``
    (S, N), unless empty, receives each row's highest score. With ``df`` (S, K) the components are
    Student-t. ``totals`` (S, parts, 1 + tail sums, lanes) is added to, lane by lane.
    """
    (_, size, dim), (members, parts, width, _, _) = x.shape, out.shape
    span, hard, student, dense = tile.shape[1], len(keys) > 0, len(df) > 0, len(sums) > 0
    live, queued, place, origin = book[0], book[1], book[2], bias[width]
    part_rows = -(-size // (parts * span)) * span

    for task in range(first, members * parts, stride):
        s, part = task // parts, task % parts
        rows, factors, result, total = x[owners[s]], whiten[s], out[s, part], totals[s, part]
        for j in range(dim):
            origin[j] = loc[s, origins[s], j]
        used = 0
        for k in range(width):
            if offset[s, k] > -np.inf:
                live[used], place[k] = k, used
                used += 1
                for i in range(dim):
                    centre[k, i], shift = loc[s, k, i], 0.0
                    for j in range(i if diagonal else 0, i + 1):
                        shift += factors[k, 0 if diagonal else i, j] * (origin[j] - loc[s, k, j])
                    bias[k, i] = shift
        begin, end = part * part_rows, min((part + 1) * part_rows, size)
        for start in range(begin, end if used else begin, span):
            count, final = min(span, end - start), start + span >= end
            store(lanes, (WEIGHT, 0), fill(wide(lanes, (WEIGHT, 0)), 1))
            for lane in range(count if len(weights) else 0):
                lanes[WEIGHT, lane] = weights[weight_owners[s], start + lane]
            for lane in range(count, span):
                lanes[WEIGHT, lane] = 0
            busy = simd.positive_bits(wide(lanes, (WEIGHT, 0))) != 0
            if busy:
                block = rows[start : start + count]
                for j in range(dim):
                    middle = origin[j]
                    for lane in range(count):
                        tile[j, lane] = block[lane, j] - middle
                    for lane in range(count, span):
                        tile[j, lane] = 0
                if diagonal:
                    _score_diagonal(tile, factors, bias, live, used, offset[s], scores)
                else:
                    for n in range(used):
                        square = _score_full(tile, factors[live[n]], bias[live[n]], dim)
                        store(scores, (n, 0), offset[s, live[n]] - square * 0.5)
                for n in range(used if student else 0):
                    _fatten(scores, n, offset[s, live[n]], df[s, live[n]], dim, kept)
                if hard:
                    key = keys[s] + start
                    for lane in range(span):
                        lanes[UNIFORM, lane] = uniform(key + lane)
                    store(lanes, (LABEL, 0), fill(wide(lanes, (LABEL, 0)), -1))
                    for lane in range(count if keep else 0):
                        if labels[s, start + lane] >= 0:
                            lanes[LABEL, lane] = place[labels[s, start + lane]]
                _share(scores, shares, used, lanes, hard, student, total)
                for n in range(used if student else 0):
                    _reweigh(shares, n, df[s, live[n]], dim, kept, total, live[n])
            for lane in range(count if len(best) else 0):
                best[s, start + lane] = lanes[TOP, lane]
            for lane in range(count if hard else 0):
                chosen = live[np.int64(lanes[LABEL, lane])] if lanes[WEIGHT, lane] > 0 else -1
                labels[s, start + lane] = chosen
            for n in range(used):
                k = live[n]
                bits = simd.positive_bits(wide(shares, (n, 0))) if busy else 0
                if dense:
                    if bits:
                        _add_dense(tile, shares, n, centre[k], origin, sums)
                    if final or (start // span) % DRAIN_TILES == DRAIN_TILES - 1:
                        _drain_dense(sums, n, dim, diagonal, result[k])
                    continue
                length = queued[n]
                while bits:
                    lane = simd.lowest_bit(bits)
                    queue_rows[n, length], queue_shares[n, length] = start + lane, shares[n, lane]
                    bits &= bits - 1
                    length += 1
                if length >= QUEUE or (final and length):
                    _drain_queue(
                        rows, queue_rows[n], queue_shares[n], length, centre[k], diagonal,
                        plain, weighted, result[k],
                    )  # fmt: skip
                    length = 0
                queued[n] = length
        for k in range(width):
            _recentre(result[k], centre[k], dim, diagonal)


@helper
def _recentre(out: Array, centre: Array, dim: int, diagonal: bool) -> None:
    """Turn sums about ``centre`` into the mean and the whole scatter about the mean."""
    if out[0, 0] > 0:
        for i in range(dim):
            shift = out[1, i] / out[0, 0]
            if diagonal:
                out[2, i] = max(out[2, i] - out[1, i] * shift, 0.0)
            for j in range(0 if diagonal else i + 1):
                out[2 + i, j] -= out[1, j] * shift
                out[2 + j, i] = out[2 + i, j]
        for i in range(dim):
            out[1, i] = centre[i] + out[1, i] / out[0, 0]
