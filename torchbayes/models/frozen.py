"""Fitted mixtures as modules of plain tensor operations, which compile and export anywhere."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchbayes.compat import pickles
from torchbayes.core import devices
from torchbayes.core.aliases import Saved
from torchbayes.core.special import LOG_2PI, student_constant
from torchbayes.families.gaussian.densities import Elliptical, IndependentStudents, Students
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.inference.novelty import calibration
from torchbayes.inference.novelty.scores import Novelty, contrast, is_distance
from torchbayes.inference.predictive import Mixture

#: Stands for the logarithm of 0. It is finite, so that no difference of two is NaN.
IMPOSSIBLE = -1e30


class _Frozen(nn.Module):
    """Holds buffers for rows (*batch, N, D), or without a batch for rows (..., D).

    Its arithmetic is in float32 at least, since 16 bits cannot hold a squared distance, and it
    ignores autocast.
    """

    batch: tuple[int, ...] = ()

    def _hold(self, buffers: dict[str, Tensor], dtype: torch.dtype, batch: Sequence[int]) -> None:
        """Keep copies of ``buffers`` (B, ...)."""
        if not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating type such as torch.float32, not {dtype}.")
        self.batch = tuple(batch)
        dtype = torch.promote_types(dtype, torch.float32)
        for name, value in buffers.items():
            shaped = value.detach().reshape(*batch, *value.shape[1:])
            self.register_buffer(name, shaped.to(dtype, copy=True).contiguous())

    def _held(self, name: str) -> Tensor:
        """A buffer in the working precision, even after ``half()``."""
        buffer: Tensor = getattr(self, name)
        return buffer.to(torch.promote_types(buffer.dtype, torch.float32))

    def _for_rows(self, name: str) -> Tensor:
        """The same with a dimension for the rows."""
        return self._held(name).unsqueeze(len(self.batch)) if self.batch else self._held(name)

    def _about(self, x: Tensor, name: str) -> Tensor:
        """Rows less a buffer. Float64 rows are rounded only afterwards, to keep their digits."""
        point = self._for_rows(name)
        return (x - point).to(point.dtype)


class FrozenScores(_Frozen):
    """Maps rows (..., D) to each component's log weight plus log density (..., K)."""

    def __init__(self, mixture: Mixture, dtype: torch.dtype, batch: Sequence[int] = ()) -> None:
        super().__init__()
        parts = mixture.components
        if not isinstance(parts, Elliptical | LowRankStudents):
            raise ValueError(
                "freeze is for dense numeric rows, and this model has categories, counts or a "
                "likelihood of its own. Use the model itself, or to_sql()."
            )
        projection = mixture.projection
        self.is_low_rank = isinstance(parts, LowRankStudents)
        self.is_diagonal = isinstance(parts, Elliptical) and parts.diagonal
        self.has_tails = isinstance(parts, Students | IndependentStudents | LowRankStudents)
        self.is_independent = isinstance(parts, IndependentStudents)
        self.is_projected = projection is not None
        self.is_cosine = projection is not None and projection.cosine

        working = torch.promote_types(dtype, torch.float32)
        if isinstance(parts, LowRankStudents):
            buffers = _low_rank_buffers(parts, working)
        else:
            buffers = _elliptical_buffers(parts, mixture.log_weights, working)
        dim = buffers["origin"].shape[1]
        constants = parts.offset + mixture.log_weights + _normalisers(parts, dim)
        buffers["constants"] = constants.clamp(min=IMPOSSIBLE)
        if projection is not None:
            buffers["centre"] = projection.centre[:, 0]
            buffers["basis"] = projection.basis
        self.features = dim if projection is None else projection.basis.shape[1]
        self._hold(buffers, dtype, batch)

    def __setstate__(self, attributes: dict[str, Saved]) -> None:
        pickles.upgrade_frozen_scores(attributes)
        super().__setstate__(attributes)

    def forward(self, x: Tensor) -> Tensor:
        with devices.without_autocast(x):
            squares, held = self.squares(x), self._for_rows
            constants = held("constants").clamp(min=IMPOSSIBLE)
            if not self.has_tails:
                return constants - squares / 2
            logs = torch.log1p(squares / held("df"))
            if self.is_independent:
                return constants - ((held("df") + 1) * logs).sum(-1) / 2
            return constants - (held("df") + held("origin").shape[-1]) * logs / 2

    def squares(self, x: Tensor) -> Tensor:
        """Squared distances (..., K), or for independent features each one's part (..., K, D)."""
        self._check(x)
        held, for_rows = self._held, self._for_rows
        if self.is_projected:
            x = self._scaled(self._about(self._scaled(x), "centre") @ held("basis"))
        rows = self._about(x, "origin")
        if self.is_low_rank:
            z = rows @ held("whiten").mT
            directions = held("directions")
            along = (z @ directions.flatten(-3, -2).mT).unflatten(-1, directions.shape[-3:-1])
            # Expanding this square would lose the digits of components that lie far apart.
            lengths = (z.unsqueeze(-2) - for_rows("locations")).square().sum(-1)
            explained = (along - for_rows("shifts")).square().sum(-1)
            return (lengths - explained).clamp(min=0) / for_rows("variances")
        deviations = rows.unsqueeze(-2) - for_rows("locations")
        if self.is_diagonal:
            squares = (deviations * for_rows("whiten")).square()
        elif self.batch:
            squares = (deviations.transpose(-3, -2) @ held("whiten").mT).square().transpose(-3, -2)
        else:
            squares = torch.einsum("kij,...kj->...ki", held("whiten"), deviations).square()
        return squares if self.is_independent else squares.sum(-1)

    def _check(self, x: Tensor) -> None:
        if x.ndim == 0 or x.shape[-1] != self.features:
            raise ValueError(
                f"The module takes rows of {self.features} features, not shape {tuple(x.shape)}."
            )
        if self.batch and (x.ndim < 2 or tuple(x.shape[:-2]) not in ((), self.batch)):
            raise ValueError(
                f"The module holds a batch {self.batch} of data sets. Pass rows (*batch, N, D), or "
                f"(N, D) for all, and not shape {tuple(x.shape)}."
            )

    def _scaled(self, x: Tensor) -> Tensor:
        if not self.is_cosine:
            return x
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        squares = x.square().sum(-1, keepdim=True)
        return x / torch.where(squares > 0, squares, 1.0).sqrt()


