"""Packs the arguments of the row-by-row variational pass, and unpacks its results.

Tensors must take each row in a step of its own, so this kernel is some hundreds of times as fast.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.assignment import REPEATS, SinglePassRules
from torchbayes.families import Family, Statistics, Summary

#: Past these dimensions, full and diagonal, it is too slow for rows that a search will revisit.
EXACT_FEATURES = {False: 24, True: 64}


def absorb(
    prior: Family,
    statistics: Summary,
    x: Tensor,
    weights: Tensor,
    settings: SinglePassRules,
    exact: bool,
) -> tuple[Statistics, Tensor] | Refusal:
    is_affordable = exact or x.shape[-1] <= EXACT_FEATURES[prior.diagonal]
    if settings.minibatch is not None or not is_affordable or x.isnan().any():
        return Refusal("the kernel takes complete rows one by one, and these go in mini-batches")
    form = prior.kernel_form()
    urn = settings.partition.kernel_form()
    if form is None or urn is None:
        return Refusal("the family or the prior on partitions has no form for kernels")
    x, weights = x.double(), weights.double()
    rules = settings.birth_threshold, settings.decay, settings.max_clusters
    assert isinstance(statistics, Statistics)
    from torchbayes.backend.cpu import runtime
    from torchbayes.backend.cpu.sequential import LANES, Rules, sequential

    array = runtime.array
    members, size, dim = x.shape
    fields = statistics.count[..., None], statistics.mean, statistics.scatter.flatten(2)
    tables = array(torch.cat(fields, -1).mT)
    progress = np.zeros((members, 3), np.int64)
    fixed = (
        array(x),
        array(weights),
        runtime.KINDS[form[0]],
        array(form[1][:, 0]),
        array(form[2][:, 0]),
    )
    threads = runtime.thread_count(500 * members * size)

    def scratch() -> tuple[np.ndarray, np.ndarray]:
        work = runtime.aligned(dim * dim * (form[0] == "full") + 4 * dim, LANES, np.float64)
        return work, runtime.aligned(1, tables.shape[-1], np.float64)[0]

    while (progress[:, 0] < size).any():
        narrower, width = tables, tables.shape[-1]
        slots = (width + width // 2) // LANES * LANES + LANES
        tables = runtime.aligned(members * tables.shape[1], slots, np.float64)
        tables = tables.reshape(members, -1, slots)
        tables[..., :width] = narrower
        runtime.run(
            sequential,
            members,
            threads,
            *fixed,
            Rules(float(urn[0]), urn[1], *rules, REPEATS),
            tables,
            progress,
            scratch=scratch,
        )
    width = max(
        int((tables[:, 0].any(0) * np.arange(tables.shape[-1])).max()) + 1,
        statistics.count.shape[1],
    )
    table = torch.from_numpy(tables[..., :width]).mT
    scatter = table[..., 1 + dim :]
    if not statistics.diagonal:
        scatter = scatter.unflatten(-1, (dim, dim)).tril()
        scatter = scatter + scatter.tril(-1).mT
    fields = table[..., 0], table[..., 1 : 1 + dim], scatter
    births = torch.from_numpy(progress[:, 2]).double()
    return Statistics(*(field.contiguous() for field in fields)), births
