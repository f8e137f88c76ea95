"""Rubin's rules for results from multiple imputations."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers
from torchbayes.core.special import TINY, student_quantile
from torchbayes.families.base import as_double


class Pooled(NamedTuple):
    """An estimate, its total variance and degrees of freedom, and an interval's two ends."""

    estimate: Tensor
    variance: Tensor
    df: Tensor
    low: Tensor
    high: Tensor


def pool(
    estimates: UserNumbers,
    variances: UserNumbers,
    *,
    level: float = 0.95,
    complete_df: float | None = None,
) -> Pooled:
    """Combine m analyses: total variance = within + (1 + 1/m) between (Rubin, 1987).

    Args:
        estimates: (m, ...), one from each completed data set.
        variances: (m, ...), their squared standard errors.
        level: the interval's coverage.
        complete_df: the degrees of freedom of one analysis, for the small-sample correction of
            Barnard and Rubin (1999).
    """
    estimates = as_double(estimates)
    variances = as_double(variances)
    if estimates.ndim == 0 or len(estimates) < 2 or estimates.shape != variances.shape:
        raise ValueError(
            "estimates and variances must share a shape (m, ...) with m >= 2 imputations, not "
            f"{tuple(estimates.shape)} and {tuple(variances.shape)}."
        )
    if not (variances >= 0).all():
        raise ValueError("variances must be squared standard errors, so not negative or NaN.")
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(0)
    total = variances.mean(0) + between
    share = between / total.clamp(min=TINY)
    inverse_df = share.square() / (count - 1)
    if complete_df is not None:
        full_df = checks.positive("complete_df", complete_df)
        inverse_df = inverse_df + (full_df + 3) / (
            (full_df + 1) * full_df * (1 - share).clamp(min=1e-12)
        )
    df = torch.reciprocal(inverse_df.clamp(1e-12, 1.0))
    margin = student_quantile(df, (1 + checks.positive("level", level, 1)) / 2) * total.sqrt()
    estimate = estimates.mean(0)
    return Pooled(estimate, total, df, estimate - margin, estimate + margin)