class FrozenNovelty(_Frozen):
    """Maps rows (..., D), with the frozen density that they are scored by, to their novelty."""

    def __init__(self, novelty: Novelty, dtype: torch.dtype, batch: Sequence[int] = ()) -> None:
        super().__init__()
        wide = novelty.score.contrast
        self.is_distance = is_distance(novelty.score.density)
        self.has_contrast = wide is not None
        buffers = dict(vars(novelty.curve))
        if wide is not None:
            buffers |= {**vars(wide), "origin": wide.origin[:, 0]}
        self._hold(buffers, dtype, batch)

    def _load_from_state_dict(self, state: dict[str, Saved], prefix: str, *rest: Saved) -> None:
        """A state of format 4 or before has no novelty, and leaves this one as it is."""
        if any(name.startswith(prefix) for name in state):
            super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, x: Tensor, density: FrozenScores) -> Tensor:
        held = self._held
        rows = x if self.batch else x.reshape(-1, *x.shape[-1:])
        with devices.without_autocast(x):
            score = (
                density.squares(rows)[..., 0] if self.is_distance else -log_sum_exp(density(rows))
            )
            if self.has_contrast:
                parts = (held(name) for name in ("whiten", "scales", "centres", "squares"))
                score = score + contrast(self._about(rows, "origin"), *parts)
            # Only a square that has overflowed makes NaN of a complete row's score.
            score = torch.where(score.isnan() & ~rows.isnan().any(-1), math.inf, score)
            result = calibration.novelty(score, held("starts"), held("levels"), held("slopes"))
        return result if self.batch else result.reshape(x.shape[:-1])


