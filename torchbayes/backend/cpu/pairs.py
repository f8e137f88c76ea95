"""Each normal component's nearest neighbours, and what joining them would give."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu.runtime import kernel

Array = np.ndarray


@kernel
def pairs(
    count: Array,
    centre: Array,
    scatter: Array,
    nearness: Array,
    shares: Array,
    weights: Array,
    near: Array,
    joined_count: Array,
    joined_centre: Array,
    joined_scatter: Array,
    lost: Array,
) -> None:
    """List each slot's ``near`` (S, K, J) others by ``nearness`` (S, K, K), which is used up.

    The statistics of each pair's union go into zeros (S, K J), and the entropy that it has
    ``lost`` too, from any responsibilities ``shares`` (S, K, N) of rows with ``weights`` (S, N).
    Where there is no other, a slot lists itself.
    """
    (members, width, dim), tried = centre.shape, near.shape[2]
    for s in range(members):
        for pair in range(width * tried):
            a = b = pair // tried
            best = -np.inf
            for k in range(width if count[s, a] > 0 else 0):
                if k != a and count[s, k] > 0 and nearness[s, a, k] > best:
                    b, best = k, nearness[s, a, k]
            near[s, a, pair % tried], nearness[s, a, b] = b, -np.inf
            if a == b:
                continue
            joined_count[s, pair] = count[s, a] + count[s, b]
            share, first, second = count[s, b] / joined_count[s, pair], centre[s, a], centre[s, b]
            for i in range(dim):
                joined_centre[s, pair, i] = first[i] + share * (second[i] - first[i])
                pull = count[s, a] * share * (second[i] - first[i])
                target, own, other = joined_scatter[s, pair, i], scatter[s, a, i], scatter[s, b, i]
                for j in range(np.uint64(dim)):
                    target[j] = own[j] + other[j] + pull * (second[j] - first[j])
            own, other, total = shares[s, a], shares[s, b], 0.0
            for n in range(np.uint64(len(own))):
                p, q = own[n], other[n]
                if min(p, q) > 0:
                    total += weights[s, n] * (p * math.log1p(q / p) + q * math.log1p(p / q))
            lost[s, pair] = total
