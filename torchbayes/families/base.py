"""The interface that every algorithm is written against."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Generic, Protocol, Self, TypeVar, cast

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.core.records import Record
from torchbayes.families.components import Components
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.families.gaussian.statistics import Statistics
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.summary import Summary
from torchbayes.families.tails import Expectation, Sums

#: The default prior's kappa starts here, and falls when clusters lie further apart than it expects.
LARGEST_KAPPA = 0.05


#: The kind of statistics that a family is updated by.
S = TypeVar("S", bound=Summary)


class RowPasses(Protocol):
    """The passes over a fit's rows that an E-step is made of."""

    def assign(self, components: Components, log_weights: Tensor) -> tuple[Summary, Tensor]:
        """The statistics (S, K) under the responsibilities, and the entropy (S,) of those."""

    def precisions(self, components: Elliptical, log_weights: Tensor, df: Tensor) -> Expectation:
        """The same for Student-t components, with each row weighted by its expected precision."""

    def likelier_df(self, df: Tensor, sums: Sums) -> Tensor:
        """The degrees of freedom (S, K) after a step up the likelihood, from that pass's sums."""

    def nearest(self, components: LowRankStudents, log_weights: Tensor, rank: int) -> Summary:
        """The statistics (S, K) when each row joins the best of its few nearest components."""


