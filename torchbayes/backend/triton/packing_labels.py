"""Lays tensors out for the kernels that move one row at a time, and starts them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.ops.allocation import UNION, cycle_length
from torchbayes.backend.ops.assignment import Summed
from torchbayes.backend.triton import allocation, collapsed, packing, urn
from torchbayes.backend.triton.forms import NARROW, Form
from torchbayes.core import constants, linalg
from torchbayes.data.rows import Rows
from torchbayes.families import Family
from torchbayes.partitions import PartitionPrior

#: A chain's steps follow one another, so one warp takes it, and a processor holds many chains.
ONE_WARP = {"num_warps": 1}


class Urn(NamedTuple):
    """The rows (B, N, D) and each member's prior, as the first arguments of both kernels.

    Attributes:
        kappas: (S, D).
        dfs: (S, D), twice the shape if the covariance is diagonal.
        blanks: (S, cells), the entry of an empty cluster.
        constants: (S, N + 1), the terms of a score that depend only on the cluster's count.
    """

    x: Tensor
    owners: Tensor
    kappas: Tensor
    dfs: Tensor
    blanks: Tensor
    constants: Tensor

    @classmethod
    def of(cls, rows: Rows, prior: Family, discount: float, members: int) -> Urn:
        form = prior.kernel_form()
        assert form is not None
        x = rows.whole()[0].double().contiguous()
        _, size, dim = x.shape
        means, kappas, dfs, scales, _ = form[1][:, 0].expand(members, -1, -1).unbind(1)
        count = constants.steps(0, 1, size + 1, x)[:, None]
        if prior.diagonal:
            root = scales.rsqrt()[:, None]
            volume, kappa, df, block = root[:, 0].log().sum(-1), kappas, dfs, 1
        else:
            root = linalg.whitener(form[2][:, 0]).mT
            volume, kappa, df, block = linalg.half_log_det(root), kappas[:, :1], dfs[:, :1], dim
        half = (df[:, None] + count + 1) / 2
        terms = half.lgamma() - (half - block / 2).lgamma()
        terms = terms - (kappa[:, None] + count).reciprocal().log1p() * (block / 2)
        terms = terms.sum(-1) + torch.where(count > 0, count - discount, 1)[:, 0].log()
        blanks = x.new_zeros(members, 2 + root.shape[1], NARROW)
        blanks[:, 0, urn.VOLUME.value] = volume
        blanks[:, 1, :dim] = means
        blanks[:, 2:, :dim] = root
        owners = packing.owners_of(rows, members)
        return cls(x, owners, kappas.clone(), dfs.clone(), blanks.flatten(1), terms)


def scan(
    rows: Rows, prior: Family, partition: PartitionPrior, labels: Tensor, keys: Tensor, scans: int
) -> Tensor:
    """It waits twice: for the number of slots, and to see that no chain ran out of them."""
    given = Urn.of(rows, prior, partition.discount, len(labels))
    (members, size), cells = labels.shape, given.blanks.shape[1]
    new_labels = labels.to(torch.int32, copy=True).contiguous()
    progress, is_full = (new_labels.new_zeros(members) for _ in range(2))
    n_rows = (labels >= 0).sum(1, keepdim=True).double()
    room, is_done = NARROW // 4, False
    while not is_done:
        slots = (int(new_labels.max()) + room) // NARROW * NARROW + NARROW
        packing.start(
            collapsed.scan, members,
            *given, partition.log_new_weights(n_rows, slots).contiguous(), keys.contiguous(),
            given.x.new_empty(members, slots, cells), new_labels, progress, is_full,
            size, rows.shape[2], cells, slots, scans * size, form=form_of(prior).value, **ONE_WARP,
        )  # fmt: skip
        room, is_done = slots, not is_full.any()
    return new_labels.to(labels.dtype)


def allocate(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    summed: Summed,
    keys: Tensor,
    proposals: int,
) -> tuple[Tensor, Tensor]:
    count = summed.statistics.count
    given = Urn.of(rows, prior, partition.discount, len(count))
    (members, width), size, cells = count.shape, rows.shape[1], given.blanks.shape[1]
    labels = summed.labels.to(torch.int32, copy=True).contiguous()
    sizes = torch.nn.functional.pad(count.round().int(), (0, proposals)).contiguous()
    totals = torch.stack([sizes.sum(1), sizes.count_nonzero(1)], 1).int()
    events = labels.new_empty(members, 4)
    packing.start(
        allocation.allocate, members,
        *given, partition.log_new_weights(count, width + proposals).contiguous(),
        keys.contiguous(), given.x.new_empty(members, UNION + 1, cells), labels,
        torch.empty_like(labels), sizes, totals, events,
        size, rows.shape[2], cells, width, proposals, cycle_length(size),
        form=form_of(prior).value, **ONE_WARP,
    )  # fmt: skip
    return labels.to(summed.labels.dtype), events.long()


def form_of(prior: Family) -> Form:
    return Form.DIAGONAL if prior.diagonal else Form.FULL
