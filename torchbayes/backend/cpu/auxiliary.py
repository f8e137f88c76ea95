"""The label sweep of Neal's (2000) algorithm 8, over a table of log likelihoods."""

from __future__ import annotations

import math

import numpy as np

from torchbayes.backend.cpu.polya import pick
from torchbayes.backend.cpu.runtime import kernel, uniform

Array = np.ndarray


@kernel
def auxiliary(
    first: int,
    stride: int,
    table: Array,
    alpha: Array,
    keys: Array,
    counts: Array,
    offers: Array,
    labels: Array,
    progress: Array,
    scores: Array,
) -> None:
    """Change ``labels`` (S, N), which index the atoms of ``table`` (S, N, atoms), and their counts.

    ``offers`` (S, m) are the auxiliary atoms. They are kept from row to row, and one that a row
    takes is replaced by the next unused draw (Favaro and Teh, 2013). ``progress`` (S, 2) holds the
    next row and that draw; a member stops early when the draws run out.
    """
    _, size, atoms = table.shape
    many = offers.shape[1]
    for s in range(first, len(labels), stride):
        chain_labels = labels[s]
        count = counts[s]
        offer = offers[s]
        row = progress[s, 0]
        unused = progress[s, 1]
        while row < size and unused < atoms:
            if chain_labels[row] >= 0:
                count[chain_labels[row]] -= 1
                if count[chain_labels[row]] == 0:
                    offer[np.int64(uniform(keys[s] + 2 * row) * many)] = chain_labels[row]
                for k in range(unused):
                    scores[k] = table[s, row, k] + math.log(count[k]) if count[k] else -np.inf
                for j in range(many):
                    scores[offer[j]] = table[s, row, offer[j]] + math.log(alpha[s] / many)
                chain_labels[row] = new = pick(scores, unused, uniform(keys[s] + 2 * row + 1))
                count[new] += 1
                for j in range(many):
                    if offer[j] == new:
                        offer[j], unused = unused, unused + 1
            row += 1
        progress[s, 0], progress[s, 1] = row, unused
