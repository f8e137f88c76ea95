"""Exact posteriors over all partitions of a few rows, and chains to hold against them."""

import functools
import math

import numpy as np
import torch
from scipy.special import softmax
from support import PRIORS, scipy_marginal

from benchmarks.samples import blobs
from torchbayes.backend.ops.assignment import Summed
from torchbayes.data.rows import Rows
from torchbayes.partitions import UnknownNumber, process

X = np.array(
    [
        [-1.6, 0.2],
        [-1.2, -0.5],
        [-0.9, 0.4],
        [0.2, 0.1],
        [0.9, 1.6],
        [1.3, 1.1],
        [1.8, -1.2],
        [2, 2],
    ]
)
ALPHA = 0.8
PROCESSES = {
    "dirichlet": lambda ones: process(3 * ones, 0.0),
    "pitman_yor": lambda ones: process(ones, 0.5),
    "unknown_number": lambda ones: UnknownNumber(-ones[:, None].repeat(1, 30) * math.log(30), 0.7),
}


@functools.cache
def partitions(size=8):
    found = [[0]]
    for _ in range(size - 1):
        found = [[*labels, k] for labels in found for k in range(max(labels) + 2)]
    assert len(found) == {3: 5, 8: 4140}[size]
    return np.array(found)


@functools.cache
def posterior(family, discount=0.0, size=8):
    @functools.cache
    def cluster(rows):
        joining = np.log(np.arange(1, len(rows)) - discount).sum()
        return joining + scipy_marginal(family, X[list(rows)])

    return softmax(
        [
            sum(
                math.log(ALPHA + k * discount) + cluster(tuple(np.flatnonzero(labels == k)))
                for k in set(labels)
            )
            for labels in partitions(size)
        ]
    )


def chains_at(family, x, labels):
    """The rows, prior, sums and keys of chains with these ``labels`` (S, N)."""
    chains = len(labels)
    prior = PRIORS[family].map(lambda value: value.expand(chains, 1, *value.shape))
    is_in = labels[:, None] == torch.arange(int(labels.max()) + 1)[:, None]
    summed = Summed(prior.summarise(x[None], is_in.double()), labels.int())
    keys = torch.randint(2**62, (chains,), generator=torch.Generator().manual_seed(0))
    return Rows.of(x[None]).repeated(chains), prior, summed, keys


def scattered_chains(family, process_name, chains, size, width=3):
    """Chains whose rows lie in so many clusters at random."""
    labels = torch.randint(width, (chains, size), generator=torch.Generator().manual_seed(0))
    rows, prior, summed, keys = chains_at(family, blobs(size, 2, 3, spread=2.0)[0], labels)
    return rows, prior, PROCESSES[process_name](torch.ones(chains).double()), summed, keys
