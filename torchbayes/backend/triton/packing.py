"""Lays tensors out for the kernels, and starts them. Nothing here waits for the device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.ops.differentiable import Gradients, Inputs, Upstream, component_gradients
from torchbayes.backend.triton import gradients, posteriors, scores, sums
from torchbayes.backend.triton.forms import Bank, Form, sums_size, work_dtype
from torchbayes.core import constants
from torchbayes.core.aliases import UserObject
from torchbayes.data.rows import Rows
from torchbayes.families import NormalWishart, Statistics
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.gaussian.statistics import SLACK

#: The rows in a tile.
TILE_ROWS = 64
#: Rows are summed in as many parts as make so many programs: some for each of a GPU's processors.
PROGRAMS = 2048
#: A gradient of few rows is cut into parts, each as large as the rows, to make about so many.
FEWEST_PROGRAMS = 256


class Block(NamedTuple):
    """Contiguous rows (B, n, D), from the row number ``start`` on, as S members see them.

    ``weights`` are float64: (B, n), or (S, n) if they are ``by_member``.
    """

    x: Tensor
    owners: Tensor
    weights: Tensor | None = None
    by_member: bool = False
    start: int = 0

    @classmethod
    def of(cls, x: Tensor, members: int) -> Block:
        return cls(x.contiguous(), owners_of(Rows.of(x), members))

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.x.shape[1])


class Scored(NamedTuple):
    """What ``scores.score_rows`` stores: (S, n) each, and ``totals`` (S, tiles, 2)."""

    top: Tensor
    log_mass: Tensor
    labels: Tensor
    totals: Tensor


def options(storage: torch.dtype) -> dict[str, int]:
    """With these no variant spills registers. Left to itself, the assembler spills to save some."""
    warps = 8 if storage == torch.float64 else 4
    return {"rows": TILE_ROWS, "num_warps": warps, "num_stages": 1, "maxnreg": 255}


def start(kernel: UserObject, programs: int, *arguments: Tensor | int, **fixed: int) -> None:
    """Every kernel is launched here, on the device of its first argument."""
    first = arguments[0]
    assert isinstance(first, Tensor)
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        kernel[(programs,)](*arguments, **options(first.dtype) | fixed)


def blocks(rows: Rows, members: int, mask: Tensor | None = None) -> Iterator[Block]:
    """The rows as they are stored, where the kernels can read that in the rows' precision."""
    first_row = 0
    for stored, stored_weights in rows.read():
        is_readable = stored.is_floating_point() and work_dtype(stored.dtype) == rows.dtype
        source = Rows.of(stored, stored_weights)
        for _, x, weights in (source if is_readable else source.replace(dtype=rows.dtype)).blocks():
            if mask is not None:
                weights = mask[:, first_row : first_row + x.shape[1]]
            if weights is not None:
                weights = weights.double().expand(len(x) if mask is None else members, -1)
                weights = weights.contiguous()
            yield Block(x, owners_of(rows, members), weights, mask is not None, first_row)
            first_row += x.shape[1]


