"""Variational passes for the default mixture, from kernel to kernel with no tensor between.

This is the twin of the loop in ``ops/passes.py``. Over the calls of a fit to 5,000 rows it was 3.4
times as fast as tensors at 4 features, and 8.9 times at 16: ``python -m benchmarks kernels``.
"""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.backend.cpu import launch_shortlists as shortlists
from torchbayes.backend.cpu import launch_sticks as sticks
from torchbayes.backend.cpu import launch_wishart as wishart
from torchbayes.backend.cpu.launch_wishart import Posteriors
from torchbayes.backend.cpu.wishart_arrays import Moments, Prior
from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.passes import Passed
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Statistics, Summary
from torchbayes.partitions import PartitionPrior


def passes(
    prior: Family,
    statistics: Summary,
    frozen: Summary | None,
    rows: Rows,
    partition: PartitionPrior,
    counts: tuple[int, ...],
    learn: bool,
) -> Passed | Refusal:
    if frozen is not None or rows.missing or rows.sharded:
        return Refusal("the chain of kernels takes complete rows on one rank, none of them frozen")
    if isinstance(packed := wishart.arrays(prior, statistics), Refusal):
        return packed
    if isinstance(urn := sticks.urn(partition, statistics.count), Refusal):
        return urn
    fields, moments = packed
    posterior = wishart.posteriors(fields, moments, densities=True)
    sharing = None
    last_peaks = posterior.offset

    for stage, count in enumerate(counts, 1):
        is_last_stage = stage == len(counts)
        for passes_left in reversed(range(count)):
            if not posterior.finite:
                return wishart.NEEDS_JITTER
            log_weights = sticks.terms(moments.size, *urn)[0]
            densities = posterior.loc, posterior.whiten, posterior.offset, log_weights
            sharing = sharing or shortlists.prepare(rows, moments, densities, sum(counts))
            shortlists.reopen(sharing, posterior.offset - last_peaks)
            last_peaks = posterior.offset
            summed, totals = sharing.run(*densities)
            moments = wishart.Moments(*summed)
            is_end = is_last_stage and not passes_left and not learn
            posterior = wishart.posteriors(
                fields, moments, evidence=not passes_left, densities=not is_end
            )
        if learn:
            adapted = _adapt(fields, moments, posterior, not is_last_stage)
            if adapted is None:
                return wishart.NEEDS_JITTER
            fields, posterior = adapted

    if not posterior.finite:
        return wishart.NEEDS_JITTER
    labelling = sticks.terms(moments.size, *urn)[1]
    entropy = totals[:, 0]
    elbo = posterior.evidence.sum(-1) + labelling + entropy
    statistics = Statistics(*map(torch.from_numpy, moments))
    return Passed(fields.family() if learn else prior, statistics, torch.from_numpy(elbo))


def _adapt(
    prior: Prior, moments: Moments, posterior: Posteriors, with_densities: bool
) -> tuple[Prior, Posteriors] | None:
    """The prior after an empirical Bayes step, wherever that raises the evidence."""
    if not posterior.finite:
        return None
    moved = wishart.step_prior(prior, moments, posterior)
    tried = wishart.posteriors(moved, moments, evidence=True, densities=with_densities)
    if not tried.finite:
        return None
    is_worse = tried.evidence.sum(-1) <= posterior.evidence.sum(-1)
    if is_worse.any():
        for new, old in zip((*moved, *tried), (*prior, *posterior), strict=True):
            if len(new) and not np.shares_memory(new, old):
                new[is_worse] = old[is_worse]
    return moved, tried
