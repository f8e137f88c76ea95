"""Every variant that dispatch can choose, and sample calls to hold it against tensors."""

from __future__ import annotations

import importlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.backend.ops.assignment import Drawing, Summed
from torchbayes.backend.ops.chains import Sequences
from torchbayes.backend.ops.differentiable import Inputs, Upstream
from torchbayes.backend.ops.scoring import Scorer
from torchbayes.backend.triton.forms import NARROW, Form, work_dtype
from torchbayes.core import devices
from torchbayes.core.records import Record
from torchbayes.data.rows import Rows
from torchbayes.families import Components, NormalGamma, NormalWishart, Statistics
from torchbayes.families.defaults import stand_in_for
from torchbayes.families.gaussian.densities import IndependentStudents, Normals, Students
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.partitions import process


class Variant(NamedTuple):
    """An operation on one form of component, for rows that are stored in one ``dtype``."""

    operation: str
    form: Form
    dtype: torch.dtype

    def __str__(self) -> str:
        return f"{self.operation} ({self.form.name.lower()}, {self.dtype})"


class Shape(NamedTuple):
    """A sample's sizes. Its rows lie about ``origin`` in every feature."""

    members: int
    size: int
    width: int
    dim: int
    origin: float = 0.0


class _Offer(NamedTuple):
    module: str
    forms: tuple[Form, ...]
    dtypes: tuple[torch.dtype, ...]


_DENSE = Form.FULL, Form.DIAGONAL
_WORKED = torch.float32, torch.float64
_STORED = torch.float16, torch.bfloat16, *_WORKED
_OFFERS = {
    "local_assign": _Offer("backend.ops.chunked", _DENSE, _STORED),
    "local_label_statistics": _Offer("backend.ops.assign", _DENSE, _STORED),
    "local_precisions": _Offer("inference.student.expectation", _DENSE, (torch.float64,)),
    "best_scores": _Offer("backend.ops.assign", _DENSE, _WORKED),
    "log_densities": _Offer("backend.ops.scoring", tuple(Form), (torch.float64,)),
    "best_components": _Offer("backend.ops.scoring", tuple(Form), (torch.float64,)),
    "listed_distances": _Offer("backend.ops.nearest", (Form.LOW_RANK,), _WORKED),
    "row_gradients": _Offer("backend.ops.differentiable", _DENSE, _WORKED),
    "all_scores": _Offer("backend.ops.scoring", tuple(Form), (torch.float64,)),
    "score_gradients": _Offer("backend.ops.scoring", tuple(Form), (torch.float64,)),
    "expected": _Offer("backend.ops.conjugate", (Form.FULL,), (torch.float64,)),
    "log_marginal": _Offer("backend.ops.conjugate", (Form.FULL,), (torch.float64,)),
    "algorithm_3": _Offer("inference.neal", _DENSE, (torch.float64,)),
    "sequential_allocation": _Offer("backend.ops.allocation", _DENSE, (torch.float64,)),
    "sketch_by_label": _Offer("backend.ops.nearest", (Form.LOW_RANK,), _WORKED),
    "smooth": _Offer("backend.ops.chains", (Form.FULL,), (torch.float64,)),
    "best_path": _Offer("backend.ops.chains", (Form.FULL,), (torch.float64,)),
}
VARIANTS = tuple(
    Variant(operation, form, dtype)
    for operation, offer in _OFFERS.items()
    for form in offer.forms
    for dtype in offer.dtypes
)
#: The operations whose tensor forms take one row at a time.
ROW_BY_ROW = "algorithm_3", "sequential_allocation", "smooth", "best_path"
#: More than one tile of rows and one block of features, and neither a whole number of them.
SMALL = Shape(members=2, size=70, width=3, dim=18)


def tolerance(variant: Variant) -> float:
    """The relative error that rounding may leave. TF32 products would exceed it."""
    return 1e-9 if variant.dtype == torch.float64 else 1e-4


def tensor_form(variant: Variant) -> Callable[..., object]:
    module = importlib.import_module(f"torchbayes.{_OFFERS[variant.operation].module}")
    return getattr(module, variant.operation).__wrapped__


def largest_error(
    variant: Variant,
    launcher: Callable[..., object],
    shape: Shape,
    device: torch.device,
    seed: int,
    n_calls: int | None = None,
) -> float:
    """The launcher's largest relative difference from the float64 tensor form, over the calls."""
    pairs = zip(
        calls(variant, shape, device, seed),
        calls(variant, shape, device, seed, torch.float64),
        strict=True,
    )
    errors = [0.0]
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        for arguments, exact_arguments in itertools.islice(pairs, n_calls):
            found = launcher(*arguments)
            if isinstance(found, Refusal):
                raise RuntimeError(found.reason)
            with devices.use_backend("tensor"):
                wanted = tensor_form(variant)(*exact_arguments)
            leaves = zip(_leaves(found), _leaves(wanted), strict=True)
            errors += [_difference(*pair) for pair in leaves]
    return max(errors)


