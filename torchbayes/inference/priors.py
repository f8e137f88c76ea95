"""The conjugate prior of a fit, given or learned, and what follows from that choice."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserObject
from torchbayes.data import inputs
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.copies import typical_copies
from torchbayes.data.prepared import Data
from torchbayes.data.projection import WIDE
from torchbayes.data.rows import Rows
from torchbayes.families import DirichletMultinomial, Family, NormalLowRank, defaults
from torchbayes.families.low_rank.family import RANK

#: Matrices of a component's size that a step holds at once, roughly.
WORKING_COPIES = 12
WIDE_COVARIANCES = ("auto", "low_rank")
#: The directions of a fit's component have about so many cells. So just past the switch to low
#: rank it keeps them all, as a full covariance does, and only wider rows lose some.
DIRECTION_CELLS = 64**2


def checked_prior(prior: UserObject) -> Family | None:
    if prior is None:
        return None
    if not isinstance(prior, Family):
        raise TypeError(f"prior must be a family such as NormalWishart, or None, not {prior!r}.")
    return prior.map(lambda value: value.detach().clone())


def checked_covariance(covariance: UserNumbers) -> str:
    """For the samplers and for EM, which need each component's whole scatter."""
    if covariance in WIDE_COVARIANCES:
        raise ValueError(
            f'This model needs exact statistics, so it cannot take covariance="{covariance}". Use '
            'SVDPMixture or StudentTDPMixture for wide rows, or "full", "tied" or "diag" here.'
        )
    return checks.choice("covariance", covariance, tuple(defaults.COVARIANCES))


def checked_exact_prior(prior: UserObject) -> Family | None:
    """For the samplers."""
    family = checked_prior(prior)
    if family is not None and family.is_wide:
        raise ValueError(
            "Low-rank statistics leave out part of a scatter, so a sampler on them would not be "
            "exact. Use NormalWishart here, or this prior with SVDPMixture."
        )
    return family


def checked_variational_covariance(covariance: UserNumbers, rank: UserNumbers) -> str:
    name = checks.choice("covariance", covariance, (*WIDE_COVARIANCES, *defaults.COVARIANCES))
    if rank is not None and name not in WIDE_COVARIANCES:
        raise ValueError(f'rank is for covariance="low_rank"; leave it out with "{name}".')
    return name


def checked_rank(rank: UserNumbers) -> int | None:
    return None if rank is None else checks.whole("rank", rank)


def resolve_covariance(covariance: str, rank: int | None, dim: int) -> str:
    """What "auto" stands for. The rows have no say, or a batch would decide for its data sets."""
    if covariance != "auto":
        return covariance
    return "full" if rank is None and dim < WIDE else "low_rank"


