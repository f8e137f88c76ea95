"""The priors that learning starts from."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.data.columns import ColumnStatistics
from torchbayes.families import Family, NormalGamma, NormalWishart
from torchbayes.families.base import LARGEST_KAPPA

COVARIANCES = ("full", "diag")
#: Share of the data's variance that the default prior first expects within a cluster.
FIRST_SHARE = 0.25


def default_prior(found: ColumnStatistics, covariance: str) -> Family:
    """The prior (B, 1) that learning starts from; it follows each column's unit and origin."""
    mean, rounding = found.centre[:, None], found.rounding[:, None]
    within = FIRST_SHARE * found.variance[:, None] + rounding
    if covariance == "diag":
        shape = torch.full_like(mean, 2.0)
        kappa = torch.full_like(mean, LARGEST_KAPPA)
        return NormalGamma.unchecked(
            mean=mean, kappa=kappa, shape=shape, rate=shape * within, rounding=rounding
        )
    df = torch.full_like(mean[..., 0], 2 * mean.shape[-1] + 2)
    return NormalWishart.unchecked(
        mean=mean,
        kappa=torch.full_like(df, LARGEST_KAPPA),
        df=df,
        scale=torch.diag_embed(df[..., None] * within),
        rounding=rounding,
    )


def is_diagonal(covariance: str) -> bool:
    """Whether this kind of covariance needs only the diagonal of the scatter."""
    return covariance == "diag"


def refreshed(prior: Family, found: ColumnStatistics) -> Family:
    """A default prior of the same kind, started afresh from other column statistics."""
    return default_prior(found, "diag" if prior.diagonal else "full")


def finer(prior: Family, found: ColumnStatistics) -> Family:
    """A default prior whose rounding is no coarser than these columns show."""
    known: Tensor = vars(prior)["rounding"]
    least = torch.minimum(known, found.rounding[:, None])
    return prior.replace(rounding=torch.where(found.constant[:, None], known, least))


def unrounded(prior: Family) -> Family:
    """A default prior for rows whose rounding has been undone."""
    return prior.replace(rounding=torch.zeros_like(prior.mean))
