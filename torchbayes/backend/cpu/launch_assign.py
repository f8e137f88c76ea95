"""Packs the arguments of the fused pass, and unpacks its results."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.assignment import Assignment, Drawing
from torchbayes.core.special import student_constant
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Statistics, Summary, tails
from torchbayes.families.gaussian.densities import Elliptical, Normals
from torchbayes.families.tails import Expectation

Array = np.ndarray
#: Up to this many rows in all, a single Student-t distribution does not repay loading the kernel.
FUSED_ROWS = 20_000
NOT_COMPLETE_NORMALS = Refusal("the kernel is for complete rows under normal components")


def assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    mask: Tensor | None,
    drawing: Drawing | None,
) -> Assignment | Refusal:
    if rows.missing or not isinstance(components, Normals):
        return NOT_COMPLETE_NORMALS
    if drawing is None:
        return fused(rows, components, log_weights, mask=mask)
    keys, preset = drawing.keys, drawing.preset
    labels = blank_labels(rows, keys) if preset is None else preset.int().clone()
    return fused(rows, components, log_weights, keys, mask, labels, keep=preset is not None)


def label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary | Refusal:
    """A pass in which every row keeps its label, so that the components only give the centres."""
    if rows.missing or type(family.empty((0, 0))) is not Statistics:
        return NOT_COMPLETE_NORMALS
    members = len(labels)
    blank = Statistics.zeros((members, width), near.shape[-1], family.diagonal, near)
    components = Normals(near.double().expand_as(blank.mean), blank.scatter, blank.count)
    keys = labels.new_zeros(members, dtype=torch.int64)
    return fused(rows, components, blank.count, keys, None, labels.int().clone(), True).statistics


def best_scores(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor | Refusal:
    if missing or not isinstance(components, Normals):
        return NOT_COMPLETE_NORMALS
    best = log_weights.new_empty(x.shape[:2])
    fused(Rows.of(x), components, log_weights, best=best)
    return best


def precisions(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    df: Tensor | None,
    coefficients: Tensor | None,
) -> Expectation | Refusal:
    members, width, dim = components.loc.shape
    if rows.missing or df is None or coefficients is not None:
        return Refusal("the kernel is for complete rows under Student-t components")
    if width == 1 and rows.size * members <= FUSED_ROWS:
        return Refusal("one distribution of few rows does not repay loading the kernel")
    passed = fused(rows, components, log_weights + student_constant(df, dim), df=df)
    assert passed.tail_sums is not None and isinstance(passed.statistics, Statistics)
    sums = tails.Sums.of_complete(passed.tail_sums, dim)
    return Expectation(passed.entropy, passed.statistics, sums)


def blank_labels(rows: Rows, keys: Tensor) -> Tensor:
    return keys.new_empty((len(keys), rows.shape[1]), dtype=torch.int32)


def fused(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    keys: Tensor | None = None,
    mask: Tensor | None = None,
    labels: Tensor | None = None,
    keep: bool = False,
    best: Tensor | None = None,
    df: Tensor | None = None,
) -> Assignment:
    """This rank's pass on the kernel. With ``df``, the log-likelihood takes the entropy's place."""
    from torchbayes.backend.cpu.runtime import array

    sharing = Pass(rows, components.loc.shape, components.diagonal, df is not None)
    loc, whiten, offset, weights = map(array, (*_fields(components), log_weights))
    summed, totals = sharing.run(loc, whiten, offset, weights, keys, mask, labels, keep, best, df)
    sums = None if df is None else torch.from_numpy(totals[:, 1:]).unflatten(1, (df.shape[1], -1))
    statistics = Statistics(*map(torch.from_numpy, summed))
    return Assignment(statistics, torch.from_numpy(totals[:, 0]), labels, None, sums)


def responsibilities(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor | Refusal:
    if missing or not isinstance(components, Normals):
        return NOT_COMPLETE_NORMALS
    from torchbayes.backend.cpu.runtime import array

    rows = Rows.of(x.contiguous())
    sharing = Pass(rows, components.loc.shape, components.diagonal)
    shares = sharing.shares(*map(array, (*_fields(components), log_weights)))
    return torch.from_numpy(shares[..., : rows.shape[1]])


def _fields(components: Elliptical) -> tuple[Tensor, Tensor, Tensor]:
    return components.loc, components.whiten, components.offset


class Pass:
    """The kernel's pass over ``rows`` for components of ``shape`` (S, K, D). It can be repeated.

    Attributes:
        span: the rows in a tile.
        listed: (S, tiles, K) or empty: the components that each tile is scored against.
    """

    def __init__(
        self, rows: Rows, shape: tuple[int, ...], diagonal: bool, student: bool = False
    ) -> None:
        from torchbayes.backend.cpu import assign as kernel
        from torchbayes.backend.cpu.simd import WIDE_BYTES
        from torchbayes.backend.cpu.sums import padded_features

        self.rows = rows
        self.diagonal = diagonal
        self.student = student
        members, width, dim = shape
        self.dtype = np.dtype(f"f{rows.dtype.itemsize}")
        self.owners, self.span = rows.owner_array(members), WIDE_BYTES // self.dtype.itemsize
        self.padded = dim if kernel.dense(dim, student) else padded_features(dim)
        self.listed, self._shares = np.empty((0, 0, 0), np.bool_), np.empty((0, 0, 0), self.dtype)
        self._scratch: dict[int, Sequence[object]] = {}
        # A closure over self would keep each streamed block alive until the garbage is collected.
        self._new_scratch = functools.partial(
            kernel.scratch, width, dim, self.padded, self.dtype, student
        )

    def shares(self, loc: Array, whiten: Array, offset: Array, log_weights: Array) -> Array:
        """Weighted responsibilities (S, K, N), padded with zeros to whole tiles."""
        shape = *offset.shape, -(-self.rows.shape[1] // self.span) * self.span
        self._shares = shares = np.zeros(shape, self.dtype)
        self.run(loc, whiten, offset, log_weights)
        self._shares = shares[:0]
        return shares

    def run(
        self,
        loc: Array,
        whiten: Array,
        offset: Array,
        log_weights: Array,
        keys: Tensor | None = None,
        mask: Tensor | None = None,
        labels: Tensor | None = None,
        keep: bool = False,
        best: Tensor | None = None,
        df: Tensor | None = None,
    ) -> tuple[list[Array], Array]:
        """The fields of the statistics, and the totals (S, 1 + tail sums)."""
        from torchbayes.backend.cpu import assign as kernel
        from torchbayes.backend.cpu import runtime, scores, sums

        array = runtime.array
        rows = self.rows
        diagonal = self.diagonal
        padded = self.padded
        members, width, dim = loc.shape
        nothing = np.empty((0, 0))
        whiten = whiten.astype(self.dtype, copy=False).reshape(members, width, -1, dim)
        degrees = nothing if df is None else array(df)
        densities = kernel.Densities(
            loc, whiten, offset + log_weights, degrees, log_weights.argmax(-1), diagonal
        )
        summed = None
        totals = np.zeros((members, 1 + scores.TAIL_SUMS * width * self.student))
        for start, x, weights in rows.blocks():
            part = slice(start, start + x.shape[1])
            size = x.shape[1]
            weights = weights if mask is None else mask[:, part]
            work = size * members * width * (whiten[0, 0].size + 24) / 2 * (1 + 2 * self.student)
            threads = runtime.thread_count(work)
            parts = runtime.part_count(members, threads, work, size / width)
            out = sums.blank((members, parts, width), padded, diagonal)
            # Spare rows keep the threads' sums off each other's cache lines.
            lanes = np.zeros((members, parts, totals.shape[1] + 4 * (threads > 1), self.span))
            drawn = nothing.astype(np.int32) if labels is None else array(labels[:, part])
            block = kernel.Block(
                x=array(x),
                owners=self.owners,
                weights=nothing.astype(self.dtype)
                if weights is None
                else array(weights, rows.dtype),
                weight_owners=self.owners if mask is None else np.arange(members),
            )
            draws = kernel.Draws(
                self.owners[:0] if keys is None else array(keys) + start, drawn, keep
            )
            highest = nothing if best is None else best.numpy()
            results = kernel.Results(highest, self._shares, self.listed, out, lanes)
            modes = kernel.Modes(
                is_weighted=weights is not None,
                draws_labels=keys is not None,
                is_student=df is not None,
                writes_best=best is not None,
                writes_shares=len(self._shares) > 0,
                has_shortlists=len(self.listed) > 0,
            )
            scratch = functools.partial(self._scratch_for, itertools.count())
            runtime.run(
                kernel.assign,
                members * parts,
                threads,
                block,
                densities,
                modes,
                draws,
                results,
                scratch=scratch,
            )
            if labels is not None and not labels[:, part].is_contiguous():
                labels[:, part] = torch.from_numpy(drawn)
            totals += lanes[:, :, : totals.shape[1]].sum((1, 3))
            summed = gather(summed, out, dim, diagonal)
        shapes = loc.shape[:2], loc.shape, loc.shape + (dim,) * (not diagonal)
        return summed or [*map(np.zeros, shapes)], totals

    def _scratch_for(self, threads: Iterator[int]) -> Sequence[object]:
        """The next thread's working arrays, which a pass leaves ready for another."""
        thread = next(threads)
        if thread not in self._scratch:
            self._scratch[thread] = self._new_scratch()
        return self._scratch[thread]


