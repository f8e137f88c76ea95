"""Products of each component with its own rows, however many each has. No row is copied.

``order`` lists the rows' numbers, sorted by their components.
"""

import triton
import triton.language as tl

from torchbayes.backend.triton import tiles
from torchbayes.backend.triton.tiles import BLOCK, LOW_RANK


@triton.jit(do_not_specialize=["size", "height", "dim"])
def project_rows(
    z: tl.tensor, slots: tl.tensor, order: tl.tensor, centres: tl.tensor, matrices: tl.tensor,
    out: tl.tensor, size: int, height: int, dim: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Store in ``out`` (N, height) each row's deviation times its component's matrix.

    A program takes one tile of the sorted rows, whose components are ``slots``.
    """
    places = tl.program_id(0).to(tl.int64) * rows + tl.arange(0, rows)
    own = tl.load(slots + places, places < size, -1)
    numbers = tl.load(order + places, places < size, 0)
    last = tl.max(own)
    slot = tl.min(tl.where(own >= 0, own, last))
    while slot <= last:
        is_row = own == slot
        matrix = tiles.own_matrix(matrices, slot, height, dim, LOW_RANK)
        for first in range(0, height, BLOCK):
            products = tiles.product_block(
                z + numbers * dim, is_row, centres + slot * dim, matrix, first, height, dim, dim,
                LOW_RANK,
            )  # fmt: skip
            outputs = first + tl.arange(0, BLOCK)
            is_cell = is_row[:, None] & (outputs < height)[None, :]
            tl.store(out + numbers[:, None] * height + outputs[None, :], products, is_cell)
        slot = tl.min(tl.where(own > slot, own, last + 1))


@triton.jit(do_not_specialize=["height", "dim"])
def combine_rows(
    z: tl.tensor, edges: tl.tensor, order: tl.tensor, centres: tl.tensor, coefficients: tl.tensor,
    out: tl.tensor, height: int, dim: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Store in ``out`` (K, height, D) the float64 sums of deviations times ``coefficients``.

    A program takes one block of one component's result through that component's rows, which lie
    between its two ``edges`` (K + 1,) in the order.
    """
    work: tl.constexpr = z.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    across, down = tl.cdiv(dim, BLOCK), tl.cdiv(height, BLOCK)
    first = (program % across * BLOCK).to(tl.int32)
    outputs = program // across % down * BLOCK + tl.arange(0, BLOCK)
    slot = program // across // down
    end = tl.load(edges + slot + 1)

    sums = tl.zeros((BLOCK, BLOCK), tl.float64)
    for start in range(tl.load(edges + slot), end, rows):
        places = start + tl.arange(0, rows)
        is_row = places < end
        numbers = tl.load(order + places, is_row, 0)
        is_given = (outputs < height)[:, None] & is_row[None, :]
        given = tl.load(coefficients + numbers[None, :] * height + outputs[:, None], is_given, 0.0)
        block = tiles.deviations(z + numbers * dim, is_row, centres + slot * dim, first, dim, work)
        sums += tl.dot(given, block, input_precision="ieee", out_dtype=work).to(tl.float64)

    features = first + tl.arange(0, BLOCK)
    is_cell = (outputs < height)[:, None] & (features < dim)[None, :]
    tl.store(out + (slot * height + outputs[:, None]) * dim + features[None, :], sums, is_cell)
