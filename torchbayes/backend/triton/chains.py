"""The recursions of ``ops/chains.py``. A program takes one sequence, and holds its transitions."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbayes.backend.ops.chains import IMPOSSIBLE, Sequences, Smoothed
from torchbayes.backend.triton import packing

#: Every launch has a tile of this size, so that its first use has tried the very same binary.
MOST_STATES = 64
WARPS = 16


@triton.jit
def _own_moves(moves: tl.tensor, width: int, rows: tl.constexpr) -> tuple:
    """The sequence's log transitions, with the places of their cells and which of those exist."""
    states = tl.arange(0, rows)
    places = (tl.program_id(0).to(tl.int64) * width + states[:, None]) * width + states[None, :]
    is_cell = (states < width)[:, None] & (states < width)[None, :]
    return tl.load(moves + places, is_cell, -1e36), places, is_cell


@triton.jit(do_not_specialize=["width"])
def forward(
    scores: tl.tensor, moves: tl.tensor, edges: tl.tensor, mask: tl.tensor, totals: tl.tensor,
    table: tl.tensor, width: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Store the log probabilities given the rows so far."""
    own, _, _ = _own_moves(moves, width, rows)
    states, sequence = tl.arange(0, rows), tl.program_id(0)
    predicted = tl.zeros((rows,), tl.float64)
    for row in range(tl.load(edges + sequence), tl.load(edges + sequence + 1)):
        if tl.load(mask + row) != 0:
            ahead = predicted + tl.load(scores + row * width + states, states < width, -1e36)
            best = tl.max(ahead)
            total = best + tl.log(tl.sum(tl.exp(ahead - best)))
            tl.store(totals + row, total)
            tl.store(table + row * width + states, ahead - total, states < width)
            pairs = (ahead - total)[:, None] + own
            top = tl.max(pairs, 0)
            predicted = top + tl.log(tl.sum(tl.exp(pairs - top[None, :]), 0))


@triton.jit(do_not_specialize=["width"])
def backward(
    table: tl.tensor, moves: tl.tensor, edges: tl.tensor, mask: tl.tensor, smoothed: tl.tensor,
    counts: tl.tensor, width: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """From those, store the probabilities given all rows, and the expected moves."""
    own, places, is_cell = _own_moves(moves, width, rows)
    states, sequence = tl.arange(0, rows), tl.program_id(0)
    end = tl.load(edges + sequence + 1)
    later, sums = tl.zeros((rows,), tl.float64), tl.zeros((rows, rows), tl.float64)
    for step in range(0, end - tl.load(edges + sequence)):
        row = end - 1 - step
        if tl.load(mask + row) != 0:
            state = tl.load(table + row * width + states, states < width, -1e36)
            pairs = state[:, None] + own
            pairs = tl.exp(pairs - tl.max(pairs, 0)[None, :])
            pairs = pairs * (later / tl.sum(pairs, 0))[None, :]
            sums += pairs
            later = tl.where(tl.sum(later) > 0, tl.sum(pairs, 1), tl.exp(state))
            tl.store(smoothed + row * width + states, later, states < width)
    tl.store(counts + places, sums, is_cell)


@triton.jit(do_not_specialize=["width"])
def best_scores(
    scores: tl.tensor, moves: tl.tensor, edges: tl.tensor, mask: tl.tensor, table: tl.tensor,
    width: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """Store the weight of the best path to each state, less the best of those."""
    own, _, _ = _own_moves(moves, width, rows)
    states, sequence = tl.arange(0, rows), tl.program_id(0)
    predicted = tl.zeros((rows,), tl.float64)
    for row in range(tl.load(edges + sequence), tl.load(edges + sequence + 1)):
        if tl.load(mask + row) != 0:
            ahead = predicted + tl.load(scores + row * width + states, states < width, -1e36)
            ahead -= tl.max(ahead)
            tl.store(table + row * width + states, ahead, states < width)
            predicted = tl.max(ahead[:, None] + own, 0)


@triton.jit(do_not_specialize=["width"])
def trace_back(
    table: tl.tensor, moves: tl.tensor, edges: tl.tensor, mask: tl.tensor, path: tl.tensor,
    width: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    states, sequence = tl.arange(0, rows), tl.program_id(0).to(tl.int64)
    end, onward = tl.load(edges + sequence + 1), tl.zeros((rows,), tl.float64)
    for step in range(0, end - tl.load(edges + sequence)):
        row = end - 1 - step
        if tl.load(mask + row) != 0:
            state = tl.load(table + row * width + states, states < width, -1e36)
            label = tl.argmax(state + onward, 0)
            tl.store(path + row, label)
            onward = tl.load(moves + (sequence * width + states) * width + label, states < width, 0)


def smooth(scores: Tensor, log_transitions: Tensor, sequences: Sequences, back: bool) -> Smoothed:
    scores, *chain = _packed(scores, log_transitions, sequences)
    totals, table = scores.new_zeros(len(scores)), torch.full_like(scores, -torch.inf)
    counts = torch.zeros_like(chain[0])
    _start(forward, scores, *chain, totals, table)
    if not back:
        return Smoothed(totals, table.exp_(), counts)
    _start(backward, table, *chain, scores.zero_(), counts)
    return Smoothed(totals, scores, counts)


def best_path(scores: Tensor, log_transitions: Tensor, sequences: Sequences) -> Tensor:
    scores, *chain = _packed(scores, log_transitions, sequences)
    table, path = torch.empty_like(scores), sequences.edges.new_full((len(scores),), -1)
    _start(best_scores, scores, *chain, table)
    _start(trace_back, table, *chain, path)
    return path


def _packed(scores: Tensor, log_transitions: Tensor, sequences: Sequences) -> list[Tensor]:
    """Copies, which start on a fresh allocation."""
    finite = [part.clamp(min=IMPOSSIBLE).contiguous() for part in (scores, log_transitions)]
    return [*finite, sequences.edges.clone(), sequences.mask.to(torch.int8)]


def _start(kernel: object, table: Tensor, moves: Tensor, *others: Tensor) -> None:
    packing.start(
        kernel, len(moves), table, moves, *others, table.shape[1], rows=MOST_STATES, num_warps=WARPS
    )
