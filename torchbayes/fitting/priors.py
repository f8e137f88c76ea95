"""The conjugate prior of a fit, given or learned, and what follows from that choice."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.copies import typical_copies
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.families import Family, defaults

#: Matrices of a component's size that a step holds at once, roughly.
WORKING_COPIES = 12


def checked_prior(prior: Any) -> Family | None:
    if prior is None:
        return None
    if not isinstance(prior, Family):
        raise TypeError(f"prior must be a family such as NormalWishart, or None, not {prior!r}.")
    return prior.map(lambda value: value.detach().clone())


def checked_covariance(covariance: Any) -> str:
    return checks.choice("covariance", covariance, defaults.COVARIANCES)


def prior_for(prior: Family, data: Data) -> Family:
    """A given prior with batch shape (B, 1), on the data's device."""
    *own, dim = prior.mean.shape
    if dim != data.rows.shape[-1]:
        raise ValueError(
            f"The prior has {dim} features but the data have {data.rows.shape[-1]}; "
            "give a prior whose mean has one entry for each feature."
        )
    try:
        members = torch.arange(prior.mean[..., 0].numel(), device=prior.mean.device)
        members = members.view(own).expand(data.batch)
    except RuntimeError:
        raise ValueError(
            f"The prior's batch shape {tuple(own)} must broadcast to the data's, {data.batch}."
        ) from None
    flat = prior.map(lambda value: value.reshape(-1, *value.shape[len(own) :]))
    return flat[members.reshape(-1, 1)].to(data.rows.device)


def require_room(data: Data, components: int, diagonal: bool) -> None:
    sets, _, dim = data.rows.shape
    size = 8 * WORKING_COPIES * sets * components * (dim if diagonal else dim * dim)
    way_out = "Fit fewer data sets at once"
    if not diagonal:
        way_out = 'Use a mixture with covariance="diag", or reduce the features first'
    checks.require_memory(size, f"Covariances of {dim:,} features", way_out + ".")


class PriorChoice:
    """A ``given`` prior, or else the default one for this kind of ``covariance``, on ``data``."""

    def __init__(self, given: Family | None, covariance: str, data: Data) -> None:
        self.given, self.covariance, self.data = given, covariance, data
        self.learned = given is None
        self.diagonal = defaults.is_diagonal(covariance) if given is None else given.diagonal

    @property
    def columns(self) -> ColumnStatistics:
        return self.data.column_statistics(self.diagonal)

    @property
    def rows(self) -> Rows:
        """The rows in the lowest precision that is safe for them."""
        return self.data.fast_rows(self.diagonal)

    @functools.cached_property
    def first(self) -> Family:
        """The prior (B, 1) that a fit starts from."""
        if self.given is None:
            return defaults.default_prior(self.columns, self.covariance)
        return prior_for(self.given, self.data)

    @functools.cached_property
    def copies(self) -> Tensor:
        """How often (B,) a typical row is repeated. A given prior takes weights at face value."""
        rows = self.data.rows
        if self.learned:
            return typical_copies(rows, self.columns.rounding)
        return torch.ones(rows.shape[0], dtype=torch.float64, device=rows.device)

    def require_room(self, components: int) -> None:
        require_room(self.data, components, self.diagonal)

    def advice(self) -> list[str]:
        rows, dim = self.data.rows.size, self.data.rows.shape[-1]
        if not self.learned or self.covariance != "full" or dim <= 50 or rows >= 50 * dim:
            return []
        self.require_room(16)  # what cannot be done at all gets the error alone
        return [
            f"{rows:,} rows are few for full covariances of {dim:,} features: such fits are often "
            "slow and miss clusters. Use Clustering, reduce to 16-32 principal components, or, if "
            'the features hardly correlate within a cluster, use covariance="diag".'
        ]
