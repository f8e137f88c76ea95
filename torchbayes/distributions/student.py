"""The multivariate Student-t distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints

from torchbayes.core import linalg
from torchbayes.core.special import student_constant


class MultivariateStudentT(Distribution):
    """x = loc + scale_tril z sqrt(df / c), with z standard normal and c chi-squared on ``df``.

    Args:
        df: (*batch,), positive.
        loc: (*batch, D).
        scale_tril: (*batch, D, D), the Cholesky factor of the scale matrix.
        validate_args: as for any of PyTorch's distributions.

    Examples:
        >>> import torch, torchbayes as tb
        >>> student = tb.distributions.MultivariateStudentT(4.0, torch.zeros(2), torch.eye(2))
        >>> student.variance.tolist()
        [2.0, 2.0]
    """

    arg_constraints: ClassVar = {  # type: ignore[misc]
        "df": constraints.positive,
        "loc": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self, df: Tensor | float, loc: Tensor, scale_tril: Tensor, validate_args: bool | None = None
    ) -> None:
        if loc.ndim < 1 or scale_tril.shape[-2:] != 2 * loc.shape[-1:]:
            raise ValueError(
                f"loc must be (*batch, D) and scale_tril (*batch, D, D), but they are "
                f"{tuple(loc.shape)} and {tuple(scale_tril.shape)}."
            )
        df = torch.as_tensor(df, dtype=loc.dtype, device=loc.device)
        batch = torch.broadcast_shapes(df.shape, loc.shape[:-1], scale_tril.shape[:-2])
        self.df = df.expand(batch)
        self.loc = loc.expand(*batch, -1)
        self.scale_tril = scale_tril.expand(*batch, -1, -1)
        self._unbroadcasted_scale_tril = scale_tril
        super().__init__(batch, loc.shape[-1:], validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """The same distribution with a larger batch shape. Nothing is copied."""
        df = self.df.expand(*batch_shape) if batch_shape else self.df
        expanded = type(self)(df, self.loc, self._unbroadcasted_scale_tril, validate_args=False)
        expanded._validate_args = self._validate_args
        return expanded

    @property
    def mean(self) -> Tensor:
        """``loc``, or NaN where ``df`` is at most 1."""
        return self.loc.masked_fill(self.df[..., None] <= 1, torch.nan)

    @property
    def mode(self) -> Tensor:
        """``loc``."""
        return self.loc

    @property
    def variance(self) -> Tensor:
        """Infinite where ``df`` is at most 2, and NaN where it is at most 1."""
        return self.scale_tril.square().sum(-1) * self._inflation()[..., None]

    @property
    def covariance_matrix(self) -> Tensor:
        """The scale matrix times df / (df - 2)."""
        return self.scale_tril @ self.scale_tril.mT * self._inflation()[..., None, None]

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws that are differentiable in all three parameters."""
        noise = self.loc.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        spread = draw_spread(self.df, sample_shape)[..., None]
        return self.loc + spread * (self._unbroadcasted_scale_tril @ noise[..., None])[..., 0]

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of values (..., D)."""
        if self._validate_args:
            self._validate_sample(value)
        dim = self.event_shape[0]
        df, root = self.df.double(), self._unbroadcasted_scale_tril.double()
        squares = standardised(root, value.double() - self.loc.double()).square().sum(-1)
        constant = student_constant(df, dim) - linalg.half_log_det(root)
        result = constant - (df + dim) / 2 * torch.log1p(squares / df)
        return result.to(torch.promote_types(value.dtype, self.loc.dtype))

    def entropy(self) -> Tensor:
        """In nats."""
        dim = self.event_shape[0]
        df = self.df.double()
        tails = (df + dim) / 2 * (((df + dim) / 2).digamma() - (df / 2).digamma())
        volume = linalg.half_log_det(self.scale_tril.double())
        return (tails - student_constant(df, dim) + volume).to(self.loc.dtype)

    def _inflation(self) -> Tensor:
        finite = self.df / torch.where(self.df > 2, self.df - 2, 1.0)
        return finite.masked_fill(self.df <= 2, torch.inf).masked_fill(self.df <= 1, torch.nan)


def draw_spread(df: Tensor, sample_shape: Sequence[int]) -> Tensor:
    """The factors sqrt(df / c) that turn normal draws into Student-t ones."""
    exact = df.double()
    chi_square = Chi2(exact, validate_args=False).rsample(torch.Size(sample_shape))
    return (exact / chi_square).sqrt().to(df.dtype)


def standardised(root: Tensor, deviations: Tensor) -> Tensor:
    """root^-1 deviations (..., D), with no copy of ``root`` for each deviation."""
    return torch.einsum("...ij,...j->...i", linalg.invert_lower(root), deviations)