class Family(Record, Generic[S]):
    """A conjugate prior over one component's parameters; its posterior is of the same class.

    Every field is a float64 tensor whose leading dimensions are the batch shape. Batch shapes
    of priors and statistics broadcast. Every method is differentiable. The statistics are a count,
    a mean and a scatter, unless a family overrides :meth:`empty` and :meth:`summarise`.
    """

    #: Whether statistics keep only the diagonal of the scatter.
    diagonal: ClassVar[bool] = False
    #: Whether all columns share one unit, so that distances need no scaling.
    isotropic: ClassVar[bool] = False
    #: Whether a component can hold fewer rows than features. Its scatter then fits its own rows
    #: far better than any others, so the search scores each row by statistics that leave it out.
    is_wide: ClassVar[bool] = False
    #: Prior mean of a row, (*batch, D).
    mean: Tensor

    def posterior(self, statistics: S) -> Self:
        """The prior updated with the rows behind ``statistics``."""
        raise NotImplementedError

    def log_marginal(self, statistics: S) -> Tensor:
        """Log probability (*batch,) of those rows, with the parameters integrated out."""
        raise NotImplementedError

    def predictive(self) -> Components:
        """The density of a new row, with the parameters integrated out."""
        raise NotImplementedError

    def expected(self) -> Components:
        """The function E[log p(x | parameters)], which variational passes use."""
        raise NotImplementedError

    def draw(self, generator: Generator | None = None) -> Components:
        """The density p(x | parameters) at one draw of the parameters."""
        raise NotImplementedError

    def e_step(
        self, rows: RowPasses, expected: Components, log_weights: Tensor
    ) -> tuple[Summary, Tensor]:
        """One variational update of the rows' latent variables, given :meth:`expected` (S, K).

        It returns the new statistics (S, K), and the part (S,) of the ELBO that neither their log
        marginal nor the partition's prior holds. Where labels are all that is latent, that is
        their entropy.
        """
        return rows.assign(expected, log_weights)

    def estimated(self, statistics: S) -> Self:
        """A prior (S, 1) with any parameters that have no posterior fitted to clusters (S, K)."""
        return self

    def draw_given(self, statistics: S, generator: Generator | None) -> tuple[Components, Tensor]:
        """A draw from the posterior, and the log marginal; a family may share their work."""
        return self.posterior(statistics).draw(generator), self.log_marginal(statistics)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Point estimates of the component's mean (*batch, D) and covariance (*batch, D, D)."""
        return self.predictive().moments()

    def adapted(self, statistics: S) -> Self:
        """An empirical Bayes update of a prior (S, 1) from its clusters' statistics (S, K)."""
        return self

    def redrawn(
        self,
        drawn: Components,
        used: Tensor,
        statistics: S,
        base: Self,
        generator: Generator | None,
    ) -> Self:
        """A Gibbs draw of all that the samplers learn of a prior (S, 1). By default, nothing.

        ``used`` (S, K) marks the clusters, and ``base`` is the prior before any learning.
        A family may integrate the ``drawn`` parameters out, and go by the clusters' ``statistics``
        (S, K) alone. So the caller must draw the parameters again before it uses them.
        """
        return self

    def kernel_form(self) -> tuple[str, Tensor, Tensor] | None:
        """Hyperparameters for the fused row-by-row kernels, or None to use tensor operations."""
        return None

    def empty(self, shape: tuple[int, ...]) -> Summary:
        """The statistics of no rows, with batch ``shape``."""
        return Statistics.zeros(shape, self.mean.shape[-1], self.diagonal, self.mean)

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Summary:
        """Statistics (..., K) of rows (..., N, D) under ``responsibilities`` (..., K, N)."""
        return Statistics.of(x, responsibilities, self.diagonal)

    def summarise_each(self, x: Tensor, weights: Tensor) -> Summary:
        """The statistics of each row of ``x`` (..., D) on its own, under ``weights`` (...)."""
        if type(self).summarise is Family.summarise:
            return Statistics.of_each(x, weights, self.diagonal)
        x = x.expand(*weights.shape, -1)
        each = self.summarise(x.reshape(-1, 1, x.shape[-1]), weights.reshape(-1, 1, 1))
        return each.map(lambda value: value.reshape(weights.shape + value.shape[2:]))

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Rows (S, N, D) as points (S, N, F) whose Euclidean distances mean something.

        Proposals and neighbour graphs use them. ``variance`` (S, 1, D) is each column's, as the
        caller sees it. The second result (S, 1, F) is each feature's rounding variance.
        """
        rounding = vars(self).get("rounding", torch.zeros_like(variance))
        inverse = torch.where(variance + rounding > 0, (variance + rounding).rsqrt(), 0.0)
        return x * inverse.to(x.dtype), (rounding * inverse.square()).to(x.dtype)

    def nearness(self, statistics: S) -> Tensor:
        """(S, K, K): how well each component explains another's typical row."""
        return self.posterior(statistics).expected().log_prob(cast(Statistics, statistics).mean)

    def n_parameters(self) -> float:
        """The free parameters of one component."""
        dim = self.mean.shape[-1]
        return 2 * dim if self.diagonal else dim * (dim + 3) / 2

    def for_columns(self, names: Sequence[str] | None, dim: int) -> Self:
        """This prior for data with ``dim`` columns, which may have ``names``."""
        if self.mean.shape[-1] != dim:
            raise ValueError(
                f"The prior has {self.mean.shape[-1]} features but the data have {dim}; "
                "give a prior with one entry for each feature."
            )
        return self

    def check(self, x: Tensor, names: Sequence[str]) -> None:
        """Raise if a cell of the rows (..., D) is impossible; ``names`` label the columns."""

    def statistics(self, x: UserRows, weights: UserNumbers = None) -> Summary:
        """Statistics (*batch,) of rows (*batch, N, D) under ``weights`` (*batch, N)."""
        x = self._rows(x)
        weights = torch.ones_like(x[..., 0]) if weights is None else as_double(weights).to(x.device)
        if weights.requires_grad:  # no rows have no mean, whose gradient would then be lost
            weights = weights + 1e-60 * (weights.sum(-1, keepdim=True) == 0).double()
        each = self.summarise(x, weights.unsqueeze(-2))
        return each.map(lambda value: value.squeeze(each.count.ndim - 1))

    def log_predictive(self, x: UserRows) -> Tensor:
        """Predictive log density (*batch, N) of rows (*batch, N, D)."""
        batch = self.mean.ndim - 1
        single = self.map(lambda value: value.unsqueeze(batch))
        return single.predictive().log_prob(self._rows(x)).squeeze(-2)

    def _rows(self, x: UserRows) -> Tensor:
        x = as_double(x)
        x = x[:, None] if x.ndim == 1 else x
        if x.shape[-1] != self.mean.shape[-1]:
            raise ValueError(
                f"The prior has {self.mean.shape[-1]} features but the rows have {x.shape[-1]}; "
                "pass rows of shape (*batch, N, D)."
            )
        self.check(x, [str(column) for column in range(x.shape[-1])])
        return x

    def _set(self, **fields: tuple[Tensor, int]) -> None:
        """Store (value, number of event dimensions) pairs, expanded to one batch shape."""
        shapes = {name: value.shape[: value.ndim - rank] for name, (value, rank) in fields.items()}
        try:
            batch = torch.broadcast_shapes(*shapes.values())
        except RuntimeError:
            listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
            raise ValueError(
                f"The prior's batch shapes must broadcast, but are {listing}."
            ) from None
        device = next(iter(fields.values()))[0].device
        for name, (value, _) in fields.items():
            setattr(self, name, value.to(device).expand(batch + value.shape[len(shapes[name]) :]))

    def __repr__(self) -> str:
        *batch, dim = self.mean.shape
        return f"{type(self).__name__}(features={dim}, batch={tuple(batch)})"


