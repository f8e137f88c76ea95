"""What every kernel does with a tile of rows and one component.

A tile is ``starts``, the address of each row's first cell, and ``is_row``, which masks those past
the end. Features are taken ``BLOCK`` at a time, so that registers do not grow with their number.
"""

import triton
import triton.language as tl

from torchbayes.backend.triton.forms import Form

#: The least inner size that a compiled product takes.
BLOCK = tl.constexpr(16)
FULL = tl.constexpr(int(Form.FULL))
DIAGONAL = tl.constexpr(int(Form.DIAGONAL))
LOW_RANK = tl.constexpr(int(Form.LOW_RANK))
INDEPENDENT = tl.constexpr(int(Form.INDEPENDENT))
#: Scores are at least this, so that their differences are finite.
LOWEST = tl.constexpr(-1e30)
#: A slot whose peak is under this is free. The layer gives those a finite log weight, of -1e30.
FREE = tl.constexpr(-1e29)


@triton.jit
def own_tile(size: int, rows: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Where each program takes one tile: its member, its rows' numbers, and ``is_row``."""
    program = tl.program_id(0).to(tl.int64)
    numbers = program % tl.cdiv(size, rows) * rows + tl.arange(0, rows)
    return program // tl.cdiv(size, rows), numbers, numbers < size


@triton.jit
def vector_block(vector: tl.tensor, first: int, dim: int) -> tl.tensor:
    features = first + tl.arange(0, BLOCK)
    return tl.load(vector + features, features < dim, 0.0)


@triton.jit
def deviations(
    starts: tl.tensor, is_row: tl.tensor, centre: tl.tensor, first: int, dim: int,
    work: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The rows less a float64 ``centre``, in one block of features, with 0 in masked cells."""
    features = first + tl.arange(0, BLOCK)
    is_cell = is_row[:, None] & (features < dim)[None, :]
    cells = tl.load(starts[:, None] + features[None, :], is_cell, 0.0).to(work)
    exact = vector_block(centre, first, dim)
    rounded = exact.to(work)
    # What rounding took from the centre is subtracted last, or a far origin would cost digits.
    remainder = (exact - rounded.to(tl.float64)).to(work)
    return tl.where(is_cell, (cells - rounded[None, :]) - remainder[None, :], 0.0)


@triton.jit
def product_block(
    starts: tl.tensor, is_row: tl.tensor, centre: tl.tensor, matrix: tl.tensor, first: int,
    height: int, reach: int, dim: int, form: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """One block of ``matrix`` (height, dim) times each deviation, from ``reach`` columns of it."""
    work: tl.constexpr = matrix.dtype.element_ty
    if form == DIAGONAL or form == INDEPENDENT:
        result = deviations(starts, is_row, centre, first, dim, work)
        result *= vector_block(matrix, first, dim)[None, :]
    else:
        result = tl.zeros((starts.shape[0], BLOCK), work)
        outputs = first + tl.arange(0, BLOCK)
        for column in range(0, reach, BLOCK):
            inputs = column + tl.arange(0, BLOCK)
            is_entry = (inputs < dim)[:, None] & (outputs < height)[None, :]
            entries = tl.load(matrix + outputs[None, :] * dim + inputs[:, None], is_entry, 0.0)
            block = deviations(starts, is_row, centre, column, dim, work)
            result += tl.dot(block, entries, input_precision="ieee", out_dtype=work)
    return result


@triton.jit
def own_matrix(
    matrices: tl.tensor, slot: tl.tensor, height: int, dim: int, form: tl.constexpr
) -> tl.tensor:
    return matrices + slot * dim * (height if form == FULL or form == LOW_RANK else 1)


@triton.jit
def distances(
    starts: tl.tensor, is_row: tl.tensor, loc: tl.tensor, matrices: tl.tensor, slot: tl.tensor,
    height: int, dim: int, form: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Squared Mahalanobis distances. Low-rank ones are yet to be divided by their variance."""
    work: tl.constexpr = matrices.dtype.element_ty
    centre = loc + slot * dim
    matrix = own_matrix(matrices, slot, height, dim, form)
    total = tl.zeros(starts.shape, work)
    for first in range(0, height, BLOCK):
        reach = first + BLOCK if form == FULL else dim  # a whitening matrix is lower triangular
        z = product_block(starts, is_row, centre, matrix, first, height, reach, dim, form)
        total += tl.sum(z * z, 1)
    if form == LOW_RANK:
        total = -total
        for first in range(0, dim, BLOCK):
            block = deviations(starts, is_row, centre, first, dim, work)
            total += tl.sum(block * block, 1)
        total = tl.where(total < 0, 0.0, total)
    return total


@triton.jit
def log1p(value: tl.tensor) -> tl.tensor:
    """log(1 + value), corrected for the rounding of the sum."""
    whole = 1 + value
    is_lost = whole == 1
    return tl.where(is_lost, value, tl.log(whole) * (value / tl.where(is_lost, 1.0, whole - 1)))


@triton.jit
def scores(
    starts: tl.tensor, is_row: tl.tensor, loc: tl.tensor, matrices: tl.tensor, peaks: tl.tensor,
    tails: tl.tensor, variances: tl.tensor, slot: tl.tensor, height: int, dim: int,
    is_student: int, form: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Log weight plus log density, and for a Student-t the squared distance over its df."""
    work: tl.constexpr = matrices.dtype.element_ty
    ratio = tl.zeros(starts.shape, work)
    if form == INDEPENDENT:
        fall = tl.zeros(starts.shape, work)
        centre, matrix = loc + slot * dim, matrices + slot * dim
        for first in range(0, dim, BLOCK):
            z = product_block(starts, is_row, centre, matrix, first, dim, dim, dim, form)
            each = vector_block(tails + slot * dim, first, dim).to(work)[None, :]
            fall += tl.sum((each + 1) * log1p(z * z / tl.where(each > 0, each, 1.0)), 1)
    else:
        fall = distances(starts, is_row, loc, matrices, slot, height, dim, form)
        if form == LOW_RANK:
            fall /= tl.load(variances + slot).to(work)
        if is_student != 0:
            df = tl.load(tails + slot).to(work)
            ratio = fall / df
            fall = (df + dim) * log1p(ratio)
    score = tl.load(peaks + slot).to(work) - fall / 2
    return tl.where(score < LOWEST, LOWEST, score), ratio


@triton.jit
def log_responsibilities(
    score: tl.tensor, top: tl.tensor, log_mass: tl.tensor, is_best: tl.tensor
) -> tl.tensor:
    """Log responsibilities. A far row's score may round otherwise when it is worked out again."""
    return tl.where(is_best, 0.0, tl.minimum(score - top, 0.0)) - log_mass


@triton.jit
def row_weights(
    weights: tl.tensor, start: tl.tensor, numbers: tl.tensor, is_row: tl.tensor, has_weights: int
) -> tl.tensor:
    """In float64: 1 for each row if there are none, and 0 past the end."""
    given = tl.load(weights + start + numbers, is_row & (has_weights != 0), 1.0)
    return tl.where(is_row, given, 0.0)


@triton.jit
def add_to(sums: tl.tensor, values: tl.tensor, is_cell: tl.tensor) -> None:
    """Only one program ever touches these cells, so the order of the additions is fixed."""
    tl.store(sums, tl.load(sums, is_cell, 0.0) + values.to(sums.dtype.element_ty), is_cell)


@triton.jit
def add_moments(
    sums: tl.tensor, starts: tl.tensor, is_row: tl.tensor, centre: tl.tensor,
    responsibilities: tl.tensor, dim: int, form: tl.constexpr,
) -> None:  # fmt: skip
    """Add the weighted deviations to ``sums``, and after them their squares or products."""
    for first in range(0, dim, BLOCK):
        features = first + tl.arange(0, BLOCK)
        block = deviations(starts, is_row, centre, first, dim, responsibilities.dtype)
        weighted = block * responsibilities[:, None]
        add_to(sums + features, tl.sum(weighted, 0), features < dim)
        if form == DIAGONAL:
            add_to(sums + dim + features, tl.sum(weighted * block, 0), features < dim)
        else:
            for column in range(0, dim, BLOCK):
                others = column + tl.arange(0, BLOCK)
                other = deviations(starts, is_row, centre, column, dim, responsibilities.dtype)
                products = tl.dot(
                    tl.trans(weighted),
                    other,
                    input_precision="ieee",
                    out_dtype=responsibilities.dtype,
                )
                is_entry = (features < dim)[:, None] & (others < dim)[None, :]
                add_to(sums + dim + features[:, None] * dim + others[None, :], products, is_entry)
    tl.debug_barrier()  # the next tile may read a cell with another thread than wrote it