def repeats_exactly(launcher: Callable[..., object], arguments: tuple) -> bool:
    """Whether two runs give the same bits, which a race between threads would spoil."""
    first, second = (_leaves(launcher(*arguments)) for _ in range(2))
    return all(torch.equal(*pair) for pair in zip(first, second, strict=True))


def calls(
    variant: Variant,
    shape: Shape,
    device: torch.device,
    seed: int,
    dtype: torch.dtype | None = None,
) -> Iterator[tuple]:
    """Arguments that between them take every branch. The first is a plain pass.

    The rows have the variant's precision, and are then stored in any other ``dtype``.
    """
    sample = _Sample(variant.form, shape, device, seed)
    members, size, width, dim, _ = shape
    x = sample.rows().to(variant.dtype).to(dtype or variant.dtype)
    weights = sample.uniform(members, size).sub(0.2).clamp(min=0)
    labels = (sample.uniform(members, size) * (width - 1)).long()
    normals = sample.normals()
    log_weights = sample.normal(members, width)
    log_weights[0, -1] = -math.inf if width > 1 else 0
    plain = Rows.of(x).replace(dtype=work_dtype(x.dtype))
    weighted = Rows.of(x, weights).replace(dtype=plain.dtype)
    family = stand_in_for(normals)

    if variant.operation == "local_assign":
        keys = (sample.uniform(members) * 2**62).long()
        preset = labels.masked_fill(sample.uniform(members, size) < 0.7, -1)
        chains = plain.select(torch.arange(members, device=device).flip(0))
        yield plain, normals, log_weights, family, None, None
        yield chains, normals, log_weights, family, weights, None
        yield weighted, normals, log_weights, family, None, Drawing(keys, preset, None, True)
    elif variant.operation == "local_label_statistics":
        yield weighted, labels, width, family, normals.loc
    elif variant.operation == "local_precisions":
        yield weighted, normals, log_weights, sample.df(), None
    elif variant.operation == "best_scores":
        yield x, normals, log_weights, False
    elif variant.operation == "listed_distances":
        components = sample.students()[0]
        assert isinstance(components, LowRankStudents)
        listed = sample.uniform(size, width).argsort(1)[:, :2]
        yield (x[0] - shape.origin), components, listed
    elif variant.operation == "sketch_by_label":
        # One more component has two rows, which are their own factor.
        uneven = labels[0].index_fill(0, torch.arange(min(size, 2), device=device), width)
        for rank in 2, min(dim, 17):
            yield (x[0] - shape.origin), uneven, weights[0], width + 1, rank
    elif variant.operation == "row_gradients":
        curvature = sample.normal(*normals.whiten.shape) / dim
        upstream = Upstream(
            mean=normals.loc + sample.normal(members, width, dim),
            constant=sample.normal(members, width),
            linear=sample.normal(members, width, dim),
            quadratic=curvature if normals.diagonal else curvature + curvature.mT,
            entropy=sample.normal(members),
            responsibilities=None,
        )
        inputs = Inputs(x, weights, normals.loc, normals.whiten, log_weights, None)
        yield x, inputs, upstream
        yield x, inputs, upstream._replace(responsibilities=sample.normal(members, width, size))
    elif variant.operation == "score_gradients":
        scorer = Scorer(sample.students(), log_weights, False)
        scores = scorer.components.scores(x, log_weights, False)
        x = x.detach().requires_grad_()
        yield x, scorer, scores.logsumexp(1), sample.normal(members, size)
        yield x, scorer, None, sample.normal(members, width, size) * scores.isfinite()
    elif variant.operation in ("expected", "log_marginal"):
        narrow = x[..., :NARROW]
        responsibilities = sample.uniform(members, width, size) * log_weights.isfinite()[..., None]
        yield sample.prior(narrow.shape[-1]), Statistics.of(narrow, responsibilities, False)
    elif variant.operation in ("smooth", "best_path"):
        moves = sample.normal(members, width, width) + log_weights[:, None]
        edges = torch.arange(members + 1, device=device) * size
        chain = (
            3 * sample.normal(members * size, width),
            moves,
            Sequences(edges, weights.flatten() > 0),
        )
        for back in (True, False) if variant.operation == "smooth" else ():
            yield (*chain, back)
        if variant.operation == "best_path":
            yield chain
    elif variant.operation in ROW_BY_ROW:
        yield from _sweeps(variant.operation, sample, x[..., :NARROW])
    else:
        yield x, sample.students(), log_weights, False


