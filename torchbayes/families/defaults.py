"""The priors that learning starts from."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.frames import Kinds
from torchbayes.families import (
    DirichletCategorical,
    DirichletMultinomial,
    Family,
    GammaPoisson,
    NormalGamma,
    NormalLowRank,
    NormalWishart,
    Product,
)
from torchbayes.families.base import LARGEST_KAPPA
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.gaussian.normal_spherical import NormalSpherical
from torchbayes.families.gaussian.normal_tied import NormalTied

#: The family behind each kind of covariance.
COVARIANCES: dict[str, type[Family]] = {
    "full": NormalWishart,
    "diag": NormalGamma,
    "tied": NormalTied,
    "spherical": NormalSpherical,
}
#: The prior's count at each level of a category, which is Jeffreys'.
LEVEL_ROWS = 0.5
#: Its count for each of many words.
WORD_ROWS = 0.1
#: Share of the data's variance that the default prior first expects within a cluster.
FIRST_SHARE = 0.25
#: The degrees of freedom of low-rank components until they are learned. It suits embeddings.
FIRST_TAIL = 12.0


def default_prior(columns: ColumnStatistics, covariance: str) -> Family:
    """The prior (B, 1) that learning starts from; it follows each column's unit and origin."""
    mean = columns.centre[:, None]
    rounding = columns.rounding[:, None]
    within = FIRST_SHARE * columns.variance[:, None] + rounding
    dim = mean.shape[-1]
    kappa = torch.full_like(mean[..., 0], LARGEST_KAPPA)
    df = torch.full_like(kappa, 2 * dim + 2)
    if covariance == "diag":
        shape = torch.full_like(mean, 2.0)
        kappa = torch.full_like(mean, LARGEST_KAPPA)
        fields = {"shape": shape, "rate": shape * within}
    elif covariance == "spherical":
        fields = {"shape": df / 2, "rate": df / 2 * within.mean(-1)}
    elif covariance == "tied":
        fields = {"whiten": torch.diag_embed(within.rsqrt())}
    else:
        fields = {"df": df, "scale": torch.diag_embed(df[..., None] * within)}
    return COVARIANCES[covariance].unchecked(mean=mean, kappa=kappa, **fields, rounding=rounding)


def wide_prior(sets: int, dim: int, rank: int | None, device: torch.device) -> NormalLowRank:
    """A low-rank prior (B, 1) at unit scale. The search learns all of it but the rank."""
    ones = torch.ones(sets, 1, dtype=torch.float64, device=device)
    eye = torch.eye(dim, dtype=torch.float64, device=device).expand(sets, 1, -1, -1)
    prior = NormalLowRank.around(ones.new_zeros(sets, 1, dim), eye, ones, dim * ones, rank)
    return prior.replace(tail=FIRST_TAIL * ones)


def table_prior(columns: ColumnStatistics, covariance: str, kinds: Kinds) -> Family:
    """A product (B, 1) of one block of numbers, one of categories and one of counts."""
    numbers, counts = (
        [i for i, k in enumerate(kinds) if k == kind] for kind in ("number", "count")
    )
    sizes = {i: len(kind) for i, kind in enumerate(kinds) if isinstance(kind, list)}
    blocks: dict[tuple[int, ...], Family] = {}
    if numbers:
        blocks[tuple(numbers)] = default_prior(columns[:, numbers], covariance)
    if sizes:
        levels = columns.centre.new_tensor(list(sizes.values()))[:, None]
        present = torch.arange(max(sizes.values()), device=levels.device) < levels
        concentration = (LEVEL_ROWS * present.double()).expand(len(columns.centre), 1, -1, -1)
        blocks[tuple(sizes)] = DirichletCategorical(concentration)
    if counts:  # exponential, with the column's mean
        blocks[tuple(counts)] = GammaPoisson(
            1.0, 1 / columns.centre[:, None, counts].clamp(min=0.1)
        )
    return Product(blocks)


def word_prior(sets: int, words: int, device: torch.device) -> Family:
    """The prior (B, 1) for sparse rows."""
    return DirichletMultinomial(torch.full((sets, 1, words), WORD_ROWS, device=device).double())


def refresh_prior(prior: Family, columns: ColumnStatistics) -> Family:
    """A default prior of the same kind, started afresh from other column statistics."""
    names = {kind: name for name, kind in COVARIANCES.items()}

    def refresh(block: Family, places: list[int] | slice) -> Family:
        fresh = default_prior(columns[:, places], names[type(block)])
        if isinstance(block, NormalSpherical) and isinstance(fresh, NormalSpherical):
            return fresh.stiffened(block.shape / fresh.shape)
        return fresh

    return _normal_blocks(prior, refresh)


def refine_rounding(prior: Family, columns: ColumnStatistics) -> Family:
    """A default prior whose rounding is no coarser than these columns show."""

    def change(block: Family, places: list[int] | slice) -> Family:
        known: Tensor = vars(block)["rounding"]
        least = torch.minimum(known, columns.rounding[:, None, places])
        return block.replace(rounding=torch.where(columns.constant[:, None, places], known, least))

    return _normal_blocks(prior, change)


def with_shared_width(prior: Family, stiffness: float) -> Family:
    """A spherical default prior that holds its components' widths so many times as firmly."""
    assert isinstance(prior, NormalSpherical)
    return prior.stiffened(stiffness)


def without_rounding(prior: Family) -> Family:
    """A default prior for rows whose rounding has been undone."""
    return _normal_blocks(prior, lambda block, _: block.replace(rounding=0 * block.mean))


def _normal_blocks(prior: Family, change: Callable[[Family, list[int] | slice], Family]) -> Family:
    def change_if_normal(block: Family, columns: list[int] | slice) -> Family:
        return change(block, columns) if "rounding" in vars(block) else block

    return (
        prior.by_block(change_if_normal)
        if isinstance(prior, Product)
        else change_if_normal(prior, slice(None))
    )


def stand_in_for(components: Normals) -> Family:
    """A prior without parameters, which only says what these components' statistics are."""
    return (NormalGamma if components.diagonal else NormalWishart).unchecked(mean=components.loc)
