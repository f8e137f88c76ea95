"""Calls of the kernels that move single rows between a Dirichlet process's clusters."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops import split_merge
from torchbayes.backend.ops.labels import FUSED_ROWS, Summed, Sweep
from torchbayes.core import draws
from torchbayes.core.special import LOG_2PI
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.partitions import PartitionPrior

if TYPE_CHECKING:
    from torchbayes.backend.cpu.collapsed import Urn

#: The collapsed sampler gives more effective samples a second on few rows. Around this many the
#: two samplers are about level, and only the blocked one shares a chain's rows among threads.
COLLAPSED_ROWS = 100_000
#: Sequential allocation is accepted less often as rows grow. With few features it gives more
#: effective samples a second than the variational proposal at 40,000 rows, and half at 100,000.
ALLOCATED_ROWS = 50_000
#: A thorough sweep makes so many split-merge proposals, over the number of rows in all its chains.
#: On few rows, that takes about as long as the rest of the sweep.
PROPOSAL_ROWS = 100_000
MOST_PROPOSALS = 60
#: Up to ``FUSED_ROWS`` it makes at least these, which is also the most for any other sweep.
USUAL_PROPOSALS = 10
#: On more rows these hold one split on average. More add time, and few effective samples.
FEWEST_PROPOSALS = 5
NO_FORM = Refusal("the kernels need rows on one rank, and priors that have a form for them")


def quickest_update(prior: Family, rows: Rows) -> str | Refusal:
    if rows.sharded or prior.kernel_form() is None:
        return NO_FORM
    return "collapsed" if rows.size <= COLLAPSED_ROWS else "blocked"


def begin_sweep(
    rows: Rows, prior: Family, partition: PartitionPrior, statistics: Summary, labels: Tensor
) -> Sweep | Refusal:
    form = None if rows.sharded else prior.kernel_form()
    if form is None:
        return NO_FORM
    sweep = FusedSweep(rows, prior, partition, statistics, labels)
    sweep.form = form
    return sweep


class FusedSweep(Sweep):
    """A sweep on kernels. Above ``FUSED_ROWS`` its sums come from a pass over the rows.

    So do its split-merge proposals. A thorough collapsed sweep goes on making them by sequential
    allocation up to ``ALLOCATED_ROWS``.
    """

    form: tuple[str, Tensor, Tensor]
    is_collapsed = False

    @functools.cached_property
    def kernels(self) -> LabelKernels:
        """Made on first use, by when any missing cells have been drawn."""
        return LabelKernels(self.rows, self.form, self.partition, self._summed.statistics.count)

    def collapsed(self, generator: Generator | None, scans: int) -> None:
        keys = draws.new_keys(len(self.labels), generator, self.rows.device)
        self.labels = self.kernels.collapsed(self.labels, keys, scans)
        self.is_collapsed = True

    def split_or_merge(self, generator: Generator | None, thorough: bool) -> dict[str, Tensor]:
        most_rows = ALLOCATED_ROWS if thorough and self.is_collapsed else FUSED_ROWS
        if self.rows.size > most_rows:
            return super().split_or_merge(generator, thorough)
        if thorough:
            affordable = PROPOSAL_ROWS // self.labels.numel()
            fewest = FEWEST_PROPOSALS if self.rows.size > FUSED_ROWS else USUAL_PROPOSALS
            proposals = min(max(affordable, fewest), MOST_PROPOSALS)
        else:
            proposals = min(FUSED_ROWS // self.rows.size, USUAL_PROPOSALS)
        statistics, labels, _ = self.summed()
        assert isinstance(statistics, Statistics)
        self.labels, made = self.kernels.split_merge(
            statistics, labels, proposals, generator, by_cluster=thorough
        )
        return dict(zip(split_merge.EVENTS, made.unbind(1), strict=True))

    def _sum(self) -> Summed:
        if self.rows.size > FUSED_ROWS:
            return self._sum_over(self.rows)
        return Summed(*self.kernels.tally(self.labels))


class LabelKernels:
    """Each method takes labels (S, N), with -1 for rows that do not count, and returns new ones."""

    def __init__(
        self, rows: Rows, form: tuple[str, Tensor, Tensor], partition: PartitionPrior, count: Tensor
    ) -> None:
        from torchbayes.backend.cpu import posteriors, runtime

        self.kind = runtime.KINDS[form[0]]
        self.partition = partition
        self.count = count
        self.vectors, self.matrices = (runtime.array(value)[:, 0] for value in form[1:])
        self.x = runtime.array(rows.whole()[0], torch.float64)
        self.owners = rows.owner_array(len(count))
        x, owners = self.x, self.owners
        fields = [self.vectors[:, runtime.MEAN], 1 / self.vectors[:, runtime.SCALE]]
        if self.kind == runtime.KNOWN:
            x = (x[owners] - fields[0][:, None]) @ self.matrices.swapaxes(1, 2)
            owners = np.arange(len(x))
            fields[0] = 0 * fields[0]
        if self.kind == runtime.FULL:
            root = np.linalg.cholesky(self.matrices)
            pivots = root.diagonal(0, 1, 2)
            fields[1:] = pivots**-2, (root / pivots[:, None]).reshape(len(root), -1)
        self.blanks = np.concatenate([np.zeros((len(count), posteriors.MEANS)), *fields], 1)
        self.urn_rows = x, owners

    def collapsed(self, labels: Tensor, keys: Tensor, scans: int) -> Tensor:
        from torchbayes.backend.cpu.collapsed import LANES, collapsed

        new_labels = labels.numpy().copy()
        progress = np.zeros(len(labels), np.int64)
        visits = scans * new_labels.shape[1]
        room = 2
        while progress.min() < visits:
            slots = (int(new_labels.max()) + room) // LANES * LANES + LANES
            arguments = self._urn(slots), keys.numpy(), new_labels, visits, progress
            self._run(collapsed, scans, slots, *arguments)
            room = slots
        return torch.from_numpy(new_labels)

    def split_merge(
        self,
        statistics: Statistics,
        labels: Tensor,
        proposals: int,
        generator: Generator | None,
        by_cluster: bool,
    ) -> tuple[Tensor, Tensor]:
        """Also returns the splits tried and made, and the merges tried and made (S, 4)."""
        from torchbayes.backend.cpu import allocate, runtime

        new_labels = labels.numpy().copy()
        events = np.zeros((len(labels), 4), np.int64)
        keys = draws.new_keys(len(labels), generator, labels.device).numpy()
        members, width, dim = statistics.mean.shape
        summed = allocate.Summed(
            counts=statistics.count.numpy().copy(),
            means=runtime.array(statistics.mean),
            scatters=runtime.array(statistics.scatter).reshape(members, width, -1, dim),
            scales=self.matrices,
        )
        slots = width + proposals
        wanted = allocate.Proposals(proposals, by_cluster)
        arguments = self._urn(slots), summed, keys, new_labels, wanted, events
        self._run(
            allocate.allocate, 2 * proposals, allocate.LANES, *arguments,
            more_scratch=lambda: [allocate.scratch(labels.shape[1], dim, slots)],
        )  # fmt: skip
        return torch.from_numpy(new_labels), torch.from_numpy(events)

    def tally(self, labels: Tensor) -> tuple[Statistics, Tensor, Tensor | None]:
        """Statistics and labels from the largest cluster on, and any log likelihood (S,)."""
        from torchbayes.backend.cpu import runtime
        from torchbayes.backend.cpu.tally import Clusters, tally

        new_labels = labels.numpy().copy()
        dim = self.x.shape[-1]
        diagonal = self.kind == runtime.DIAG
        shape = (len(new_labels), int(new_labels.max()) + 2)
        height = 1 if diagonal else dim
        count, mean, scatter = (np.zeros(shape + tail) for tail in ((), (dim,), (height, dim)))
        evidence = np.zeros(len(new_labels))
        runtime.run(
            tally, len(new_labels), runtime.thread_count(30 * new_labels.size * height * dim),
            self.x,
            self.owners, self.kind if diagonal else runtime.FULL, self.vectors, self.matrices,
            new_labels, Clusters(count, mean, scatter, evidence),
            scratch=lambda: (np.empty((2, shape[1]), np.int64), np.empty((height, dim))),
        )  # fmt: skip
        width = new_labels.max() + 1
        fields = (count, mean, scatter[:, :, 0] if diagonal else scatter)
        statistics = Statistics(*(torch.from_numpy(field[:, :width]) for field in fields))
        has_evidence = self.kind != runtime.KNOWN and np.isfinite(evidence).all()
        return (
            statistics,
            torch.from_numpy(new_labels),
            torch.from_numpy(evidence) if has_evidence else None,
        )

    def _urn(self, most_clusters: int) -> Urn:
        from torchbayes.backend.cpu.collapsed import Urn

        founding = _log_founding(self.partition, self.count, most_clusters)
        x, owners = self.urn_rows
        discount = self.partition.discount
        return Urn(x, owners, self.kind, self.vectors, self.blanks, founding, discount)

    def _run(
        self,
        kernel: Callable[..., None],
        sweeps: int,
        slots: int,
        *rest: object,
        more_scratch: Callable[[], list[object]] = list,
    ) -> None:
        from torchbayes.backend.cpu import posteriors, runtime

        members = len(self.count)
        _, size, dim = self.x.shape

        def scratch() -> list[object]:
            table = runtime.aligned(1 + self.blanks.shape[1], slots, np.float64)
            work = runtime.aligned(2 * dim, posteriors.LANES, np.float64)
            return [table[1:], work, table[0], *more_scratch()]

        threads = runtime.thread_count(sweeps * members * size * slots * (50 + dim * dim))
        runtime.run(kernel, members, threads, *rest, scratch=scratch)


def polya_labels(
    x: Tensor,
    atoms: Components,
    fresh: Tensor,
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
        array(fresh), array(keys), _log_founding(partition, count, width),
        np.log(np.arange(width).clip(1) - partition.discount), labels.numpy(),
        scratch=lambda: (np.empty((2, width), np.int64), np.empty(width)),
    )  # fmt: skip
    return labels


def _log_founding(partition: PartitionPrior, count: Tensor, most: int) -> np.ndarray:
    """The weights of new clusters. They are kept finite, since a kernel multiplies them by 0."""
    return np.maximum(partition.log_founding(count, most).numpy(), -1e200)
