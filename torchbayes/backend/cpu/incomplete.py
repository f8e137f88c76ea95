"""One fused pass over rows with missing cells, under normal components.

Each row has its own pattern, so here a vector's lanes hold components and not rows. With precision
P and deviations d that are zero where missing, the block P_mm = L diag(1 / h) L^T is factorised for
each row. The squared distance is then d^T P d - sum(h y^2), where L y = (P d)_m.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu import simd
from torchbayes.backend.cpu.assign import Block
from torchbayes.backend.cpu.runtime import aligned, helper, kernel, uniform
from torchbayes.backend.cpu.scores import least_log_share
from torchbayes.backend.cpu.simd import accumulate, fill, if_less, narrow, store
from torchbayes.backend.cpu.sums import recentre
from torchbayes.core.special import LOG_2PI

Array = np.ndarray
#: The offset of an unused slot.
UNUSED = -1e30
#: The counters of two rows' missing cells lie this far apart.
ROW_STRIDE = 1_000_003
# Rows of a group's ``state``, after which come its deviations, y and h.
SCORE, RESPONSIBILITY, LOG_DET, DEVIATIONS = range(4)


class Densities(NamedTuple):
    """The components, laid out in lanes."""

    centres: Array
    loc: Array
    precision: Array
    offset: Array


class Results(NamedTuple):
    """The arrays that a pass writes."""

    labels: Array
    completed: Array
    best: Array
    out: Array
    entropy: Array


def scratch(groups: int, dim: int, padded: int, dtype: np.dtype) -> list[Array]:
    """The working arrays of :func:`assign`."""
    span = simd.NARROW_BYTES // dtype.itemsize
    return [
        aligned(groups * (DEVIATIONS + 3 * dim), span, dtype).reshape(groups, -1, span),
        aligned(groups * dim * dim, span, dtype).reshape(groups, dim, dim, span),
        np.zeros(dim, np.int64),
        np.zeros(padded),
        np.zeros((dim, dim)),
    ]


@helper
def _normal(counter: int) -> float:
    """A standard normal from this counter and the next (Box and Muller, 1958)."""
    radius = np.sqrt(np.float32(-2) * np.log(uniform(counter)))
    return radius * np.cos(np.float32(2 * np.pi) * uniform(counter + 1))


@helper
def _score(
    row: Array, loc: Array, precision: Array, gaps: Array, count: int, state: Array, factor: Array
) -> Array:
    """Minus twice the log density, up to a constant. ``factor`` takes L, and above it L / h."""
    dim = len(row)
    zero = fill(narrow(loc, (0, 0)), 0)
    solved = DEVIATIONS + dim
    inverse = DEVIATIONS + 2 * dim
    square = zero
    log_det = zero
    for i in range(dim):
        store(state, (DEVIATIONS + i, 0), row[i] - narrow(loc, (i, 0)))
    for a in range(count):
        store(state, (DEVIATIONS + gaps[a], 0), zero)
    for i in range(dim):
        deviation = narrow(state, (DEVIATIONS + i, 0))
        half = narrow(precision, (i, i, 0)) * deviation * 0.5
        for j in range(i):
            half = half + narrow(precision, (i, j, 0)) * narrow(state, (DEVIATIONS + j, 0))
        square = square + half * (deviation + deviation)
    for a in range(count):
        pull = zero
        pivot = narrow(precision, (gaps[a], gaps[a], 0))
        for j in range(dim):
            pull = pull + narrow(precision, (gaps[a], j, 0)) * narrow(state, (DEVIATIONS + j, 0))
        for b in range(a):
            value = narrow(precision, (gaps[a], gaps[b], 0))
            for c in range(b):
                value = value - narrow(factor, (c, a, 0)) * narrow(factor, (b, c, 0))
            lower = value * narrow(state, (inverse + b, 0))
            store(factor, (b, a, 0), value)
            store(factor, (a, b, 0), lower)
            pivot = pivot - lower * value
            pull = pull - lower * narrow(state, (solved + b, 0))
        variance = 1 / pivot
        store(state, (solved + a, 0), pull)
        store(state, (inverse + a, 0), variance)
        square = square - pull * pull * variance
        log_det = log_det + simd.log(pivot)
    store(state, (LOG_DET, 0), log_det)
    return square + log_det


@helper
def _add(
    state: Array,
    factor: Array,
    lane: int,
    gaps: Array,
    count: int,
    noise: Array,
    weight: float,
    deviations: Array,
    covariance: Array,
    out: Array,
) -> None:
    """Add a row to one component: drawn with ``noise``, or if that is empty, in expectation."""
    dim = len(covariance)
    for i in range(dim):
        deviations[i] = state[DEVIATIONS + i, lane]
    for a in range(count - 1, -1, -1):
        variance = state[DEVIATIONS + 2 * dim + a, lane]
        value = -np.float64(state[DEVIATIONS + dim + a, lane]) * variance
        if len(noise):
            value += noise[gaps[a]] * np.sqrt(variance)
        for b in range(a + 1, count):
            value -= factor[b, a, lane] * deviations[gaps[b]]
        deviations[gaps[a]] = value
        if len(noise):
            continue
        for b in range(count - 1, a - 1, -1):  # Takahashi's recursion
            value = np.float64(variance) * (a == b)
            for c in range(a + 1, count):
                value -= factor[c, a, lane] * covariance[c, b]
            covariance[a, b] = covariance[b, a] = value
            out[2 + gaps[b], gaps[a]] += weight * value
    out[0, 0] += weight
    for j in range(0, dim, simd.NARROW_BYTES // 8):
        weighted = narrow(deviations, (j,)) * weight
        accumulate(out, (1, j), weighted)
        for i in range(j, dim):
            accumulate(out, (2 + i, j), weighted * deviations[i])


@kernel
def assign(
    first: int,
    stride: int,
    source: Block,
    densities: Densities,
    keys: Array,
    results: Results,
    state: Array,
    factor: Array,
    gaps: Array,
    deviations: Array,
    covariance: Array,
) -> None:
    """Write what ``assign.assign`` does, and add to ``entropy`` (S, parts).

    Components come in G groups of L lanes: ``offset`` is (S, G, L), ``loc`` (S, G, D, L) and
    ``precision`` (S, G, D, D, L). ``centres`` (S, K, D) is ``loc`` again. With ``keys``, labels are
    drawn, and so are the missing cells of the ``completed`` rows (S, N, D).
    """
    x, owners, weights, weight_owners = source
    centres, loc, precision, offset = densities
    labels, completed, best, out, entropy = results
    _, size, dim = x.shape
    members, parts, width, _, _ = out.shape
    _, groups, span = offset.shape
    hard = len(keys) > 0
    cutoff = least_log_share(x.itemsize)
    part_rows = -(-size // parts)
    for task in range(first, members * parts, stride):
        s = task // parts
        part = task % parts
        used = 0
        total = 0.0
        for g in range(groups):
            used = g + 1 if simd.largest(narrow(offset, (s, g, 0))) > UNUSED / 2 else used
        for n in range(part * part_rows, min((part + 1) * part_rows, size)):
            row = x[owners[s], n]
            weight = weights[weight_owners[s], n] if len(weights) else 1.0
            if used == 0 or (weight == 0 and not hard):
                continue
            count = 0
            top = fill(narrow(offset, (s, 0, 0)), 2 * UNUSED)
            for j in range(dim):
                gaps[count] = j
                count += np.isnan(row[j])
            for g in range(used):
                square = _score(row, loc[s, g], precision[s, g], gaps, count, state[g], factor[g])
                score = narrow(offset, (s, g, 0)) - square * 0.5
                store(state, (g, SCORE, 0), score)
                top = simd.maximum(top, score)
            highest = simd.largest(top)
            if len(best):
                best[s, n] = highest - (dim - count) * LOG_2PI / 2
                continue
            masses = scores = fill(top, 0)
            for g in range(used):
                score = simd.maximum(narrow(state, (g, SCORE, 0)) - highest, 2 * cutoff)
                responsibility = if_less(score, cutoff, 0, simd.exp(score))
                store(state, (g, RESPONSIBILITY, 0), responsibility)
                masses = masses + responsibility
                scores = scores + responsibility * (score + narrow(state, (g, LOG_DET, 0)) * 0.5)
            mass = np.float64(simd.total(masses))
            surprise = count * (1 + LOG_2PI) / 2 - simd.total(scores) / mass
            left = uniform(keys[s] + n) * mass if hard else 0.0
            drawn_group = 0
            drawn_lane = 0
            if hard:
                for g in range(used):
                    bits = simd.positive_bits(narrow(state, (g, RESPONSIBILITY, 0)))
                    while bits and left > 0:
                        drawn_group = g
                        drawn_lane = simd.lowest_bit(bits)
                        bits = bits & (bits - 1)
                        left -= state[g, RESPONSIBILITY, drawn_lane]
            noise = completed[s, n] if hard else completed[0, 0, :0]
            if hard:
                surprise = np.float64(highest - state[drawn_group, SCORE, drawn_lane])
                for a in range(count):
                    noise[gaps[a]] = _normal((keys[s] + n) * ROW_STRIDE + 2 * gaps[a])
            total += weight * (surprise if mass == 1 else np.log(mass) + surprise)
            for g in range(drawn_group, drawn_group + 1 if hard else used):
                bits = (
                    1 << drawn_lane
                    if hard
                    else simd.positive_bits(narrow(state, (g, RESPONSIBILITY, 0)))
                )
                while bits:
                    lane = simd.lowest_bit(bits)
                    bits = bits & (bits - 1)
                    row_share = weight * (1.0 if hard else state[g, RESPONSIBILITY, lane] / mass)
                    _add(
                        state[g], factor[g], lane, gaps, count, noise, row_share,
                        deviations, covariance, out[s, part, g * span + lane],
                    )  # fmt: skip
            if hard:
                drawn = drawn_group * span + drawn_lane
                labels[s, n] = drawn if weight > 0 else -1
                for j in range(dim):
                    noise[j] = row[j]
                for a in range(count):
                    noise[gaps[a]] = centres[s, drawn, gaps[a]] + deviations[gaps[a]]
        entropy[s, part] += total
        for k in range(width):
            recentre(out[s, part, k], centres[s, k], dim, False, False)
