"""The operations on the kernels. Each has the signature of its tensor form in ``ops``."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from torchbayes.backend.dispatch import NOT_FIRST_DERIVATIVE, Refusal
from torchbayes.backend.ops.assignment import Assignment, Drawing, Summed
from torchbayes.backend.ops.chains import Sequences, Smoothed
from torchbayes.backend.ops.differentiable import Gradients, Inputs, Upstream
from torchbayes.backend.ops.scoring import ScoreGradients, Scorer
from torchbayes.backend.triton import chains, first_use, packing, packing_labels, sketching
from torchbayes.backend.triton.forms import NARROW, Bank, Form, bank_of, form_of, work_dtype
from torchbayes.backend.triton.packing import Block, Scored, Sums
from torchbayes.backend.triton.variants import VARIANTS, Variant
from torchbayes.core import linalg
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, NormalWishart, Statistics, Summary, tails
from torchbayes.families.gaussian.densities import Elliptical, Normals, Students
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.families.tails import Expectation
from torchbayes.partitions import PartitionPrior

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: So many cells are copied to float64 at once.
COPIED_CELLS = 2**20
INCOMPLETE = Refusal("the kernels are for complete rows, and at least one")
NOT_NORMAL = Refusal("the kernel is for normal components")
DIFFERENTIATED = Refusal("a gradient is wanted, which this kernel does not record")


class _RefusedError(Exception):
    """Ends a launcher from within, with the ``Refusal`` as its argument."""


def _refusing(launcher: Callable[Arguments, Result]) -> Callable[Arguments, Result | Refusal]:
    @functools.wraps(launcher)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result | Refusal:
        try:
            return launcher(*arguments, **options)
        except _RefusedError as error:
            return error.args[0]

    return guarded


def _require(operation: str, form: Form | None, x: Tensor, *others: Tensor) -> None:
    """Refuse unless there is a variant for rows stored as ``x``, and it works on their device."""
    if torch.is_grad_enabled() and any(value.requires_grad for value in (x, *others)):
        raise _RefusedError(DIFFERENTIATED)
    if form is None or (variant := Variant(operation, form, x.dtype)) not in VARIANTS:
        raise _RefusedError(Refusal("no kernel takes these components in this precision"))
    if not x.numel():
        raise _RefusedError(INCOMPLETE)
    if (fault := first_use.fault(variant, x.device, globals()[operation])) is not None:
        raise _RefusedError(Refusal(fault))


@_refusing
def local_assign(
    rows: Rows,
    components: Components,
    log_weights: Tensor,
    family: Family,
    mask: Tensor | None,
    drawing: Drawing | None,
) -> Assignment | Refusal:
    if rows.missing or not rows.shape[1]:
        return INCOMPLETE
    if type(components) is not Normals:
        return NOT_NORMAL
    bank = bank_of(components, log_weights, rows.dtype)
    sums = Sums(bank, rows.shape[1])
    entropies, labels = [], []
    for block in packing.blocks(rows, len(log_weights), mask):
        _require("local_assign", bank.form, block.x, bank.loc, bank.matrix, bank.peaks)
        if drawing is None:
            scored = packing.score(block, bank)
            sums.add(block, scored.labels, scored)
        else:
            preset = None if drawing.preset is None else drawing.preset[:, block.span]
            scored = packing.score(block, bank, drawing.keys, preset)
            sums.add(block, scored.labels, None)
            labels.append(scored.labels)
        entropies.append(scored.totals[..., 0].sum(1))
    entropy = functools.reduce(torch.add, entropies)
    if drawing is None:
        return Assignment(sums.result()[0], entropy)
    return Assignment(
        sums.result()[0], entropy if drawing.scored else entropy.zero_(), _joined(labels)
    )


@_refusing
def local_label_statistics(
    rows: Rows, labels: Tensor, width: int, family: Family, near: Tensor
) -> Summary | Refusal:
    if rows.missing or not rows.shape[1]:
        return INCOMPLETE
    if type(family.empty((0, 0))) is not Statistics:
        return NOT_NORMAL
    loc = near.double().expand(len(labels), width, -1).contiguous()
    form = Form.DIAGONAL if family.diagonal else Form.FULL
    bank = Bank(form, loc, loc.new_empty(1, dtype=rows.dtype), loc)  # only ``loc`` matters
    sums = Sums(bank, rows.shape[1])
    for block in packing.blocks(rows, len(labels)):
        _require("local_label_statistics", form, block.x, loc)
        sums.add(block, labels[:, block.span].int().contiguous(), None)
    return sums.result()[0]


@_refusing
def local_precisions(
    rows: Rows,
    components: Elliptical,
    log_weights: Tensor,
    df: Tensor | None,
    coefficients: Tensor | None,
) -> Expectation | Refusal:
    if rows.missing or not rows.shape[1]:
        return INCOMPLETE
    if df is None or coefficients is not None:
        return Refusal("the kernel is for Student-t components without a regression")
    students = Students(components.loc, components.whiten, components.offset, df)
    bank = bank_of(students, log_weights, rows.dtype)
    sums = Sums(bank, rows.shape[1])
    likelihoods = []
    for block in packing.blocks(rows, len(log_weights)):
        _require("local_precisions", bank.form, block.x, bank.loc, bank.matrix, bank.peaks)
        scored = packing.score(block, bank)
        sums.add(block, scored.labels, scored)
        likelihoods.append(scored.totals[..., 1].sum(1))
    statistics, tail_sums = sums.result()
    for_df = tails.Sums.of_complete(tail_sums, rows.shape[-1])
    return Expectation(functools.reduce(torch.add, likelihoods), statistics, for_df)


@_refusing
def best_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    return _scored("best_scores", x, components, log_weights, missing).top.to(log_weights.dtype)


@_refusing
def log_densities(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    found = (
        _scored("log_densities", part, components, log_weights, missing) for part in _in_float64(x)
    )
    return _joined([scored.top + scored.log_mass for scored in found])


@_refusing
def best_components(
    x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Tensor:
    found = (
        _scored("best_components", part, components, log_weights, missing)
        for part in _in_float64(x)
    )
    return _joined([scored.labels.long() for scored in found])


@_refusing
def listed_distances(z: Tensor, components: LowRankStudents, listed: Tensor) -> Tensor:
    _require("listed_distances", Form.LOW_RANK, z, components.centre, components.directions)
    return packing.pair_distances(z, components.centre, components.directions, listed)


@_refusing
def sketch_by_label(z: Tensor, labels: Tensor, weights: Tensor, width: int, rank: int) -> Sketch:
    _require("sketch_by_label", Form.LOW_RANK, z, weights)
    return sketching.sketch_by_label(z.contiguous(), labels.long(), weights.double(), width, rank)


@_refusing
def smooth(scores: Tensor, log_transitions: Tensor, sequences: Sequences, back: bool) -> Smoothed:
    _require_chain("smooth", scores, log_transitions)
    return chains.smooth(scores, log_transitions, sequences, back)


@_refusing
def best_path(scores: Tensor, log_transitions: Tensor, sequences: Sequences) -> Tensor:
    _require_chain("best_path", scores, log_transitions)
    return chains.best_path(scores, log_transitions, sequences)


def _require_chain(operation: str, scores: Tensor, log_transitions: Tensor) -> None:
    if scores.shape[1] > chains.MOST_STATES:
        raise _RefusedError(Refusal("the transitions do not fit in registers"))
    _require(operation, Form.FULL, scores, log_transitions)


@_refusing
def row_gradients(x: Tensor, inputs: Inputs, upstream: Upstream) -> Gradients | Refusal:
    if not linalg.is_first_derivative(*upstream):
        return NOT_FIRST_DERIVATIVE
    if inputs.labels is not None:
        return Refusal("rows with labels need no scores, and tensors are quick for those")
    components = Normals(inputs.loc, inputs.whiten, inputs.logits)
    _require("row_gradients", form_of(components), x)
    bank = bank_of(components, torch.zeros_like(inputs.logits), x.dtype)
    return packing.backward(bank, inputs, upstream)


@_refusing
def all_scores(x: Tensor, components: Components, log_weights: Tensor, missing: bool) -> Tensor:
    found = (
        _laid_out("all_scores", part, components, log_weights, missing) for part in _in_float64(x)
    )
    return _joined([packing.all_scores(block, bank) for block, bank in found])


@_refusing
def score_gradients(
    x: Tensor, scorer: Scorer, densities: Tensor | None, upstream: Tensor
) -> ScoreGradients | Refusal:
    if not linalg.is_first_derivative(upstream):
        return NOT_FIRST_DERIVATIVE
    if any(value.requires_grad for value in scorer.tensors()) or len(x) != len(upstream):
        return Refusal("the kernel gives the gradient of each member's own rows, and no other")
    block, bank = _laid_out("score_gradients", x.double(), *scorer)
    by_x = packing.score_gradients(block.x, bank, densities, upstream)
    if isinstance(scorer.components, LowRankStudents):  # the kernel saw the rows whitened
        by_x = by_x @ scorer.components.whiten[:, 0].double()
    return ScoreGradients(by_x.to(x.dtype), [])


@_refusing
def expected(prior: Family, statistics: Summary) -> Components:
    return _posterior("expected", prior, statistics)[1]


@_refusing
def log_marginal(prior: Family, statistics: Summary) -> Tensor:
    return _posterior("log_marginal", prior, statistics)[0]


@_refusing
def algorithm_3(
    rows: Rows, prior: Family, partition: PartitionPrior, labels: Tensor, keys: Tensor, scans: int
) -> Tensor:
    _require_urn("algorithm_3", prior, rows)
    return packing_labels.scan(rows, prior, partition, labels, keys, scans)


@_refusing
def sequential_allocation(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    summed: Summed,
    keys: Tensor,
    proposals: int,
) -> tuple[Tensor, Tensor]:
    _require_urn("sequential_allocation", prior, rows)
    return packing_labels.allocate(rows, prior, partition, summed, keys, proposals)


@_refusing
def has_row_kernels(prior: Family, rows: Rows) -> bool:
    for operation in "algorithm_3", "sequential_allocation":
        _require_urn(operation, prior, rows)
    return True


def _require_urn(operation: str, prior: Family, rows: Rows) -> None:
    form = prior.kernel_form()
    if rows.sharded or form is None or form[0] == "known" or rows.shape[2] > NARROW:
        raise _RefusedError(Refusal("the kernel is for full or diagonal normals of narrow rows"))
    _require(operation, packing_labels.form_of(prior), prior.mean)


def _posterior(operation: str, prior: Family, statistics: Summary) -> tuple[Tensor, Normals]:
    if type(prior) is not NormalWishart or prior.mean.shape[-1] > NARROW:
        raise _RefusedError(Refusal("the kernel is for a normal-Wishart prior on narrow rows"))
    if statistics.count.ndim != 2 or prior.kappa.shape != (len(statistics.count), 1):
        raise _RefusedError(Refusal("the kernel needs one prior for each member"))
    assert isinstance(statistics, Statistics)
    _require(operation, Form.FULL, *vars(statistics).values(), *vars(prior).values())
    return packing.posterior(prior, statistics)


def _in_float64(x: Tensor) -> Iterator[Tensor]:
    """Rows (S, N, D) in parts, of which none takes more room than all did, or than a few MB."""
    n_parts = 1 if x.numel() <= COPIED_CELLS else 8 // x.itemsize
    return (part.double() for part in x.chunk(n_parts, 1))


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _scored(
    operation: str, x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> Scored:
    return packing.score(*_laid_out(operation, x, components, log_weights, missing))


def _laid_out(
    operation: str, x: Tensor, components: Components, log_weights: Tensor, missing: bool
) -> tuple[Block, Bank]:
    if missing:
        raise _RefusedError(INCOMPLETE)
    fields = [value for value in vars(components).values() if isinstance(value, Tensor)]
    _require(operation, form_of(components), x, log_weights, *fields)
    if isinstance(components, LowRankStudents):
        x = components.whitened(x)
    bank = bank_of(components, log_weights, work_dtype(x.dtype))
    return Block.of(x, len(bank.loc)), bank
