"""Variational passes for the default mixture, from kernel to kernel with no tensor between."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend import launch_shortlists as shortlists
from torchbayes.backend import launch_sticks as sticks
from torchbayes.backend import launch_wishart as wishart
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Statistics, Summary
from torchbayes.partitions import PartitionPrior


class Passed(NamedTuple):
    """The ``prior`` (S, 1), ``statistics`` (S, K), and the ``elbo`` (S,) before any penalty."""

    prior: Family
    statistics: Summary
    elbo: Tensor


def fused(
    prior: Family,
    statistics: Summary,
    rows: Rows,
    partition: PartitionPrior,
    counts: tuple[int, ...],
    learn: bool,
) -> Passed | None:
    """What ``elbo.passes`` does, or None where these kernels do not apply."""
    given, urn = wishart.arrays(prior, statistics), sticks.urn(partition, statistics.count)
    if given is None or urn is None or rows.missing or rows.sharded:
        return None
    (fields, moments), sharing = given, None
    found = wishart.posteriors(fields, moments, densities=True)
    peaks = found.offset
    for stage, count in enumerate(counts, 1):
        for left in reversed(range(count)):
            if not found.finite:
                return None
            densities = *found[1:], sticks.terms(moments.size, *urn)[0]
            sharing = sharing or shortlists.prepared(rows, moments, densities, sum(counts))
            shortlists.reopen(sharing, found.offset - peaks)
            (summed, totals), peaks = sharing.run(*densities), found.offset
            moments = wishart.Moments(*summed)
            wanted = bool(left) or learn or stage < len(counts)
            found = wishart.posteriors(fields, moments, evidence=not left, densities=wanted)
        if learn and found.finite:
            moved = wishart.moved(fields, moments, found)
            if moved is None:
                return None
            tried = wishart.posteriors(moved, moments, evidence=True, densities=stage < len(counts))
            if not tried.finite:
                return None
            worse = tried.evidence.sum(-1) <= found.evidence.sum(-1)
            for new, old in zip((*moved, *tried), (*fields, *found), strict=True):
                if len(new) and new is not old and worse.any():
                    new[worse] = old[worse]
            fields, found = moved, tried
    if not found.finite:
        return None
    elbo = found.evidence.sum(-1) + sticks.terms(moments.size, *urn)[1] + totals[:, 0]
    statistics = Statistics(*map(torch.from_numpy, moments))
    return Passed(fields.family() if learn else prior, statistics, torch.from_numpy(elbo))
