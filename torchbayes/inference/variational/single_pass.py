"""Lin's single pass with its housekeeping, which gives the same result for any chunking."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.ops import sequential
from torchbayes.families import Family, Summary
from torchbayes.inference.variational import merges
from torchbayes.inference.variational.elbo import Settings

#: Components are merged and pruned after this many rows, and again whenever the rows double.
FIRST_MERGE = 1024
#: The longest run of rows without merging; under decay it is ``FIRST_MERGE``.
LONGEST_RUN = 65536


def advance(
    prior: Family, statistics: Summary, seen: int, x: Tensor, weights: Tensor, settings: Settings
) -> tuple[Summary, dict[str, Tensor]]:
    """Continue a pass that has met ``seen`` rows over more rows (S, N, D)."""
    births = joins = torch.zeros_like(statistics.count[:, 0])
    longest = LONGEST_RUN if settings.decay == 1 else FIRST_MERGE
    while x.shape[1]:
        run = min(max(1 << seen.bit_length(), FIRST_MERGE), longest)
        length = min(run - seen % run, x.shape[1])
        statistics, born = sequential.absorb(
            prior, statistics, x[:, :length], weights[:, :length], settings, exact=True
        )
        x = x[:, length:]
        weights = weights[:, length:]
        seen = seen + length
        births = births + born
        if seen % run == 0:
            statistics, joined = merges.merge_and_prune(prior, statistics, settings.partition)
            statistics = statistics.compact()
            joins = joins + joined
    return statistics, {"births": births, "merges": joins}
