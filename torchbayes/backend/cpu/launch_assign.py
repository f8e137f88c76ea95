"""Packs the arguments of the fused pass, and unpacks its results."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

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


class Densities(NamedTuple):
    """The fields of elliptical components (S, K) as arrays, with ``df`` if they are Student-t."""

    loc: Array
    whiten: Array
    offset: Array
    log_weights: Array
    df: Array = np.empty((0, 0))

    @classmethod
    def of(cls, components: Elliptical, log_weights: Tensor) -> Densities:
        from torchbayes.backend.cpu.runtime import array

        return cls(*map(array, (components.loc, components.whiten, components.offset, log_weights)))


class Labelling(NamedTuple):
    """The pass writes each row's label (S, N), drawn by ``keys`` (S,).

    If they ``are_preset``, labels of 0 or more stay as they are.
    """

    keys: Tensor
    labels: Tensor
    are_preset: bool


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
    labelling = None
    if drawing is not None:
        keys, preset = drawing.keys, drawing.preset
        labels = blank_labels(rows, keys) if preset is None else preset.int().clone()
        labelling = Labelling(keys, labels, are_preset=preset is not None)
    kernel_pass = Pass(rows, components.loc.shape, components.diagonal)
    return kernel_pass.run(Densities.of(components, log_weights), labelling, mask)


def label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary | Refusal:
    """A pass in which every label is preset. Its scores decide nothing, so all densities are flat.

    Their locations still matter, since the kernel takes its sums about them.
    """
    if rows.missing or type(family.empty((0, 0))) is not Statistics:
        return NOT_COMPLETE_NORMALS
    from torchbayes.backend.cpu.runtime import array

    shape = len(labels), width, near.shape[-1]
    flat = Densities(
        loc=array(near.double().expand(shape)),
        whiten=np.zeros(shape if family.diagonal else (*shape, shape[-1])),
        offset=np.zeros(shape[:2]),
        log_weights=np.zeros(shape[:2]),
    )
    unused_keys = labels.new_zeros(len(labels), dtype=torch.int64)
    labelling = Labelling(unused_keys, labels.int().clone(), are_preset=True)
    return Pass(rows, shape, family.diagonal).run(flat, labelling).statistics


def best_scores(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor | Refusal:
    if missing or not isinstance(components, Normals):
        return NOT_COMPLETE_NORMALS
    best = log_weights.new_empty(x.shape[:2])
    kernel_pass = Pass(Rows.of(x), components.loc.shape, components.diagonal)
    kernel_pass.run(Densities.of(components, log_weights), best=best)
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
    from torchbayes.backend.cpu.runtime import array

    densities = Densities.of(components, log_weights + student_constant(df, dim))
    kernel_pass = Pass(rows, components.loc.shape, components.diagonal, student=True)
    passed = kernel_pass.run(densities._replace(df=array(df)))
    assert passed.tail_sums is not None and isinstance(passed.statistics, Statistics)
    sums = tails.Sums.of_complete(passed.tail_sums, dim)
    return Expectation(passed.entropy, passed.statistics, sums)


def responsibilities(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor | Refusal:
    if missing or not isinstance(components, Normals):
        return NOT_COMPLETE_NORMALS
    kernel_pass = Pass(Rows.of(x.contiguous()), components.loc.shape, components.diagonal)
    padded = kernel_pass.responsibilities(Densities.of(components, log_weights))
    return torch.from_numpy(padded[..., : x.shape[1]])


def blank_labels(rows: Rows, keys: Tensor) -> Tensor:
    return keys.new_empty((len(keys), rows.shape[1]), dtype=torch.int32)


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
        self.listed, self._table = np.empty((0, 0, 0), np.bool_), np.empty((0, 0, 0), self.dtype)
        self._scratch: dict[int, Sequence[object]] = {}
        # A closure over self would keep each streamed block alive until the garbage is collected.
        self._new_scratch = functools.partial(
            kernel.scratch, width, dim, self.padded, self.dtype, student
        )

    def responsibilities(self, densities: Densities) -> Array:
        """Weighted responsibilities (S, K, N), padded with zeros to whole tiles."""
        shape = *densities.offset.shape, -(-self.rows.shape[1] // self.span) * self.span
        self._table = table = np.zeros(shape, self.dtype)
        self.run(densities)
        self._table = table[:0]
        return table

    def run(
        self,
        given: Densities,
        labelling: Labelling | None = None,
        mask: Tensor | None = None,
        best: Tensor | None = None,
    ) -> Assignment:
        """This rank's pass. For Student-t components, the log-likelihood takes the entropy's place.

        ``mask`` (S, N) replaces the rows' weights, and ``best`` (S, N) gets their highest scores.
        """
        from torchbayes.backend.cpu import assign as kernel
        from torchbayes.backend.cpu import runtime, scores, sums

        array = runtime.array
        rows = self.rows
        diagonal = self.diagonal
        padded = self.padded
        loc, whiten, offset, log_weights, df = given
        keys, labels, are_preset = labelling or (None, None, False)
        members, width, dim = loc.shape
        nothing = np.empty((0, 0))
        whiten = whiten.astype(self.dtype, copy=False).reshape(members, width, -1, dim)
        densities = kernel.Densities(
            loc, whiten, offset + log_weights, df, log_weights.argmax(-1), diagonal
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
                self.owners[:0] if keys is None else array(keys) + start, drawn, are_preset
            )
            highest = nothing if best is None else best.numpy()
            results = kernel.Results(highest, self._table, self.listed, out, lanes)
            modes = kernel.Modes(
                is_weighted=weights is not None,
                draws_labels=keys is not None,
                is_student=self.student,
                writes_best=best is not None,
                writes_table=len(self._table) > 0,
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
        statistics = Statistics(*map(torch.from_numpy, summed or map(np.zeros, shapes)))
        tail_sums = (
            torch.from_numpy(totals[:, 1:]).unflatten(1, (width, -1)) if self.student else None
        )
        return Assignment(statistics, torch.from_numpy(totals[:, 0]), labels, None, tail_sums)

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
