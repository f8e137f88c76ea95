"""The multivariate Student-t distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution, constraints
from torch.distributions.utils import lazy_property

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
    #: What multiplies the ``_unbroadcasted_scale_tril`` in each member of the batch.
    _stretch: Tensor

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
        self._unbroadcasted_scale_tril, self._stretch = scale_tril, loc.new_ones(())
        super().__init__(batch, loc.shape[-1:], validate_args)
        if self._validate_args and not constraints.lower_cholesky.check(scale_tril).all():
            raise ValueError("scale_tril must be lower triangular, with a positive diagonal.")

    @lazy_property
    def scale_tril(self) -> Tensor:
        """(*batch, D, D)."""
        root = self._unbroadcasted_scale_tril * self._stretch[..., None, None]
        return root.expand(*self.batch_shape, -1, -1)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """The same distribution with a larger batch shape. Nothing is copied."""
        df = self.df.expand(*batch_shape) if batch_shape else self.df
        expanded = type(self)(df, self.loc, self._unbroadcasted_scale_tril, validate_args=False)
        expanded._validate_args, expanded._stretch = self._validate_args, self._stretch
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
        factor = self._stretch.square() * self._inflation()
        return self._unbroadcasted_scale_tril.square().sum(-1) * factor[..., None]

    @property
    def covariance_matrix(self) -> Tensor:
        """The scale matrix times df / (df - 2)."""
        return self.scale_tril @ self.scale_tril.mT * self._inflation()[..., None, None]

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws that are differentiable in all three parameters."""
        noise = self.loc.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        spread = (draw_spread(self.df, sample_shape) * self._stretch)[..., None]
        return self.loc + spread * times(self._unbroadcasted_scale_tril, noise)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of values (..., D)."""
        if self._validate_args:
            self._validate_sample(value)
        dim = self.event_shape[0]
        df, root = self.df.double(), self._unbroadcasted_scale_tril.double()
        squares = standardised(root, value.double() - self.loc.double()).square().sum(-1)
        squares = squares / self._stretch.double().square()
        constant = student_constant(df, dim) - self._log_volume()
        result = constant - (df + dim) / 2 * torch.log1p(squares / df)
        return result.to(torch.promote_types(value.dtype, self.loc.dtype))

    def entropy(self) -> Tensor:
        """In nats."""
        dim = self.event_shape[0]
        df = self.df.double()
        tails = (df + dim) / 2 * (((df + dim) / 2).digamma() - (df / 2).digamma())
        return (tails - student_constant(df, dim) + self._log_volume()).to(self.loc.dtype)

    def _log_volume(self) -> Tensor:
        volume = linalg.half_log_det(self._unbroadcasted_scale_tril.double())
        return volume + self.event_shape[0] * self._stretch.double().log()

    def _inflation(self) -> Tensor:
        finite = self.df / torch.where(self.df > 2, self.df - 2, 1.0)
        return finite.masked_fill(self.df <= 2, torch.inf).masked_fill(self.df <= 1, torch.nan)


def draw_spread(df: Tensor, sample_shape: Sequence[int]) -> Tensor:
    """The factors sqrt(df / c) that turn normal draws into Student-t ones."""
    exact = df.double()
    chi_square = Chi2(exact, validate_args=False).rsample(torch.Size(sample_shape))
    return (exact / chi_square).sqrt().to(df.dtype)


def standardised(root: Tensor, deviations: Tensor) -> Tensor:
    return times(linalg.invert_lower(root), deviations)


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The products (..., D), with no copy of a ``matrix`` for each vector that shares it."""
    return torch.einsum("...ij,...j->...i", matrix, vectors)
