"""The variational terms of a Pitman-Yor process, whose sticks are broken in order of size."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu.runtime import kernel
from torchbayes.backend.cpu.wishart import digamma

Array = np.ndarray


@kernel
def sticks(
    count: Array, order: Array, alpha: Array, discount: float, log_weights: Array, term: Array
) -> None:
    """Write ``expected_log_weights`` (S, K) and ``elbo_term`` (S,) of ``PitmanYor``.

    ``order`` (S, K) lists the slots from the largest.
    """
    members, width = count.shape
    for s in range(members):
        total = later = passed = value = 0.0
        for k in range(width):
            total = later = total + count[s, k]
        for place in range(width):
            k = order[s, place]
            later = max(later - count[s, k], 0.0)
            a = 1 - discount
            b = alpha[s] + discount * (place + 1)
            taken, left = a + count[s, k], b + later
            log_weights[s, k] = -np.inf
            if count[s, k] > 1e-6 * min(total, 1.0):
                whole = digamma(taken + left)
                log_weights[s, k] = digamma(taken) - whole + passed
                passed += digamma(left) - whole
            if count[s, k] > 0:
                value += math.lgamma(taken) + math.lgamma(left) - math.lgamma(taken + left)
                value -= math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
        term[s] = value