def _elliptical_buffers(
    parts: Elliptical, log_weights: Tensor, dtype: torch.dtype
) -> dict[str, Tensor]:
    # Rows are measured from a point amid them, so that low precision keeps their digits.
    origin = (log_weights.softmax(1)[:, None] @ parts.loc).to(dtype).double()
    buffers = {"origin": origin[:, 0], "locations": parts.loc - origin, "whiten": parts.whiten}
    if isinstance(parts, Students | IndependentStudents):
        buffers["df"] = parts.df
    return buffers


def _low_rank_buffers(parts: LowRankStudents, dtype: torch.dtype) -> dict[str, Tensor]:
    origin = parts.origin.to(dtype).double()
    locations = parts.centre - parts.whitened(origin)
    return {
        "origin": origin[:, 0],
        "whiten": parts.whiten[:, 0],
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
    """Maps rows (*batch, N, D) to their log density and their clusters' probabilities (..., K).

    Args:
        novelty: holds the predictive density of each data set.
        components: what rows are assigned by, or None if there are no clusters.
        members: (K, J) or (B, K, J), whether each of those components is in each cluster.
        dtype: the precision of the results. Buffers and arithmetic have at least float32.
        batch: the shape of the B data sets.
    """

    members: Tensor
    #: Holds the precision of the results, which follows ``to`` and ``half``.
    like: Tensor
    #: What the clusters' scores are divided by.
    temperature = 1.0

    def __init__(
        self,
        novelty: Novelty,
        components: Mixture | None,
        members: Tensor,
        dtype: torch.dtype,
        batch: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.density = FrozenScores(novelty.score.density, dtype, batch)
        self.components = components and FrozenScores(components, dtype, batch)
        self.calibrated = FrozenNovelty(novelty, dtype, batch)
        self.register_buffer("like", members.new_zeros((), dtype=dtype), persistent=False)
        if members.ndim == 3:
            members = members.view(*batch, 1, *members.shape[1:]) if batch else members[0]
        self.register_buffer("members", members.clone())

    def __setstate__(self, attributes: dict[str, Saved]) -> None:
        pickles.upgrade_frozen_mixture(attributes)
        super().__setstate__(attributes)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        log_density, scores = self.log_scores(x)
        return self.results(log_density, scores)

    def novelty(self, x: Tensor) -> Tensor:
        """Minus the log of each row's p-value (*batch, N), as the model gives it."""
        if "calibrated" not in self._modules:
            raise ValueError(
                "This module is from a release without novelty; freeze the model again."
            )
        return self.calibrated(x, self.density).to(self.like.dtype)

    def results(self, log_density: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        dtype = self.like.dtype
        scores = scores if self.temperature == 1 else scores / self.temperature
        return log_density.clamp(min=torch.finfo(dtype).min).to(dtype), scores.softmax(-1).to(dtype)

    def log_scores(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density (N,), and the clusters' log probabilities (N, K) up to a constant."""
        log_density = log_sum_exp(self.density(x))
        if self.components is None:
            return log_density, torch.zeros_like(log_density).unsqueeze(-1)
        return log_density, pool_groups(cast(FrozenScores, self.components)(x), self.members)


def pool_groups(scores: Tensor, members: Tensor) -> Tensor:
    """The log of the summed odds (..., K) of the components (..., J) among each group's
    ``members``.
    """
    odds = (scores - scores.amax(-1, keepdim=True)).clamp(min=IMPOSSIBLE).unsqueeze(-2)
    return log_sum_exp(torch.where(members, odds, IMPOSSIBLE))


def log_sum_exp(scores: Tensor) -> Tensor:
    """Spelled out, since not every runtime's own guards against overflow."""
    top = scores.amax(-1, keepdim=True)
    return top.squeeze(-1) + (scores - top).exp().sum(-1).log()
