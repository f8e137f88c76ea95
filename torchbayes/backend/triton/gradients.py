"""The backward pass, which works the responsibilities out again.

``ops.differentiable`` defines that of a pass, and ``ops.scoring`` that of scores and densities.
"""

import triton
import triton.language as tl

from torchbayes.backend.triton import tiles
from torchbayes.backend.triton.sums import add_scalar
from torchbayes.backend.triton.tiles import BLOCK, FREE, INDEPENDENT, LOW_RANK


@triton.jit
def responsibilities_and_worth(
    starts: tl.tensor, is_row: tl.tensor, numbers: tl.tensor, member: tl.tensor, component: int,
    loc: tl.tensor, whiten: tl.tensor, peaks: tl.tensor,
    tops: tl.tensor, log_masses: tl.tensor, labels: tl.tensor,
    mean: tl.tensor, constant: tl.tensor, linear: tl.tensor, quadratic: tl.tensor,
    entropy: tl.tensor, size: int, width: int, dim: int, form: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Each row's responsibility, and what a unit of its weight here would add to the loss."""
    work: tl.constexpr = whiten.dtype.element_ty
    slot = member * width + component
    places = member * size + numbers
    score, _ = tiles.scores(
        starts, is_row, loc, whiten, peaks, peaks, peaks, slot, dim, dim, 0, form
    )
    top, log_mass = tl.load(tops + places, is_row, 0.0), tl.load(log_masses + places, is_row, 0.0)
    logs = tiles.log_responsibilities(
        score, top, log_mass, tl.load(labels + places, is_row, -1) == component
    )
    responsibilities = tl.where(is_row, tl.exp(logs), 0.0)

    worth = tl.load(constant + slot) - tl.load(entropy + member) * logs
    centre = mean + slot * dim
    curvature = tiles.own_matrix(quadratic, slot, dim, dim, form)
    for first in range(0, dim, BLOCK):
        slopes = tiles.product_block(starts, is_row, centre, curvature, first, dim, dim, dim, form)
        slopes += tiles.vector_block(linear + slot * dim, first, dim)[None, :]
        worth += tl.sum(slopes * tiles.deviations(starts, is_row, centre, first, dim, work), 1)
    return responsibilities, tl.where(responsibilities == 0, 0.0, worth)


@triton.jit(do_not_specialize=["size", "width", "dim", "has_by_shares"])
def row_gradients(
    x: tl.tensor, weights: tl.tensor, loc: tl.tensor, whiten: tl.tensor, peaks: tl.tensor,
    tops: tl.tensor, log_masses: tl.tensor, labels: tl.tensor,
    mean: tl.tensor, constant: tl.tensor, linear: tl.tensor, quadratic: tl.tensor,
    entropy: tl.tensor, by_responsibilities: tl.tensor, averages: tl.tensor,
    precision: tl.tensor, by_x: tl.tensor, by_weights: tl.tensor,
    size: int, width: int, dim: int, has_by_responsibilities: int, form: tl.constexpr,
    rows: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes a tile. ``averages`` gets each row's mean gradient of a responsibility."""
    work: tl.constexpr = whiten.dtype.element_ty
    member, numbers, is_row = tiles.own_tile(size, rows)
    places = member * size + numbers
    starts = x + places * dim
    weight = tl.load(weights + places, is_row, 0.0).to(work)

    by_weight = tl.zeros((rows,), work)
    average = tl.zeros((rows,), work)
    # The first visit to the components finds the average, which the second needs.
    for visit in range(2 * width):
        component = visit % width
        slot = member * width + component
        if tl.load(peaks + slot) > FREE:
            responsibilities, worth = responsibilities_and_worth(
                starts, is_row, numbers, member, component, loc, whiten, peaks, tops, log_masses,
                labels, mean, constant, linear, quadratic, entropy, size, width, dim, form,
            )  # fmt: skip
            direct = tl.load(
                by_responsibilities + slot * size + numbers,
                is_row & (has_by_responsibilities != 0),
                0.0,
            )
            by_responsibility = weight * worth + direct
            if visit < width:
                by_weight += responsibilities * worth
                average += responsibilities * by_responsibility
            else:
                by_score = responsibilities * (by_responsibility - average)
                curvature = tiles.own_matrix(quadratic, slot, dim, dim, form)
                pull = tiles.own_matrix(precision, slot, dim, dim, form)
                for first in range(0, dim, BLOCK):
                    slopes = 2 * tiles.product_block(
                        starts, is_row, mean + slot * dim, curvature, first, dim, dim, dim, form
                    )
                    slopes += tiles.vector_block(linear + slot * dim, first, dim)[None, :]
                    slopes *= (responsibilities * weight)[:, None]
                    pulls = tiles.product_block(
                        starts, is_row, loc + slot * dim, pull, first, dim, dim, dim, form
                    )
                    change = slopes - by_score[:, None] * pulls
                    add_block(by_x + places * dim, is_row, first, dim, change)
                tl.debug_barrier()
    tl.store(by_weights + places, by_weight.to(tl.float64), is_row)
    tl.store(averages + places, average, is_row)


@triton.jit(do_not_specialize=["size", "width", "dim", "has_by_shares", "parts", "cells"])
def component_gradients(
    x: tl.tensor, weights: tl.tensor, loc: tl.tensor, whiten: tl.tensor, peaks: tl.tensor,
    tops: tl.tensor, log_masses: tl.tensor, labels: tl.tensor,
    mean: tl.tensor, constant: tl.tensor, linear: tl.tensor, quadratic: tl.tensor,
    entropy: tl.tensor, by_responsibilities: tl.tensor, averages: tl.tensor, out: tl.tensor,
    size: int, width: int, dim: int, has_by_responsibilities: int, parts: int, cells: int,
    form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """As ``sums.sum_rows``, with the gradient of a row's score in the place of its weight."""
    program = tl.program_id(0).to(tl.int64)
    component = program % width
    member = program // width // parts
    slot = member * width + component
    sums = out + program * cells
    is_used = tl.load(peaks + slot) > FREE

    for tile in range(program // width % parts, tl.where(is_used, tl.cdiv(size, rows), 0), parts):
        numbers = tile * rows + tl.arange(0, rows).to(tl.int64)
        is_row = numbers < size
        places = member * size + numbers
        starts = x + places * dim
        responsibilities, worth = responsibilities_and_worth(
            starts, is_row, numbers, member, component, loc, whiten, peaks, tops, log_masses,
            labels, mean, constant, linear, quadratic, entropy, size, width, dim, form,
        )  # fmt: skip
        by_responsibility = tl.load(weights + places, is_row, 0.0).to(worth.dtype) * worth
        by_responsibility += tl.load(
            by_responsibilities + slot * size + numbers,
            is_row & (has_by_responsibilities != 0),
            0.0,
        )
        by_score = responsibilities * (by_responsibility - tl.load(averages + places, is_row, 0.0))
        add_scalar(sums, by_score)
        tiles.add_moments(sums + 1, starts, is_row, loc + slot * dim, by_score, dim, form)


@triton.jit
def add_block(outs: tl.tensor, is_row: tl.tensor, first: int, dim: int, values: tl.tensor) -> None:
    """Add to one block of features of the rows that begin at ``outs``."""
    features = first + tl.arange(0, BLOCK)
    is_cell = is_row[:, None] & (features < dim)[None, :]
    tiles.add_to(outs[:, None] + features[None, :], values, is_cell)


@triton.jit
def add_pulls(
    outs: tl.tensor, starts: tl.tensor, is_row: tl.tensor, centre: tl.tensor, precision: tl.tensor,
    tails: tl.tensor, slot: tl.tensor, strength: tl.tensor, dim: int, form: tl.constexpr,
) -> None:  # fmt: skip
    """Pull each row towards the ``centre``, by the ``precision`` times its deviation."""
    for first in range(0, dim, BLOCK):
        pulls = tiles.product_block(starts, is_row, centre, precision, first, dim, dim, dim, form)
        if form == INDEPENDENT:
            each = tiles.vector_block(tails + slot * dim, first, dim)[None, :]
            squares = pulls * tiles.deviations(starts, is_row, centre, first, dim, tl.float64)
            pulls *= (each + 1) / tl.where(each > 0, each + squares, 1.0)
        add_block(outs, is_row, first, dim, -strength[:, None] * pulls)
    tl.debug_barrier()


@triton.jit
def add_low_rank_pulls(
    outs: tl.tensor, starts: tl.tensor, is_row: tl.tensor, centre: tl.tensor,
    directions: tl.tensor, strength: tl.tensor, height: int, dim: int,
) -> None:  # fmt: skip
    """The same where the precision is I - directions^T directions."""
    for first in range(0, dim, BLOCK):
        block = tiles.deviations(starts, is_row, centre, first, dim, tl.float64)
        add_block(outs, is_row, first, dim, -strength[:, None] * block)
    tl.debug_barrier()
    for top in range(0, height, BLOCK):
        along = strength[:, None] * tiles.product_block(
            starts, is_row, centre, directions, top, height, dim, dim, LOW_RANK
        )
        chosen = top + tl.arange(0, BLOCK)
        for first in range(0, dim, BLOCK):
            features = first + tl.arange(0, BLOCK)
            is_entry = (chosen < height)[:, None] & (features < dim)[None, :]
            entries = tl.load(directions + chosen[:, None] * dim + features[None, :], is_entry, 0.0)
            eased = tl.dot(along, entries, input_precision="ieee", out_dtype=tl.float64)
            add_block(outs, is_row, first, dim, eased)
        tl.debug_barrier()


@triton.jit(
    do_not_specialize=["size", "width", "parts", "height", "dim", "is_student", "is_summed"]
)
def score_gradients(
    x: tl.tensor, loc: tl.tensor, whiten: tl.tensor, peaks: tl.tensor, tails: tl.tensor,
    variances: tl.tensor, precision: tl.tensor, densities: tl.tensor, upstream: tl.tensor,
    by_x: tl.tensor, size: int, width: int, parts: int, height: int, dim: int, is_student: int,
    is_summed: int, form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Add to ``by_x`` (S, parts, N, D) from the gradient ``upstream`` of the scores (S, K, N).

    If they were summed, it is that of the log ``densities`` (S, N). The parts share the components.
    """
    part, numbers, is_row = tiles.own_tile(size, rows)
    member = part // parts
    places = member * size + numbers
    starts = x + places * dim
    for component in range((part % parts).to(tl.int32), width, parts):
        slot = member * width + component
        if tl.load(peaks + slot) > FREE:
            score, ratio = tiles.scores(
                starts, is_row, loc, whiten, peaks, tails, variances, slot, height, dim,
                is_student, form,
            )  # fmt: skip
            own_places = tl.where(is_summed != 0, member, slot) * size + numbers
            by_score = tl.load(upstream + own_places, is_row, 0.0)
            if is_summed != 0:
                density = tl.load(densities + places, is_row, 0.0)
                by_score *= tl.exp(tl.minimum(score - density, 0.0))
            if form != INDEPENDENT and is_student != 0:
                df = tl.load(tails + slot)
                by_score *= (df + dim) / (df + df * ratio)
            centre = loc + slot * dim
            matrix = tiles.own_matrix(precision, slot, height, dim, form)
            outs = by_x + (part * size + numbers) * dim
            if form == LOW_RANK:
                by_score /= tl.load(variances + slot)
                add_low_rank_pulls(outs, starts, is_row, centre, matrix, by_score, height, dim)
            else:
                add_pulls(outs, starts, is_row, centre, matrix, tails, slot, by_score, dim, form)
