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
    responsibilities: Array,
    weights: Array,
    near: Array,
    joined_count: Array,
    joined_centre: Array,
    joined_scatter: Array,
    lost: Array,
) -> None:
    """List each slot's ``near`` (S, K, J) others by ``nearness`` (S, K, K), which is used up.

    The statistics of each pair's union go into zeros (S, K J), and the entropy that it has
    ``lost`` too, from any ``responsibilities`` (S, K, N) of rows with ``weights`` (S, N).
    Where there is no other, a slot lists itself.
    """
    members, width, dim = centre.shape
    tried = near.shape[2]
    for s in range(members):
        for pair in range(width * tried):
            a = b = pair // tried
            best = -np.inf
            if count[s, a] > 0:
                for k in range(width):
                    if k != a and count[s, k] > 0 and nearness[s, a, k] > best:
                        b, best = k, nearness[s, a, k]
            near[s, a, pair % tried] = b
            nearness[s, a, b] = -np.inf
            if a == b:
                continue
            joined_count[s, pair] = count[s, a] + count[s, b]
            share = count[s, b] / joined_count[s, pair]
            first = centre[s, a]
            second = centre[s, b]
            for i in range(dim):
                joined_centre[s, pair, i] = first[i] + share * (second[i] - first[i])
                pull = count[s, a] * share * (second[i] - first[i])
                target = joined_scatter[s, pair, i]
                of_first = scatter[s, a, i]
                of_second = scatter[s, b, i]
                for j in range(np.uint64(dim)):
                    target[j] = of_first[j] + of_second[j] + pull * (second[j] - first[j])
            of_first = responsibilities[s, a]
            of_second = responsibilities[s, b]
            total = 0.0
            for n in range(np.uint64(len(of_first))):
                p, q = of_first[n], of_second[n]
                if min(p, q) > 0:
                    total += weights[s, n] * (p * math.log1p(q / p) + q * math.log1p(p / q))
            lost[s, pair] = total