def _sweeps(operation: str, sample: _Sample, x: Tensor) -> Iterator[tuple]:
    """Chains that start with rows of two groups at random, among which some do not count."""
    members, size, width, _, _ = sample.shape
    x = x + 4 * (sample.uniform(members, size, 1) < 0.5)
    labels = (sample.uniform(members, size) * width).int()
    labels = labels.masked_fill(sample.uniform(members, size) < 0.1, -1)
    prior = sample.prior(x.shape[-1])
    prior = prior.replace(rounding=0 * prior.rounding)
    partition = process(5 * sample.uniform(members), 0.25)
    keys = (sample.uniform(members) * 2**62).long()
    if operation == "algorithm_3":
        yield Rows.of(x), prior, partition, labels, keys, 1
    else:
        is_in = labels[:, None] == torch.arange(width, device=x.device)[:, None]
        summed = Summed(prior.summarise(x, is_in.double()), labels)
        yield Rows.of(x), prior, partition, summed, keys, 8


class _Sample:
    """Overlapping components and rows among them, drawn on the CPU so that devices agree."""

    def __init__(self, form: Form, shape: Shape, device: torch.device, seed: int) -> None:
        self.form, self.shape, self.device = form, shape, device
        self.generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return drawn.to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.special.ndtr(self.normal(*shape))

    def rows(self) -> Tensor:
        return self.shape.origin + self.normal(self.shape.members, self.shape.size, self.shape.dim)

    def df(self) -> Tensor:
        return 3 + 20 * self.uniform(self.shape.members, self.shape.width)

    def prior(self, dim: int) -> NormalWishart | NormalGamma:
        members = self.shape.members
        if self.form == Form.DIAGONAL:
            kappa, shape, rate = 0.1 + self.uniform(3, members, 1, dim)
            mean = self.shape.origin + self.normal(members, 1, dim)
            return NormalGamma(mean, kappa, 3 * shape, 3 * rate)
        root = self.normal(members, 1, dim, 2 * dim)
        return NormalWishart.unchecked(
            mean=self.shape.origin + self.normal(members, 1, dim),
            kappa=self.uniform(members, 1),
            df=dim - 1 + 10 * self.uniform(members, 1),
            scale=root @ root.mT,
            rounding=self.uniform(members, 1, dim) / 10,
        )

    def normals(self) -> Normals:
        members, _, width, dim, origin = self.shape
        loc = origin + self.normal(members, width, dim) / dim**0.5
        whiten = (self.normal(members, width, dim) / (2 * dim**0.5)).exp()
        if self.form == Form.FULL:
            whiten = whiten.diag_embed() + self.normal(members, width, dim, dim).tril(-1) / dim
        return Normals(loc, whiten, self.normal(members, width))

    def students(self) -> Components:
        members, _, width, dim, origin = self.shape
        normals = self.normals()
        fields = normals.loc, normals.whiten, normals.offset
        if self.form == Form.INDEPENDENT:
            return IndependentStudents(*fields, 3 + 20 * self.uniform(members, width, dim))
        if self.form != Form.LOW_RANK:
            return Students(*fields, self.df())
        return LowRankStudents(
            origin=torch.full_like(normals.loc[:, :1], origin),
            whiten=normals.whiten[:, :1].diag_embed(),
            centre=normals.loc - origin,
            directions=self.normal(members, width, min(dim, 17), dim) / (3 * dim**0.5),
            variance=1 + self.uniform(members, width) / dim**0.5,
            offset=normals.offset,
            df=self.df(),
        )


def _leaves(result: object) -> Iterator[Tensor]:
    if isinstance(result, Tensor):
        yield result
    elif isinstance(result, Statistics):  # an empty component's mean means nothing
        yield from (result.count, result.mean * (result.count[..., None] > 1e-9), result.scatter)
    elif isinstance(result, Sketch):  # the order of a factor's rows means nothing
        trace = result.factor.square().sum((-2, -1)) + result.rest
        yield from (result.count, result.mean, result.factor.mT @ result.factor, trace)
    elif isinstance(result, tuple | Record):
        for part in result if isinstance(result, tuple) else vars(result).values():
            yield from _leaves(part)


def _difference(found: Tensor, wanted: Tensor) -> float:
    """Relative to the largest value. For labels it is the share that differ."""
    if found.shape != wanted.shape:
        return math.inf
    if not found.is_floating_point():
        return float((found != wanted).double().mean())
    is_free = (found == -math.inf) & (wanted == -math.inf)
    found, wanted = found.masked_fill(is_free, 0), wanted.masked_fill(is_free, 0)
    gap = (found - wanted).abs().max() / wanted.abs().max().clamp(min=1)
    return float(gap.nan_to_num(math.inf))