def score(
    block: Block, bank: Bank, keys: Tensor | None = None, preset: Tensor | None = None
) -> Scored:
    """With ``keys`` (S,), labels are drawn wherever the ``preset`` (S, n) has none."""
    members, width, dim = bank.loc.shape
    size = block.x.shape[1]
    n_tiles = -(-size // TILE_ROWS)
    top, log_mass = _two_empty(bank.matrix, members, size)
    if preset is None:
        labels = top.new_empty(members, size, dtype=torch.int32)
    else:
        labels = preset.expand(members, size).to(torch.int32, copy=True).contiguous()
    scored = Scored(top, log_mass, labels, bank.peaks.new_empty(members, n_tiles, 2))
    counters = block.owners if keys is None else keys + block.start if block.start else keys
    start(
        scores.score_rows, members * n_tiles,
        block.x, block.owners, _given(block.weights, bank), bank.loc, bank.matrix, bank.peaks,
        _given(bank.tails, bank), _given(bank.variance, bank), counters.contiguous(), *scored,
        size, width, bank.matrix.shape[2], dim, int(block.weights is not None),
        int(block.by_member), int(bank.tails is not None), int(keys is not None),
        int(preset is not None), form=int(bank.form),
    )  # fmt: skip
    return scored


def all_scores(block: Block, bank: Bank) -> Tensor:
    members, width, dim = bank.loc.shape
    size = block.x.shape[1]
    out = bank.peaks.new_empty(members, width, size)
    start(
        scores.store_scores, members * width * -(-size // TILE_ROWS),
        block.x, block.owners, bank.loc, bank.matrix, bank.peaks, _given(bank.tails, bank),
        _given(bank.variance, bank), out,
        size, width, bank.matrix.shape[2], dim, int(bank.tails is not None), form=int(bank.form),
    )  # fmt: skip
    return out


class Sums:
    """The sums of any number of blocks, ``size`` rows in all, about each component's ``loc``."""

    def __init__(self, bank: Bank, size: int) -> None:
        self.bank = bank
        self.parts = _blank_sums(bank, size, sums.SCALARS.value)

    def add(self, block: Block, labels: Tensor, scored: Scored | None) -> None:
        """Share the rows as they were ``scored``, or without that give each to its label."""
        bank = self.bank
        members, parts, width, cells = self.parts.shape
        _, size, dim = block.x.shape
        top, log_mass = (bank.matrix, bank.matrix) if scored is None else scored[:2]
        start(
            sums.sum_rows, members * parts * width,
            block.x, block.owners, _given(block.weights, bank), bank.loc, bank.matrix, bank.peaks,
            _given(bank.tails, bank), top, log_mass, labels, self.parts,
            size, width, dim, parts, cells, int(block.weights is not None), int(block.by_member),
            int(bank.tails is not None), int(scored is None), form=int(bank.form),
        )  # fmt: skip

    def result(self) -> tuple[Statistics, Tensor]:
        """The statistics (S, K), and the sums (S, K, 4) for a Student-t's df."""
        scalars, first, second = _unpacked(self.parts, self.bank)
        statistics = Statistics.from_sums(self.bank.loc, scalars[..., 0], first, second)
        if self.bank.matrix.dtype != torch.float64 and not statistics.diagonal:
            taken = first * (statistics.mean - self.bank.loc)
            statistics.scatter.diagonal(0, -2, -1).add_(taken, alpha=SLACK)
        return statistics, scalars[..., 1:]


def pair_distances(z: Tensor, centres: Tensor, directions: Tensor, listed: Tensor) -> Tensor:
    slots, order = listed.flatten().sort(stable=True)
    out = z.new_empty(listed.shape)
    start(
        scores.score_pairs, -(-len(slots) // TILE_ROWS),
        z.contiguous(), slots, order, centres.double().contiguous(),
        directions.to(z.dtype).contiguous(), out,
        len(slots), listed.shape[1], *directions.shape[1:],
    )  # fmt: skip
    return out


def backward(bank: Bank, inputs: Inputs, upstream: Upstream) -> Gradients:
    members, width, dim = bank.loc.shape
    block = Block.of(inputs.x, members)
    x, size = block.x, block.x.shape[1]
    precision = _precision(inputs.whiten, bank.form)

    def packed(value: Tensor) -> Tensor:
        return value.to(x.dtype).contiguous()

    by_responsibilities = x if upstream.responsibilities is None else upstream.responsibilities
    terms = (
        upstream.constant,
        upstream.linear,
        upstream.quadratic,
        upstream.entropy,
        by_responsibilities,
    )
    given = (
        x, inputs.weights.double().contiguous(), bank.loc, bank.matrix, bank.peaks,
        *score(block, bank)[:3], upstream.mean.contiguous(), *map(packed, terms),
        x.new_empty(members, size),
    )  # fmt: skip
    sizes = size, width, dim, int(upstream.responsibilities is not None)
    by_x, by_weights = torch.zeros_like(x), bank.peaks.new_empty(members, size)
    start(
        gradients.row_gradients, members * -(-size // TILE_ROWS),
        *given, packed(precision), by_x, by_weights, *sizes, form=int(bank.form),
    )  # fmt: skip
    out = _blank_sums(bank, size, 1)
    start(
        gradients.component_gradients, out.shape[:3].numel(),
        *given, out, *sizes, out.shape[1], out.shape[3], form=int(bank.form),
    )  # fmt: skip
    total, first, second = _unpacked(out, bank)
    by_loc, by_whiten = component_gradients(inputs.whiten, first, second)
    return Gradients(by_x, by_weights, by_loc, by_whiten, total[..., 0])


def score_gradients(x: Tensor, bank: Bank, densities: Tensor | None, upstream: Tensor) -> Tensor:
    """The gradient of float64 rows (S, N, D), from that of their scores or log densities."""
    members, width, dim = bank.loc.shape
    size = x.shape[1]
    n_tiles = members * -(-size // TILE_ROWS)
    parts = max(min(FEWEST_PROGRAMS // n_tiles, width), 1)
    by_x = x.new_zeros(members, parts, size, dim)
    # A low-rank precision is never built: the kernel works from its directions.
    precision = bank.matrix if bank.form == Form.LOW_RANK else _precision(bank.matrix, bank.form)
    start(
        gradients.score_gradients, parts * n_tiles,
        x.contiguous(), bank.loc, bank.matrix, bank.peaks, _given(bank.tails, bank),
        _given(bank.variance, bank), precision, _given(densities, bank), upstream.contiguous(),
        by_x, size, width, parts, bank.matrix.shape[2], dim, int(bank.tails is not None),
        int(densities is not None), form=int(bank.form),
    )  # fmt: skip
    return by_x[:, 0] if parts == 1 else by_x.sum(1)


def posterior(prior: NormalWishart, statistics: Statistics) -> tuple[Tensor, Normals]:
    """The log marginals (S, K) and the expected densities."""
    members, width, dim = statistics.mean.shape
    moments = statistics.count, statistics.mean, statistics.scatter
    given = prior.mean, prior.kappa, prior.df, prior.scale, prior.rounding, *moments
    evidence, offset = _two_empty(statistics.count, members, width)
    loc, whiten = (value.new_empty(value.shape) for value in moments[1:])
    start(
        posteriors.posteriors, members * width,
        *(value.contiguous() for value in given), evidence, loc, whiten, offset, width, dim,
    )  # fmt: skip
    return evidence, Normals(loc, whiten, offset)


def _two_empty(like: Tensor, members: int, size: int) -> tuple[Tensor, Tensor]:
    """From one allocation. Triton compiles anew for a pointer that is no multiple of 16."""
    cells = members * size
    first, second = like.new_empty(2, -(-cells // 16) * 16)[:, :cells]
    return first.view(members, size), second.view(members, size)


def _precision(whiten: Tensor, form: Form) -> Tensor:
    return whiten.mT @ whiten if form == Form.FULL else whiten.square()


def _blank_sums(bank: Bank, size: int, scalars: int) -> Tensor:
    """(S, parts, K, cells). Beyond the first, the parts take no more room than the rows."""
    members, width, dim = bank.loc.shape
    cells = scalars + sums_size(bank.form, dim)
    affordable = size * dim * bank.matrix.itemsize // (8 * width * cells)
    parts = max(min(PROGRAMS // (members * width), size // TILE_ROWS, affordable), 1)
    return bank.peaks.new_zeros(members, parts, width, cells)


def _unpacked(parts: Tensor, bank: Bank) -> tuple[Tensor, Tensor, Tensor]:
    """The scalars (S, K, J), and the first and second moments."""
    dim = bank.loc.shape[-1]
    moments = sums_size(bank.form, dim)
    scalars, first, second = parts.sum(1).split([parts.shape[3] - moments, dim, moments - dim], -1)
    return scalars, first, second.unflatten(-1, (dim, dim)) if bank.form == Form.FULL else second


def owners_of(rows: Rows, members: int) -> Tensor:
    """Each member's data set (S,)."""
    if rows.shape[0] == 1 and members > 1:
        return torch.zeros(members, dtype=torch.int64, device=rows.device)
    if rows.owners is None:
        return constants.slots(members, torch.empty(0, device=rows.device))
    return rows.owners.long().contiguous()


def _given(value: Tensor | None, bank: Bank) -> Tensor:
    """An argument that is absent is never read, but it must have the type of one that is."""
    return bank.peaks if value is None else value
