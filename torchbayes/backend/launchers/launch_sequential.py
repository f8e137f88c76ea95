"""Packs the arguments of the row-by-row variational pass, and unpacks its results."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes import backend
from torchbayes.families import Family, Statistics, Summary
from torchbayes.partitions import PartitionPrior

#: A row of weight w is met ceil(w) times, up to this many, with an equal part of w each time.
REPEATS = 64


def fused(
    prior: Family,
    partition: PartitionPrior,
    statistics: Summary,
    x: Tensor,
    weights: Tensor,
    rules: tuple[float, float, int],
) -> tuple[Statistics, Tensor] | None:
    """The statistics and the births (S,), or None where the kernel does not apply.

    ``rules`` are the birth threshold, the decay and the most slots.
    """
    form = prior.kernel_form() if backend.usable(x) else None
    urn = partition.kernel_form()
    if form is None or urn is None:
        return None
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
