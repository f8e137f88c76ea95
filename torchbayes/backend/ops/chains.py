"""The forward-backward recursion of a Markov chain, and its best path (Rabiner, 1989).

A path z of a sequence has the log weight sum_t s_t(z_t) + sum_t A(z_{t-1}, z_t). With

    a_t(k) = s_t(k) + log sum_j exp(a_{t-1}(j) + A(j, k)) - c_t,

where c_t makes exp(a_t) add up to 1, the c_t add up to the log of all paths' weight. Going back,
the chance of j and then k is that of k given all rows, times that of j given k and the rows so far.
Nothing grows with t, so a long sequence neither underflows nor drifts.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation

#: It stands for the log of 0, so that differences stay finite.
IMPOSSIBLE = -1e30


class Sequences(NamedTuple):
    """Q sequences, laid end to end in N rows.

    Attributes:
        edges: (Q + 1,), where each begins, and where the last ends.
        mask: (N,). The chain passes over the rows where it is False.
    """

    edges: Tensor
    mask: Tensor


class Smoothed(NamedTuple):
    """Each row's c_t (N,), the states' ``probabilities`` (N, K), and moves' counts (Q, K, K)."""

    log_likelihoods: Tensor
    probabilities: Tensor
    counts: Tensor


@operation
def smooth(scores: Tensor, log_transitions: Tensor, sequences: Sequences, back: bool) -> Smoothed:
    """For float64 ``scores`` (N, K) and ``log_transitions`` (Q, K, K).

    Unless it goes ``back``, the probabilities are given the rows so far, and the counts are 0.
    """
    scores, moves = scores.clamp(min=IMPOSSIBLE), log_transitions.clamp(min=IMPOSSIBLE)
    size, width = scores.shape
    table, totals = scores.new_zeros(size + 1, width), scores.new_zeros(size + 1)
    state, counts = torch.zeros_like(moves[:, 0]), torch.zeros_like(moves)
    has_begun = torch.zeros_like(state[:, :1], dtype=torch.bool)
    for rows, places, is_row in _steps(sequences, False):
        ahead = (state[..., None] + moves).logsumexp(1).where(has_begun, 0.0) + scores[rows]
        total = ahead.logsumexp(1)
        state, has_begun = (ahead - total[:, None]).where(is_row, state), has_begun | is_row
        table[places], totals[places] = state, total
    later, has_begun = state.exp(), torch.zeros_like(has_begun)
    for rows, places, is_row in _steps(sequences, True) if back else ():
        pairs = (table[rows][..., None] + moves).softmax(1) * later[:, None]
        counts += pairs * (has_begun & is_row)[..., None]
        later, has_begun = pairs.sum(2).where(has_begun & is_row, later), has_begun | is_row
        table[places] = later
    probabilities = table[:size] if back else table[:size].exp() * sequences.mask[:, None]
    return Smoothed(totals[:size], probabilities, counts)


@operation
def best_path(scores: Tensor, log_transitions: Tensor, sequences: Sequences) -> Tensor:
    """The states (N,) of each sequence's path of most weight. Rows that are passed over get -1."""
    scores, moves = scores.clamp(min=IMPOSSIBLE), log_transitions.clamp(min=IMPOSSIBLE)
    size = len(scores)
    sources = scores.new_zeros(size + 1, scores.shape[1], dtype=torch.int64)
    state = torch.zeros_like(moves[:, 0])
    has_begun = torch.zeros_like(state[:, :1], dtype=torch.bool)
    for rows, places, is_row in _steps(sequences, False):
        best, sources[places] = (state[..., None] + moves).max(1)
        ahead = best.where(has_begun, 0.0) + scores[rows]
        state = (ahead - ahead.amax(1, keepdim=True)).where(is_row, state)
        has_begun = has_begun | is_row
    path, label = sources.new_full((size + 1,), -1), state.argmax(1, keepdim=True)
    for rows, places, is_row in _steps(sequences, True):
        path[places] = label[:, 0]
        label = sources[rows].gather(1, label).where(is_row, label)
    return path[:size]


def _steps(sequences: Sequences, backwards: bool) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """At each time, the rows (Q,) to read, those to write, and which (Q, 1) count.

    The others write to a spare last row.
    """
    edges, mask = sequences
    times = range(int(edges.diff().max()))
    for time in reversed(times) if backwards else times:
        rows = (edges[:-1] + time).clamp(max=len(mask) - 1)
        is_row = (edges[:-1] + time < edges[1:]) & mask[rows]
        yield rows, rows.where(is_row, len(mask)), is_row[:, None]