def adapted_kappa(kappa: Tensor, distances: Tensor, count: Tensor) -> Tensor:
    """Move ``kappa`` (S, 1) towards its maximiser, given each cluster mean's expected distance.

    It goes no further than the size-weighted estimate, which one outlier cannot drag.
    """
    estimates = [
        share.sum(1, keepdim=True) / (share * distances).sum(1, keepdim=True)
        for share in (count.clamp(max=1), count)
    ]
    return torch.stack([kappa, *estimates]).sort(0).values[1].clamp(max=LARGEST_KAPPA)


def as_double(value: UserNumbers) -> Tensor:
    if isinstance(value, Tensor):
        return value.double()
    return torch.from_numpy(np.array(value, dtype=np.float64))


def checked(name: str, value: UserNumbers, above: float | None = None) -> Tensor:
    """A hyperparameter as a finite float64 tensor, greater than ``above``."""
    try:
        tensor = as_double(value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"{name} must be a number or an array of numbers, not {value!r}."
        ) from None
    if tensor.numel() == 0 or not tensor.isfinite().all():
        raise ValueError(f"{name} must hold finite numbers, but is empty, NaN or infinite.")
    if above is not None and not (tensor > above).all():
        raise ValueError(f"{name} must be greater than {above:g}, not {tensor.min().item():g}.")
    return tensor


def checked_mean(value: UserNumbers, *matrices: UserNumbers) -> Tensor:
    """A mean (..., D); a single number is repeated to the size of the ``matrices``."""
    mean = checked("mean", value)
    if mean.ndim:
        return mean
    shapes = [getattr(matrix, "shape", None) or np.shape(matrix) for matrix in matrices]
    return mean.expand(max(shape[-1] if shape else 1 for shape in shapes))


def checked_covariance(name: str, value: UserNumbers, dim: int) -> Tensor:
    """A symmetric positive definite (..., D, D); a single number stands for a multiple of I."""
    matrix = checked(name, value)
    if matrix.ndim == 0 or matrix.shape == (1,):
        matrix = matrix * torch.eye(dim, dtype=matrix.dtype, device=matrix.device)
    if matrix.shape[-2:] != (dim, dim):
        raise ValueError(
            f"{name} must be a number or have shape (..., {dim}, {dim}) to match mean, "
            f"not {tuple(matrix.shape)}."
        )
    root = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    lopsided = ((matrix - matrix.mT).abs() > 1e-4 * root.unsqueeze(-1) * root.unsqueeze(-2)).any()
    if lopsided or torch.linalg.cholesky_ex(matrix).info.any():
        raise ValueError(f"{name} must be symmetric and positive definite, like a covariance.")
    return (matrix + matrix.mT) / 2
