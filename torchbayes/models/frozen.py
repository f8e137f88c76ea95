"""Fitted mixtures as modules of plain tensor operations, which compile and export anywhere."""

from __future__ import annotations

from contextlib import nullcontext

import torch
from torch import Tensor, nn

from torchbayes.compat import pickles
from torchbayes.core.aliases import Saved
from torchbayes.core.special import LOG_2PI, student_constant
from torchbayes.families.gaussian.densities import Elliptical, IndependentStudents, Students
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.inference.predictive import Mixture

#: Stands for the logarithm of 0. It is finite, so that no difference of two is NaN.
IMPOSSIBLE = -1e30


class FrozenScores(nn.Module):
    """Maps rows (..., D) to each component's log weight plus log density (..., K).

    Its arithmetic is in float32 at least, since 16 bits cannot hold a squared distance, and it
    ignores autocast.
    """

    def __init__(self, mixture: Mixture, dtype: torch.dtype) -> None:
        super().__init__()
        parts = mixture.components[0]
        if not isinstance(parts, Elliptical | LowRankStudents):
            raise ValueError(
                "freeze is for dense numeric rows, and this model has categories, counts or a "
                "likelihood of its own. Use the model itself, or to_sql()."
            )
        if not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating type such as torch.float32, not {dtype}.")
        dtype = torch.promote_types(dtype, torch.float32)
        projection = mixture.projection
        self.is_low_rank = isinstance(parts, LowRankStudents)
        self.is_diagonal = isinstance(parts, Elliptical) and parts.diagonal
        self.has_tails = isinstance(parts, Students | IndependentStudents | LowRankStudents)
        self.is_independent = isinstance(parts, IndependentStudents)
        self.is_projected = projection is not None
        self.is_cosine = projection is not None and projection.cosine

        log_weights = mixture.log_weights[0]
        if isinstance(parts, LowRankStudents):
            buffers = _low_rank_buffers(parts, dtype)
        else:
            buffers = _elliptical_buffers(parts, log_weights, dtype)
        dim = len(buffers["origin"])
        constants = parts.offset + log_weights + _normalisers(parts, dim)
        buffers["constants"] = constants.clamp(min=IMPOSSIBLE)
        if projection is not None:
            buffers["centre"] = projection.centre[0, 0]
            buffers["basis"] = projection.basis[0]
        self.features = dim if projection is None else len(buffers["basis"])
        for name, value in buffers.items():
            self.register_buffer(name, value.detach().to(dtype, copy=True).contiguous())

    def __setstate__(self, attributes: dict[str, Saved]) -> None:
        pickles.upgrade_frozen_scores(attributes)
        super().__setstate__(attributes)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == 0 or x.shape[-1] != self.features:
            raise ValueError(
                f"The module takes rows of {self.features} features, not shape {tuple(x.shape)}."
            )
        is_autocast = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
        with torch.autocast(x.device.type, enabled=False) if is_autocast else nullcontext():
            return self._scores(x)

    def _scores(self, x: Tensor) -> Tensor:
        held = self._held
        if self.is_projected:
            x = self._scaled(self._about(self._scaled(x), "centre") @ held("basis"))
        squares = self._squares(self._about(x, "origin"))
        constants = held("constants").clamp(min=IMPOSSIBLE)
        if self.is_independent:
            return constants - ((held("df") + 1) * torch.log1p(squares / held("df"))).sum(-1) / 2
        if self.has_tails:
            return constants - (held("df") + x.shape[-1]) * torch.log1p(squares / held("df")) / 2
        return constants - squares / 2

    def _squares(self, rows: Tensor) -> Tensor:
        """Squared distances (..., K), or for independent features each one's part (..., K, D)."""
        held = self._held
        if self.is_low_rank:
            z = rows @ held("whiten").T
            directions, locations = held("directions"), held("locations")
            along = (z @ directions.flatten(0, 1).T).unflatten(-1, directions.shape[:2])
            # Expanding this square would lose the digits of components that lie far apart.
            lengths = (z.unsqueeze(-2) - locations).square().sum(-1)
            explained = (along - held("shifts")).square().sum(-1)
            return (lengths - explained).clamp(min=0) / held("variances")
        deviations = rows.unsqueeze(-2) - held("locations")
        if self.is_diagonal:
            squares = (deviations * held("whiten")).square()
        else:
            squares = torch.einsum("kij,...kj->...ki", held("whiten"), deviations).square()
        return squares if self.is_independent else squares.sum(-1)

    def _held(self, name: str) -> Tensor:
        """A buffer in the working precision, even after ``half()``."""
        buffer: Tensor = getattr(self, name)
        return buffer.to(torch.promote_types(buffer.dtype, torch.float32))

    def _about(self, x: Tensor, name: str) -> Tensor:
        """Rows less a buffer. Float64 rows are rounded only afterwards, to keep their digits."""
        point = self._held(name)
        return (x - point).to(point.dtype)

    def _scaled(self, x: Tensor) -> Tensor:
        if not self.is_cosine:
            return x
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        squares = x.square().sum(-1, keepdim=True)
        return x / torch.where(squares > 0, squares, 1.0).sqrt()


