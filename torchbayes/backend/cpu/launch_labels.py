"""Calls of the kernels that move single rows between a Dirichlet process's clusters.

Each takes labels (S, N), with -1 for rows that do not count, and returns new ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.allocation import cycle_length
from torchbayes.backend.ops.assignment import FUSED_ROWS, Summed
from torchbayes.core.special import LOG_2PI
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.partitions import PartitionPrior

if TYPE_CHECKING:
    from torchbayes.backend.cpu.collapsed import Urn

NO_FORM = Refusal("the kernels need rows on one rank, and priors that have a form for them")
TOO_MANY_ROWS = Refusal("passes over the rows are quicker for so many")


def has_row_kernels(prior: Family, rows: Rows) -> bool | Refusal:
    return NO_FORM if rows.sharded or prior.kernel_form() is None else True


def algorithm_3(
    rows: Rows, prior: Family, partition: PartitionPrior, labels: Tensor, keys: Tensor, scans: int
) -> Tensor | Refusal:
    if (form := prior.kernel_form()) is None:
        return NO_FORM
    from torchbayes.backend.cpu.collapsed import LANES, collapsed

    new_labels = labels.numpy().copy()
    progress = np.zeros(len(labels), np.int64)
    visits = scans * new_labels.shape[1]
    n_rows = (labels >= 0).sum(1, keepdim=True).double()
    room = 2
    while progress.min() < visits:
        slots = (int(new_labels.max()) + room) // LANES * LANES + LANES
        urn = _urn(rows, form, partition, n_rows, slots)
        _run(collapsed, urn, scans, slots, keys.numpy(), new_labels, visits, progress)
        room = slots
    return torch.from_numpy(new_labels)


def sequential_allocation(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    summed: Summed,
    keys: Tensor,
    proposals: int,
) -> tuple[Tensor, Tensor] | Refusal:
    if (form := prior.kernel_form()) is None:
        return NO_FORM
    from torchbayes.backend.cpu import allocation, runtime

    statistics, labels, _ = summed
    assert isinstance(statistics, Statistics)
    new_labels = labels.numpy().copy()
    events = np.zeros((len(labels), 4), np.int64)
    members, width, dim = statistics.mean.shape
    clusters = allocation.Summed(
        counts=statistics.count.numpy().copy(),
        means=runtime.array(statistics.mean),
        scatters=runtime.array(statistics.scatter).reshape(members, width, -1, dim),
        scales=runtime.array(form[2])[:, 0],
    )
    slots = width + proposals
    plan = allocation.Plan(keys.numpy(), proposals, cycle_length(labels.shape[1]))
    urn = _urn(rows, form, partition, statistics.count, slots)
    _run(
        allocation.allocate, urn, 2 * proposals, allocation.LANES,
        clusters, plan, new_labels, events,
        more_scratch=lambda: [allocation.scratch(labels.shape[1], dim, slots)],
    )  # fmt: skip
    return torch.from_numpy(new_labels), torch.from_numpy(events)


def sum_clusters(rows: Rows, prior: Family, labels: Tensor, earlier: Summary) -> Summed | Refusal:
    if rows.size > FUSED_ROWS:
        return TOO_MANY_ROWS
    if rows.sharded or (form := prior.kernel_form()) is None:
        return NO_FORM
    from torchbayes.backend.cpu import runtime
    from torchbayes.backend.cpu.tally import Clusters, tally

    kind = runtime.KINDS[form[0]]
    vectors, matrices = (runtime.array(value)[:, 0] for value in form[1:])
    x = runtime.array(rows.whole()[0], torch.float64)
    new_labels = labels.numpy().copy()
    dim = x.shape[-1]
    diagonal = kind == runtime.DIAG
    shape = (len(new_labels), int(new_labels.max()) + 2)
    height = 1 if diagonal else dim
    count, mean, scatter = (np.zeros(shape + tail) for tail in ((), (dim,), (height, dim)))
    evidence = np.zeros(len(new_labels))
    runtime.run(
        tally, len(new_labels), runtime.thread_count(30 * new_labels.size * height * dim),
        x, rows.owner_array(len(labels)), kind if diagonal else runtime.FULL, vectors, matrices,
        new_labels, Clusters(count, mean, scatter, evidence),
        scratch=lambda: (np.empty((2, shape[1]), np.int64), np.empty((height, dim))),
    )  # fmt: skip
    width = new_labels.max() + 1
    fields = (count, mean, scatter[:, :, 0] if diagonal else scatter)
    statistics = Statistics(*(torch.from_numpy(field[:, :width]) for field in fields))
    has_evidence = kind != runtime.KNOWN and np.isfinite(evidence).all()
    known_evidence = torch.from_numpy(evidence) if has_evidence else None
    return Summed(statistics, torch.from_numpy(new_labels), known_evidence)


def polya_labels(
    x: Tensor,
    atoms: Components,
    log_p0: Tensor,
    count: Tensor,
    labels: Tensor,
    keys: Tensor,
    partition: PartitionPrior,
) -> Tensor | Refusal:
    if not isinstance(atoms, Normals):
        return NO_FORM
    from torchbayes.backend.cpu import polya, runtime

    array = runtime.array
    members, width, dim = atoms.loc.shape
    parameters = polya.Atoms(
        loc=array(atoms.loc),
        whiten=array(atoms.whiten).reshape(members, width, -1, dim),
        offset=array(atoms.offset - dim * LOG_2PI / 2),
        diagonal=atoms.diagonal,
    )
    runtime.run(
        polya.polya, members, runtime.thread_count(1000 * labels.numel()), array(x), parameters,
        array(log_p0), array(keys), _log_new_weights(partition, count, width),
        np.log(np.arange(width).clip(1) - partition.discount), labels.numpy(),
        scratch=lambda: (np.empty((2, width), np.int64), np.empty(width)),
    )  # fmt: skip
    return labels


def algorithm_8(
    log_likelihoods: Tensor, count: Tensor, alpha: Tensor, labels: Tensor, keys: Tensor, m: int
) -> Tensor | None:
    from torchbayes.backend.cpu.polya import auxiliary
    from torchbayes.backend.cpu.runtime import array

    (members, atoms, _), width = log_likelihoods.shape, count.shape[1]
    new_labels = labels.numpy().copy()
    counts = np.pad(count.numpy(), ((0, 0), (0, atoms - width)))
    offers = np.tile(width + np.arange(m), (members, 1))
    given = array(log_likelihoods.mT), array(alpha), array(keys)
    is_whole = auxiliary(*given, counts, offers, new_labels, np.empty(atoms))
    return torch.from_numpy(new_labels) if is_whole else None


def _urn(
    rows: Rows,
    form: tuple[str, Tensor, Tensor],
    partition: PartitionPrior,
    count: Tensor,
    most_clusters: int,
) -> Urn:
    """Under a known covariance the rows are whitened. ``count`` (S, K) adds up to their number."""
    from torchbayes.backend.cpu import posteriors, runtime
    from torchbayes.backend.cpu.collapsed import Urn

    kind = runtime.KINDS[form[0]]
    vectors, matrices = (runtime.array(value)[:, 0] for value in form[1:])
    x, owners = runtime.array(rows.whole()[0], torch.float64), rows.owner_array(len(count))
    fields = [vectors[:, runtime.MEAN], 1 / vectors[:, runtime.SCALE]]
    if kind == runtime.KNOWN:
        x = (x[owners] - fields[0][:, None]) @ matrices.swapaxes(1, 2)
        owners = np.arange(len(x))
        fields[0] = 0 * fields[0]
    if kind == runtime.FULL:
        root = np.linalg.cholesky(matrices)
        pivots = root.diagonal(0, 1, 2)
        fields[1:] = pivots**-2, (root / pivots[:, None]).reshape(len(root), -1)
    blanks = np.concatenate([np.zeros((len(count), posteriors.MEANS)), *fields], 1)
    log_new = _log_new_weights(partition, count, most_clusters)
    return Urn(x, owners, kind, vectors, blanks, log_new, partition.discount)


def _run(
    kernel: Callable[..., None],
    urn: Urn,
    scans: int,
    slots: int,
    *arguments: object,
    more_scratch: Callable[[], list[object]] = list,
) -> None:
    """Run a kernel whose work is like so many ``scans`` of the rows against so many ``slots``."""
    from torchbayes.backend.cpu import posteriors, runtime

    members = len(urn.owners)
    _, size, dim = urn.x.shape

    def scratch() -> list[object]:
        table = runtime.aligned(1 + urn.blanks.shape[1], slots, np.float64)
        work = runtime.aligned(2 * dim, posteriors.LANES, np.float64)
        return [table[1:], work, table[0], *more_scratch()]

    threads = runtime.thread_count(scans * members * size * slots * (50 + dim * dim))
    runtime.run(kernel, members, threads, urn, *arguments, scratch=scratch)


def _log_new_weights(partition: PartitionPrior, count: Tensor, most: int) -> np.ndarray:
    """The weights of new clusters. They are kept finite, since a kernel multiplies them by 0."""
    return np.maximum(partition.log_new_weights(count, most).numpy(), -1e200)
