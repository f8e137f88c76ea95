"""One fused pass: score rows against elliptical components, share them out, and add statistics.

A tile of rows is transposed so that each vector lane holds one row. With few features the
statistics are summed in lanes too. Otherwise each component queues the rows it has a share
of, which are few, and multiplies them out when the queue fills.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.runtime import aligned, helper, kernel, uniform
from torchbayes.backend.cpu.scores import (
    LABEL,
    TOP,
    UNIFORM,
    WEIGHT,
    responsibilities_of,
    reweigh,
    score_diagonal,
    score_full,
    student_log_density,
)
from torchbayes.backend.cpu.simd import fill, store, wide
from torchbayes.backend.cpu.sums import add_dense, drain_dense, drain_queue, recentre

Array = np.ndarray
#: The most features for which sums are kept in lanes. Heavy tails share every row, so gain longer.
DENSE_FEATURES = {"normal": 4, "student": 10}
QUEUE = 64
#: Tiles summed in the rows' precision before the sums move to float64.
DRAIN_TILES = 32


class Block(NamedTuple):
    """Rows (B, N, D) and their weights (B, N), with the data set (S,) that each member reads."""

    x: Array
    owners: Array
    weights: Array
    weight_owners: Array


class Densities(NamedTuple):
    """The components (S, K) that rows are scored against."""

    loc: Array
    whiten: Array
    offset: Array
    df: Array
    origins: Array
    diagonal: bool


class Draws(NamedTuple):
    """What drawing a label for each row needs."""

    keys: Array
    labels: Array
    keep: bool


class Results(NamedTuple):
    """The arrays that a pass writes."""

    best: Array
    table: Array
    listed: Array
    out: Array
    totals: Array


class Modes(NamedTuple):
    """What a pass is asked for. The arrays of a mode that is off are empty, and are never read.

    Attributes:
        is_weighted: whether the rows have weights.
        draws_labels: whether each row draws one label, in place of being shared.
        is_student: whether the components are Student-t.
        writes_best: whether each row's highest score is wanted.
        writes_table: whether the responsibilities are wanted, in place of any statistics.
        has_shortlists: whether a tile is scored only against the components listed for it.
    """

    is_weighted: bool
    draws_labels: bool
    is_student: bool
    writes_best: bool
    writes_table: bool
    has_shortlists: bool


class TileSpace(NamedTuple):
    """One thread's working arrays for a tile, with a row in each lane."""

    tile: Array
    deviations: Array
    lanes: Array
    scores: Array
    responsibilities: Array
    sums: Array
    kept: Array


class QueueSpace(NamedTuple):
    """One thread's working arrays for the rows that wait to be summed."""

    plain: Array
    weighted: Array
    centre: Array
    bias: Array
    queue_weights: Array
    queue_rows: Array
    book: Array


def dense(dim: int, student: bool) -> bool:
    return dim <= DENSE_FEATURES["student" if student else "normal"]


def scratch(
    width: int, dim: int, padded: int, dtype: np.dtype, student: bool
) -> tuple[TileSpace, QueueSpace]:
    """The working arrays of :func:`assign`."""
    span = simd.WIDE_BYTES // dtype.itemsize
    lane_sums = width * (dim + 1) * (dim + 2) // 2 if dense(dim, student) else 0
    longest_queue = QUEUE + span
    tile_space = TileSpace(
        tile=aligned(dim, span, dtype),
        deviations=aligned(dim, span, dtype),
        lanes=aligned(4, span, dtype),
        scores=aligned(width + 3, span, dtype),
        responsibilities=aligned(width, span, dtype),
        sums=aligned(lane_sums, span, dtype),
        kept=aligned(2 * width if student else 0, span, dtype),
    )
    queue_space = QueueSpace(
        plain=aligned(longest_queue, padded, dtype),
        weighted=aligned(longest_queue, padded, dtype),
        centre=aligned(width, padded, dtype),
        bias=aligned(width + 1, padded, dtype),
        queue_weights=aligned(width, longest_queue, dtype),
        queue_rows=aligned(width, longest_queue, np.int64),
        book=aligned(4, width, np.int64),
    )
    return tile_space, queue_space


