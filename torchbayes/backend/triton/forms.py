"""The forms of component that the kernels know, and a bank of components as they read it."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core.special import LOG_2PI, student_constant
from torchbayes.families import Components
from torchbayes.families.gaussian.densities import IndependentStudents, Normals, Students
from torchbayes.families.low_rank.densities import LowRankStudents

#: The most features of a posterior that one program can hold in its registers.
NARROW = 16


class Form(IntEnum):
    """Tied components count as full, and spherical ones as diagonal."""

    FULL = 0
    DIAGONAL = 1
    LOW_RANK = 2
    INDEPENDENT = 3


class Bank(NamedTuple):
    """Components (S, K), contiguous.

    Attributes:
        loc: (S, K, D) in float64.
        matrix: in the precision of the work. It whitens a deviation, as (S, K, D, D) or (S, K, D),
            or holds the directions (S, K, R, D) of a low-rank component.
        peaks: (S, K) in float64, the log weight plus the log density at ``loc``.
        tails: in float64. It is None for normals, and else the df: (S, K), or (S, K, D) for
            independent features.
        variance: (S, K) of low-rank components.
    """

    form: Form
    loc: Tensor
    matrix: Tensor
    peaks: Tensor
    tails: Tensor | None = None
    variance: Tensor | None = None


def form_of(components: Components) -> Form | None:
    """None if no kernel knows these components."""
    if type(components) is LowRankStudents:
        return Form.LOW_RANK
    if type(components) is IndependentStudents:
        return Form.INDEPENDENT
    if type(components) is Normals or type(components) is Students:
        return Form.DIAGONAL if components.diagonal else Form.FULL
    return None


def bank_of(components: Components, log_weights: Tensor, work: torch.dtype) -> Bank:
    assert isinstance(components, Normals | Students | IndependentStudents | LowRankStudents)
    form = form_of(components)
    assert form is not None
    peaks = (log_weights + components.offset).double()

    def whole(value: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        return value.to(dtype).expand(*peaks.shape, *value.shape[2:]).contiguous()

    if isinstance(components, LowRankStudents):
        peaks = peaks + student_constant(components.df, components.centre.shape[-1])
        centre, directions = whole(components.centre), whole(components.directions, work)
        tails, variance = whole(components.df), whole(components.variance)
        return Bank(form, centre, directions, whole(peaks), tails, variance)

    dim = components.loc.shape[-1]
    loc, whiten = whole(components.loc), whole(components.whiten, work)
    if isinstance(components, Normals):
        return Bank(form, loc, whiten, whole(peaks - dim * LOG_2PI / 2))
    if isinstance(components, Students):
        peaks = peaks + student_constant(components.df, dim)
        return Bank(form, loc, whiten, whole(peaks), whole(components.df))
    df = components.df.double().expand_as(loc).contiguous()
    return Bank(form, loc, whiten, whole(peaks + student_constant(df, 1).sum(-1)), df)


def work_dtype(storage: torch.dtype) -> torch.dtype:
    """Rows in 16 bits are read as they are, and worked on in float32."""
    return torch.promote_types(storage, torch.float32)


def sums_size(form: Form, dim: int) -> int:
    """The cells of a component's first and second moments."""
    return dim + math.prod((dim, dim) if form == Form.FULL else (dim,))