def rank_for(rank: int | None, dim: int) -> int:
    return rank or min(max(RANK, DIRECTION_CELLS // dim), dim)


def prior_for(prior: Family, data: Data) -> Family:
    """A given prior with batch shape (B, 1), on the data's device."""
    prior = prior.for_columns(data.columns, data.n_features)
    prior_batch = list(prior.mean.shape[:-1])
    try:
        members = torch.arange(prior.mean[..., 0].numel(), device=prior.mean.device)
        members = members.view(prior_batch).expand(data.batch)
    except RuntimeError:
        raise ValueError(
            f"The prior's batch shape {tuple(prior_batch)} must broadcast to the data's, "
            f"{data.batch}."
        ) from None
    flat = prior.map(lambda value: value.reshape(-1, *value.shape[len(prior_batch) :]))
    return flat[members.reshape(-1, 1)].to(data.rows.device)


def require_room(data: Data, components: int, diagonal: bool) -> None:
    sets, _, dim = data.rows.shape
    size = 8 * WORKING_COPIES * sets * components * (dim if diagonal else dim * dim)
    way_out = "Fit fewer data sets at once"
    if not diagonal:
        way_out = 'Use a mixture with covariance="diag", or SVDPMixture with "low_rank"'
    checks.require_memory(size, f"Covariances of {dim:,} features", way_out + ".", data.rows.device)


def require_wide_room(
    sets: int, dim: int, components: int, rank: int | None, device: torch.device | None
) -> None:
    directions = components * min(rank_for(rank, dim), dim)
    size = 8 * dim * (WORKING_COPIES * dim + sets * (2 * dim + 6 * directions))
    way_out = 'Use fewer features or data sets, a lower max_clusters or rank, or covariance="diag".'
    what = f"Low-rank components of {dim:,} features"
    checks.require_memory(size, what, way_out, device)


class PriorChoice:
    """A ``given`` prior, or else the default one for this kind of ``covariance``, on ``data``."""

    def __init__(
        self, given: Family | None, covariance: str, data: Data, rank: int | None = None
    ) -> None:
        if covariance == "auto" and (data.kinds or data.words):
            covariance = "full"
        covariance = resolve_covariance(covariance, rank, data.n_features)
        self.given = given
        self.covariance = covariance
        self.rank = rank
        self.data = data
        self.learned = given is None and not data.words
        family = given or defaults.COVARIANCES.get(covariance, NormalLowRank)
        self.diagonal = family.diagonal or bool(data.words)
        self.is_wide = family.is_wide
        if self.is_wide and (data.kinds or data.words):
            raise ValueError(
                'Low-rank components are for dense numbers. Use covariance="auto" or "diag" for '
                "categories, counts and sparse rows."
            )
        if data.words and not isinstance(given, DirichletMultinomial | None):
            raise ValueError("Sparse rows need a DirichletMultinomial prior; or make them dense.")

    @property
    def columns(self) -> ColumnStatistics:
        return self.data.column_statistics(self.diagonal or self.is_wide)

    @property
    def rows(self) -> Rows:
        """The rows in the lowest precision that is safe for them."""
        return self.data.rows if self.is_wide else self.data.fast_rows(self.diagonal)

    @functools.cached_property
    def first(self) -> Family:
        """The prior (B, 1) that a fit starts from."""
        data = self.data
        if self.given is not None:
            prior = prior_for(self.given, data)
        elif data.words:
            prior = defaults.word_prior(data.rows.shape[0], data.words, data.rows.device)
        elif self.is_wide:
            sets, _, dim = data.rows.shape
            prior = defaults.wide_prior(sets, dim, rank_for(self.rank, dim), data.rows.device)
        elif data.kinds:
            prior = defaults.table_prior(self.columns, self.covariance, data.kinds)
        else:
            prior = defaults.default_prior(self.columns, self.covariance)
        self.check(prior)
        return prior

    def check(self, prior: Family) -> None:
        """Raise if a cell is impossible under ``prior``."""
        if type(prior).check is not Family.check:
            names = inputs.column_labels(self.data.n_features, self.data.columns)
            for _, x, _ in self.data.rows.chunks(self.data.rows.shape[0] * self.data.rows.shape[2]):
                prior.check(x, names)

    @functools.cached_property
    def copies(self) -> Tensor:
        """How often (B,) a typical row is repeated. A given prior takes weights at face value."""
        rows = self.data.rows
        if self.learned and "number" in (self.data.kinds or ["number"]):
            return typical_copies(rows, lambda: self.columns.rounding)
        return torch.ones(rows.shape[0], dtype=torch.float64, device=rows.device)

    def require_room(self, components: int) -> None:
        if self.is_wide:
            sets, _, dim = self.data.rows.shape
            components = min(components, self.data.rows.size)
            require_wide_room(sets, dim, components, self.rank, self.data.rows.device)
        else:
            require_room(self.data, components, self.diagonal)

    def advice(self) -> list[str]:
        return [*self._light_weights, *self._few_rows()]

    @functools.cached_property
    def _light_weights(self) -> list[str]:
        rows = self.data.rows
        weights = next(rows.read())[1] if rows.shape[1] and not rows.sharded else None
        if weights is None or rows.size < 10:
            return []
        total = float(weights.sum(-1).min()) * rows.size / weights.shape[1]
        if total > 2 or weights.amax() >= 1:
            return []
        return [
            f"sample_weight adds up to {total:.2g}, and weights count rows, so the fit has next to "
            "no evidence. Scale them to add up to the number of rows."
        ]

    def _few_rows(self) -> list[str]:
        rows = self.data.rows.size
        kinds = self.data.kinds
        dim = kinds.count("number") if kinds else self.data.rows.shape[-1]
        if not self.learned or self.covariance != "full" or dim <= 50 or rows >= 50 * dim:
            return []
        self.require_room(16)  # what cannot be done at all gets the error alone
        return [
            f"{rows:,} rows are few for full covariances of {dim:,} features: such fits are often "
            'slow and miss clusters. Use SVDPMixture with covariance="low_rank" or, if the '
            'features hardly correlate within a cluster, covariance="diag".'
        ]
