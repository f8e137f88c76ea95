"""The scoring half: a program takes one tile of one member's rows through all the components."""

import triton
import triton.language as tl

from torchbayes.backend.triton import tiles
from torchbayes.backend.triton.tiles import FREE, LOW_RANK, LOWEST
from torchbayes.core import draws

GOLDEN = tl.constexpr(draws.GOLDEN)
MIX_1 = tl.constexpr(draws.MIX_1)
MIX_2 = tl.constexpr(draws.MIX_2)


@triton.jit
def row_uniforms(counters: tl.tensor) -> tl.tensor:
    """The same numbers as ``draws.row_uniforms``, in float64."""
    z = counters * GOLDEN
    z = (z ^ ((z >> 30) & (2**34 - 1))) * MIX_1
    z = (z ^ ((z >> 27) & (2**37 - 1))) * MIX_2
    return (((z >> 41) & (2**23 - 1)).to(tl.float64) + 0.5) / 2**23


@triton.jit(
    do_not_specialize=[
        "size", "width", "height", "dim", "has_weights", "weights_by_member", "is_student",
        "is_drawn", "has_preset",
    ]
)  # fmt: skip
def score_rows(
    x: tl.tensor, owners: tl.tensor, weights: tl.tensor,
    loc: tl.tensor, matrices: tl.tensor, peaks: tl.tensor, tails: tl.tensor, variances: tl.tensor,
    keys: tl.tensor, tops: tl.tensor, log_masses: tl.tensor, labels: tl.tensor, totals: tl.tensor,
    size: int, width: int, height: int, dim: int, has_weights: int, weights_by_member: int,
    is_student: int, is_drawn: int, has_preset: int, form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Store each row's highest score, its log-sum-exp less that, and its best or drawn label.

    ``totals`` (S, tiles, 2) gets the weighted entropy, or the surprise of the drawn labels, and the
    weighted log density.
    """
    work: tl.constexpr = matrices.dtype.element_ty
    member, numbers, is_row = tiles.own_tile(size, rows)
    owner = tl.load(owners + member)
    starts = x + (owner * size + numbers) * dim
    places = member * size + numbers

    # The sums of exp(score - top), and of that times (score - top), follow the rising top.
    top = tl.full((rows,), LOWEST, work)
    mass = tl.zeros((rows,), work)
    moment = tl.zeros((rows,), work)
    label = tl.zeros((rows,), tl.int32)
    for component in range(width):
        slot = member * width + component
        if tl.load(peaks + slot) > FREE:
            score, _ = tiles.scores(
                starts, is_row, loc, matrices, peaks, tails, variances, slot, height, dim,
                is_student, form,
            )  # fmt: skip
            label = tl.where((score > top) | (mass == 0), component, label)
            raised = tl.where(score > top, score, top)
            kept, added = tl.exp(top - raised), tl.exp(score - raised)
            moment = kept * (moment + (top - raised) * mass) + added * (score - raised)
            mass = kept * mass + added
            top = raised
    log_mass = tl.log(mass)
    entropy = log_mass - moment / mass
    weight_start = tl.where(weights_by_member != 0, member, owner) * size
    weight = tiles.row_weights(weights, weight_start, numbers, is_row, has_weights)

    if is_drawn != 0:
        needed = row_uniforms(tl.load(keys + member) + numbers).to(work) * mass
        drawn = tl.load(labels + places, is_row & (has_preset != 0), -1)
        entropy = log_mass
        for component in range(width):
            slot = member * width + component
            if tl.load(peaks + slot) > FREE:
                score, _ = tiles.scores(
                    starts, is_row, loc, matrices, peaks, tails, variances, slot, height, dim,
                    is_student, form,
                )  # fmt: skip
                below_top = tiles.log_responsibilities(score, top, 0.0, label == component)
                needed -= tl.exp(below_top)
                drawn = tl.where((drawn < 0) & (needed <= 0), component, drawn)
                entropy = tl.where(drawn == component, log_mass - below_top, entropy)
        # Rounding can leave a sliver of the mass over, which goes to the best component.
        label = tl.where(weight == 0, -1, tl.where(drawn < 0, label, drawn))

    tl.store(tops + places, top, is_row)
    tl.store(log_masses + places, log_mass, is_row)
    tl.store(labels + places, label, is_row)
    counts = weight != 0
    program = tl.program_id(0).to(tl.int64)
    tl.store(totals + 2 * program, tl.sum(tl.where(counts, weight * entropy, 0.0)))
    tl.store(totals + 2 * program + 1, tl.sum(tl.where(counts, weight * (top + log_mass), 0.0)))


@triton.jit(do_not_specialize=["size", "width", "height", "dim", "is_student"])
def store_scores(
    x: tl.tensor, owners: tl.tensor,
    loc: tl.tensor, matrices: tl.tensor, peaks: tl.tensor, tails: tl.tensor, variances: tl.tensor,
    out: tl.tensor, size: int, width: int, height: int, dim: int, is_student: int,
    form: tl.constexpr, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Every score, into ``out`` (S, K, N). A program takes one tile through one component."""
    slot, numbers, is_row = tiles.own_tile(size, rows)
    starts = x + (tl.load(owners + slot // width) * size + numbers) * dim
    peak = tl.load(peaks + slot)
    score = peak + tl.zeros((rows,), tl.float64)
    if peak > FREE:
        score, _ = tiles.scores(
            starts, is_row, loc, matrices, peaks, tails, variances, slot, height, dim, is_student,
            form,
        )  # fmt: skip
    tl.store(out + slot * size + numbers, score, is_row)


@triton.jit(do_not_specialize=["size", "listed", "height", "dim"])
def score_pairs(
    z: tl.tensor, slots: tl.tensor, order: tl.tensor, loc: tl.tensor, matrices: tl.tensor,
    out: tl.tensor, size: int, listed: int, height: int, dim: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Distances of pairs of a row and a low-rank component.

    Pairs come sorted by their ``slots``, so a tile meets few. ``order`` is each pair's place in the
    table of ``listed`` components for each row.
    """
    numbers = tl.program_id(0).to(tl.int64) * rows + tl.arange(0, rows)
    is_pair = numbers < size
    own = tl.load(slots + numbers, is_pair, -1)
    places = tl.load(order + numbers, is_pair, 0)
    starts = z + places // listed * dim
    last = tl.max(own)
    slot = tl.min(tl.where(is_pair, own, last))
    while slot <= last:
        is_row = own == slot
        found = tiles.distances(starts, is_row, loc, matrices, slot, height, dim, LOW_RANK)
        tl.store(out + places, found, is_row)
        slot = tl.min(tl.where(own > slot, own, last + 1))
