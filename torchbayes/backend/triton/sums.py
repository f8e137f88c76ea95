"""The summing half: a program takes one component through its part of the rows.

Programs of one part are numbered together, so that they find the rows in the cache.
"""

import triton
import triton.language as tl

from torchbayes.backend.triton import tiles
from torchbayes.backend.triton.tiles import FREE

#: A component's sums begin with its count and the four sums for a Student-t's df.
SCALARS = tl.constexpr(5)
#: Responsibilities under this are dropped, so that most tiles add nothing to most components.
LEAST_LOG_RESPONSIBILITY = tl.constexpr(-37.0)


@triton.jit
def add_scalar(sums: tl.tensor, values: tl.tensor) -> None:
    tl.store(sums, tl.load(sums) + tl.sum(values.to(tl.float64)))


@triton.jit(
    do_not_specialize=[
        "size", "width", "dim", "parts", "cells", "has_weights", "weights_by_member", "is_student",
        "is_labelled",
    ]
)  # fmt: skip
def sum_rows(
    x: tl.tensor, owners: tl.tensor, weights: tl.tensor,
    loc: tl.tensor, matrices: tl.tensor, peaks: tl.tensor, tails: tl.tensor,
    tops: tl.tensor, log_masses: tl.tensor, labels: tl.tensor, out: tl.tensor,
    size: int, width: int, dim: int, parts: int, cells: int, has_weights: int,
    weights_by_member: int, is_student: int, is_labelled: int,
    form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Add to ``out`` (S, parts, K, cells) the float64 sums about each component's ``loc``."""
    work: tl.constexpr = matrices.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    component = program % width
    member = program // width // parts
    slot = member * width + component
    owner = tl.load(owners + member)
    weight_start = tl.where(weights_by_member != 0, member, owner) * size
    sums = out + program * cells
    is_used = (is_labelled != 0) | (tl.load(peaks + slot) > FREE)

    for tile in range(program // width % parts, tl.where(is_used, tl.cdiv(size, rows), 0), parts):
        numbers = tile * rows + tl.arange(0, rows).to(tl.int64)
        is_row = numbers < size
        starts = x + (owner * size + numbers) * dim
        places = member * size + numbers
        is_own = tl.load(labels + places, is_row, -1) == component
        responsibilities = is_own.to(work)
        ratio = tl.zeros((rows,), work)
        if is_labelled == 0:
            score, ratio = tiles.scores(
                starts, is_row, loc, matrices, peaks, tails, tails, slot, dim, dim, is_student, form
            )
            top = tl.load(tops + places, is_row, 0.0)
            logs = tiles.log_responsibilities(
                score, top, tl.load(log_masses + places, is_row, 0.0), is_own
            )
            responsibilities = tl.where(logs < LEAST_LOG_RESPONSIBILITY, 0.0, tl.exp(logs))
        weight = tiles.row_weights(weights, weight_start, numbers, is_row, has_weights)
        responsibilities = tl.where(weight == 0, 0.0, responsibilities * weight.to(work))

        counts = responsibilities != 0
        if tl.max(counts.to(tl.int32)) != 0:
            if is_student != 0:  # as in ``inference.student_em.e_step``
                ratio = tl.where(counts, ratio, 0.0)
                damped = responsibilities / (1 + ratio)
                add_scalar(sums + 1, responsibilities)
                add_scalar(sums + 2, responsibilities * tiles.log1p(ratio))
                add_scalar(sums + 3, damped * ratio)
                add_scalar(sums + 4, damped * ratio / (1 + ratio))
                df = tl.load(tails + slot).to(work)
                responsibilities = damped * ((df + dim) / df)
            add_scalar(sums, responsibilities)
            tiles.add_moments(
                sums + SCALARS, starts, counts, loc + slot * dim, responsibilities, dim, form
            )