def _elliptical_buffers(
    parts: Elliptical, log_weights: Tensor, dtype: torch.dtype
) -> dict[str, Tensor]:
    # Rows are measured from a point amid them, so that low precision keeps their digits.
    origin = (log_weights.softmax(0) @ parts.loc).to(dtype).double()
    buffers = {"origin": origin, "locations": parts.loc - origin, "whiten": parts.whiten}
    if isinstance(parts, Students | IndependentStudents):
        buffers["df"] = parts.df
    return buffers


def _low_rank_buffers(parts: LowRankStudents, dtype: torch.dtype) -> dict[str, Tensor]:
    origin = parts.origin.to(dtype).double()
    locations = parts.centre - parts.whitened(origin)
    return {
        "origin": origin[0],
        "whiten": parts.whiten[0],
        "locations": locations,
        "directions": parts.directions,
        "shifts": (parts.directions @ locations[..., None])[..., 0],
        "variances": parts.variance,
        "df": parts.df,
    }


def _normalisers(parts: Elliptical | LowRankStudents, dim: int) -> Tensor | float:
    if isinstance(parts, IndependentStudents):
        return student_constant(parts.df, 1).sum(-1)
    if isinstance(parts, Students | LowRankStudents):
        return student_constant(parts.df, dim)
    return -dim * LOG_2PI / 2


class FrozenMixture(nn.Module):
    """Maps rows (N, D) to their log density (N,) and their clusters' probabilities (N, K).

    Args:
        density: the predictive density of one data set.
        components: what its rows are assigned by.
        groups: the cluster of each of those components, or -1 for none.
        dtype: the precision of the results. Buffers and arithmetic have at least float32.
        width: K.
    """

    members: Tensor
    #: Holds the precision of the results, which follows ``to`` and ``half``.
    like: Tensor

    def __init__(
        self, density: Mixture, components: Mixture, groups: Tensor, dtype: torch.dtype, width: int
    ) -> None:
        super().__init__()
        self.register_buffer(
            "like", torch.zeros((), dtype=dtype, device=groups.device), persistent=False
        )
        self.density = FrozenScores(density, dtype)
        self.components = FrozenScores(components, dtype)
        self.register_buffer(
            "members", groups == torch.arange(width, device=groups.device)[:, None]
        )

    def __setstate__(self, attributes: dict[str, Saved]) -> None:
        pickles.upgrade_frozen_mixture(attributes)
        super().__setstate__(attributes)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_density, scores = self.log_scores(x)
        return self.results(log_density, scores)

    def results(self, log_density: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        dtype = self.like.dtype
        return log_density.clamp(min=torch.finfo(dtype).min).to(dtype), scores.softmax(-1).to(dtype)

    def log_scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density (N,), and the clusters' log probabilities (N, K) up to a constant."""
        return _log_sum_exp(self.density(x)), pool_groups(self.components(x), self.members)


def pool_groups(scores: Tensor, members: Tensor) -> Tensor:
    """The log of the summed odds (..., K) of the components (..., J) among each group's
    ``members``.
    """
    odds = (scores - scores.amax(-1, keepdim=True)).clamp(min=IMPOSSIBLE).unsqueeze(-2)
    return _log_sum_exp(torch.where(members, odds, IMPOSSIBLE))


def _log_sum_exp(scores: Tensor) -> Tensor:
    """Spelled out, since not every runtime's own guards against overflow."""
    top = scores.amax(-1, keepdim=True)
    return top.squeeze(-1) + (scores - top).exp().sum(-1).log()