@helper
def list_components(
    densities: Densities, s: int, centre: Array, bias: Array, occupied: Array, place: Array
) -> int:
    """List member ``s``'s occupied slots, and count them. Each gets its centre and its bias.

    The bias is the whitened gap from the rows' origin, which the last row of ``bias`` receives.
    """
    loc, whiten, offset, _, origins, diagonal = densities
    _, width, dim = loc.shape
    for j in range(dim):
        bias[width, j] = loc[s, origins[s], j]
    present = 0
    for k in range(width):
        if offset[s, k] > -np.inf:
            occupied[present], place[k] = k, present
            present += 1
            for i in range(dim):
                centre[k, i], shift = loc[s, k, i], 0.0
                for j in range(i if diagonal else 0, i + 1):
                    shift += whiten[s, k, 0 if diagonal else i, j] * (bias[width, j] - loc[s, k, j])
                bias[k, i] = shift
    return present


@helper
def load_weights(
    source: Block, is_weighted: bool, s: int, start: int, count: int, lanes: Array
) -> bool:
    """Put a tile's weights in their lanes, with 0 past its end, and say whether any is above 0."""
    store(lanes, (WEIGHT, 0), fill(wide(lanes, (WEIGHT, 0)), 1))
    if is_weighted:
        for lane in range(count):
            lanes[WEIGHT, lane] = source.weights[source.weight_owners[s], start + lane]
    for lane in range(count, lanes.shape[1]):
        lanes[WEIGHT, lane] = 0
    return simd.positive_bits(wide(lanes, (WEIGHT, 0))) != 0


@helper
def load_tile(block: Array, origin: Array, tile: Array) -> None:
    """Transpose a ``block`` of rows, measured from the ``origin``, so that each has a lane."""
    dim, span = tile.shape
    for j in range(dim):
        middle = origin[j]
        for lane in range(len(block)):
            tile[j, lane] = block[lane, j] - middle
        for lane in range(len(block), span):
            tile[j, lane] = 0


@helper
def load_draws(draws: Draws, s: int, start: int, count: int, place: Array, lanes: Array) -> None:
    """Give each lane its uniform number, and the place of its label if that is pinned, or -1."""
    key = draws.keys[s] + start
    for lane in range(lanes.shape[1]):
        lanes[UNIFORM, lane] = uniform(key + lane)
    store(lanes, (LABEL, 0), fill(wide(lanes, (LABEL, 0)), -1))
    if draws.keep:
        for lane in range(count):
            if draws.labels[s, start + lane] >= 0:
                lanes[LABEL, lane] = place[draws.labels[s, start + lane]]