def gather(earlier: list[Array] | None, out: Array, dim: int, diagonal: bool) -> list[Array]:
    """The fields of the ``earlier`` statistics together with each part of a kernel's ``out``."""
    counts = out[..., 0, 0]
    means = out[..., 1, :dim]
    scatters = out[..., 2, :dim] if diagonal else out[..., 2 : 2 + dim, :dim]
    if out.shape[1] == 1:
        fields = [field[:, 0].copy() for field in (counts, means, scatters)]
    else:
        fields = _pool(counts, means, scatters)
    if earlier is None:
        return fields
    old, new = (Statistics(*map(torch.from_numpy, piece)) for piece in (earlier, fields))
    return [field.numpy() for field in vars(old.merge(new)).values()]


def _pool(counts: Array, means: Array, scatters: Array) -> list[Array]:
    """Statistics (S, K) of all the parts (S, P, K) at once, since the other threads wait for it."""
    count = counts.sum(1)
    shares = counts / np.where(count == 0, 1, count)[:, None]
    # Measured from one part's mean, a constant column stays exactly constant.
    origin = np.take_along_axis(means, counts.argmax(1)[:, None, :, None], 1)
    mean = origin[:, 0] + (shares[..., None] * (means - origin)).sum(1)
    shifts = np.sqrt(counts)[..., None] * (means - mean[:, None])
    if scatters.ndim == means.ndim:
        return [count, mean, (scatters + np.square(shifts)).sum(1)]
    between = shifts.transpose(0, 2, 3, 1) @ shifts.transpose(0, 2, 1, 3)
    return [count, mean, scatters.sum(1) + between]