@kernel
def assign(
    first: int,
    stride: int,
    source: Block,
    densities: Densities,
    modes: Modes,
    draws: Draws,
    results: Results,
    tile_space: TileSpace,
    queue_space: QueueSpace,
) -> None:
    """Write counts, means and scatters into ``out`` (S, parts, K, 2 + rows, padded D).

    ``whiten`` is (S, K, D, D) or (S, K, 1, D), and ``origins`` names each member's component
    to centre rows on. With ``keep``, rows whose entry in ``labels`` (S, N) is not negative keep it
    instead of drawing one. ``totals`` (S, parts, 1 + tail sums, lanes) is added to, lane by lane.

    As the ``modes`` ask, ``best`` (S, N) receives each row's highest score, and ``table`` (S, K, N
    padded) the responsibilities. ``listed`` (S, tiles, K) says which components a tile is scored
    against, and loses those that take no share of it.
    """
    _, whiten, offset, df, _, diagonal = densities
    labels = draws.labels
    best, table, listed, out, totals = results
    tile, deviations, lanes, scores, responsibilities, sums, kept = tile_space
    plain, weighted, centre, bias, queue_weights, queue_rows, book = queue_space
    x = source.x
    _, size, dim = x.shape
    members, parts, width, _, _ = out.shape
    span = tile.shape[1]
    hard = modes.draws_labels
    student = modes.is_student
    in_lanes = len(sums) > 0
    occupied = book[0]
    shortlist = book[1]
    queued = book[2]
    place = book[3]
    origin = bias[width]
    part_rows = -(-size // (parts * span)) * span

    for task in range(first, members * parts, stride):
        s, part = task // parts, task % parts
        rows = x[source.owners[s]]
        factors = whiten[s]
        result = out[s, part]
        total = totals[s, part]
        present = list_components(densities, s, centre, bias, occupied, place)
        begin = part * part_rows
        end = min((part + 1) * part_rows, size)
        for start in range(begin, end if present else begin, span):
            count = min(span, end - start)
            final = start + span >= end
            number = start // span
            drained = final or (in_lanes and number % DRAIN_TILES == DRAIN_TILES - 1)

            # 1. Choose the components. A tile whose sums are drained needs them all.
            live, used = shortlist, 0
            if modes.has_shortlists and not drained:
                for n in range(present):
                    shortlist[used] = occupied[n]
                    used += listed[s, number, occupied[n]]
            if not used:
                live, used = occupied, present

            # 2. Score the rows, and share them out or draw their labels.
            busy = load_weights(source, modes.is_weighted, s, start, count, lanes)
            if busy:
                load_tile(rows[start : start + count], origin, tile)
                if diagonal:
                    score_diagonal(tile, factors, bias, live, used, offset[s], scores)
                else:
                    for n in range(used):
                        square = score_full(tile, factors[live[n]], bias[live[n]], dim)
                        store(scores, (n, 0), offset[s, live[n]] - square * 0.5)
                if student:
                    for n in range(used):
                        student_log_density(
                            scores, n, offset[s, live[n]], df[s, live[n]], dim, kept
                        )
                if hard:
                    load_draws(draws, s, start, count, place, lanes)
                responsibilities_of(scores, responsibilities, used, lanes, hard, student, total)
                if student:
                    for n in range(used):
                        reweigh(responsibilities, n, df[s, live[n]], dim, kept, total, live[n])
            if modes.writes_best:
                for lane in range(count):
                    best[s, start + lane] = lanes[TOP, lane]
            if hard:
                for lane in range(count):
                    chosen = live[np.int64(lanes[LABEL, lane])] if lanes[WEIGHT, lane] > 0 else -1
                    labels[s, start + lane] = chosen

            # 3. Add the rows to each component's sums: in lanes, or else through its queue.
            if busy or drained:
                for n in range(used):
                    k = live[n]
                    responsibility = wide(responsibilities, (n, 0))
                    bits = simd.positive_bits(responsibility) if busy else 0
                    if modes.has_shortlists:
                        listed[s, number, k] = bits != 0
                    if modes.writes_table:
                        if bits:
                            store(table, (s, k, start), responsibility)
                        continue
                    if in_lanes:
                        if bits:
                            add_dense(tile, responsibility, k, centre[k], origin, deviations, sums)
                        if drained:
                            drain_dense(sums, k, dim, diagonal, result[k])
                        continue
                    length = queued[k]
                    while bits:
                        lane = simd.lowest_bit(bits)
                        queue_rows[k, length] = start + lane
                        queue_weights[k, length] = responsibilities[n, lane]
                        bits &= bits - 1
                        length += 1
                    if length >= QUEUE or (final and length):
                        drain_queue(
                            rows, queue_rows[k], queue_weights[k], length, centre[k], diagonal,
                            plain, weighted, result[k],
                        )  # fmt: skip
                        length = 0
                    queued[k] = length
        for k in range(width):
            recentre(result[k], centre[k], dim, diagonal, x.itemsize == 4)
