"""A Bayesian last layer for regression."""

from __future__ import annotations

from typing import Self, TypedDict

import torch
from torch import Tensor, nn

from torchbayes.core import checks, devices
from torchbayes.core.aliases import Saved, UserNumbers, UserRows
from torchbayes.core.special import TINY
from torchbayes.data import inputs
from torchbayes.distributions import MultivariateStudentT
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.families import Statistics
from torchbayes.inference.heads import distinct, regression
from torchbayes.nn.head import Head, flat_weights, like


class RegressorState(TypedDict):
    """The head's buffers. The keys are saved."""

    #: Of the features and then the targets.
    statistics: Statistics
    registers: Tensor
    columns: list[str] | None


class GaussianRegressor(Head):
    """Conjugate linear regression on frozen or slowly changing features, with no gradient steps.

    Its ridge is chosen by the evidence, and it predicts a Student-t that widens away from the rows
    it has seen. It keeps statistics and no rows. Under ``torch.distributed`` all ranks must call
    ``update`` together.

    Args:
        features: D, the size of the input's last dimension.
        targets: T, the number of values to predict. They share one ridge.
        decay: what each row multiplies all earlier weight by; 1 - 1/M remembers about M rows.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.randn(200, 8)
        >>> head = tb.nn.GaussianRegressor(8).update(x, 3 * x[:, :1] + 0.1 * torch.randn(200, 1))
        >>> head(torch.ones(1, 8)).round().tolist()
        [[3.0]]
    """

    _options = "features", "targets", "decay"

    def __init__(self, features: int, targets: int = 1, *, decay: float = 1.0) -> None:
        super().__init__(features, decay)
        self.targets = checks.whole("targets", targets)
        registers = torch.zeros(distinct.REGISTERS, dtype=torch.float64)
        statistics = Statistics.zeros((), self.features + self.targets, False, registers)
        self._write({"statistics": statistics, "registers": registers, "columns": None})

    @torch.compiler.disable
    def update(self, x: UserRows, y: UserNumbers, *, sample_weight: UserNumbers = None) -> Self:
        """Learn from rows (..., D) with the targets (..., T). A weight (...) of 0 skips a row.

        No gradient passes, and a call that fails leaves the head as it was.
        """
        state: RegressorState = self._read()
        with plain_arithmetic(state["registers"].device):
            rows = self._rows(x)
            batch = self._batch(x, rows, self._targets(y, rows), flat_weights(sample_weight, rows))
            if not len(batch.rows):
                return self
            if not batch.targets.isfinite().all():
                raise ValueError("y holds NaN or infinity; give such rows a sample_weight of 0.")
            joint = torch.cat([batch.rows, batch.targets], 1)
            earlier = (
                state["statistics"] if self.decay == 1 else state["statistics"].scaled(batch.fading)
            )
            statistics = _with_rows(earlier, joint, batch.weights)
            registers = distinct.noted(state["registers"], joint)
            self._commit(
                {"statistics": statistics, "registers": registers, "columns": batch.columns}
            )
        return self

    def forward(self, x: UserRows) -> Tensor:
        """The predictive mean (..., T) at rows (..., D), differentiable in ``x``."""
        x, posterior = self._rows(x), self._posterior()
        with devices.without_autocast(x):
            return like((x - posterior.centre) @ posterior.slopes + posterior.intercept, x)

    def to_distribution(self, x: UserRows) -> MultivariateStudentT:
        """The predictive at rows (..., D), with event shape (T,). It is differentiable in ``x``."""
        x, posterior = self._rows(x), self._posterior()
        with devices.without_autocast(x):
            stretch = regression.predictive(x, posterior.centre, posterior.whiten, posterior.n_rows)
            root = like(stretch[..., None, None] * posterior.root, x)
            return MultivariateStudentT(
                like(posterior.n_rows, x), self(x), root, validate_args=False
            )

    def log_evidence(
        self, x: UserRows, y: UserNumbers, *, sample_weight: UserNumbers = None
    ) -> Tensor:
        """The log probability of these targets (..., T) given these rows (..., D) alone.

        The slopes, the intercept and the noise are integrated out, at the best ridge. It learns
        nothing, and is differentiable in ``x``, so its negative is a loss for an encoder.
        """
        x = self._rows(x)
        with devices.without_autocast(x):
            joint = torch.cat(
                [x.reshape(-1, self.features).double(), self._targets(y, x).to(x.device)], 1
            )
            if len(joint) < 2:
                raise ValueError("log_evidence needs at least two rows.")
            nothing = Statistics.zeros((), joint.shape[1], False, joint)
            statistics = _with_rows(nothing, joint, flat_weights(sample_weight, x))
            return like(regression.log_evidence(statistics, self.features), x)

    def metrics(self) -> dict[str, Tensor]:
        """What to monitor: the faded number of ``rows``, and the targets' ``spread``.

        ``r_squared`` is the share of their variance that a slightly ridged line explains, adjusted
        for the number of features. It does not wait for the device.
        """
        statistics: Statistics = self._read()["statistics"]
        dim, count = self.features, statistics.count.clone()
        squares = statistics.scatter.diagonal()
        ridged = statistics.scatter + torch.diag(1e-6 * squares + TINY)
        residual = torch.linalg.cholesky_ex(ridged).L[dim:, dim:].square().sum(1)
        adjusted = (
            (residual / (squares[dim:] + TINY)).mean()
            * (count - 1)
            / (count - 1 - dim).clamp(min=TINY)
        )
        spread = (squares[dim:].mean() / count.clamp(min=TINY)).sqrt()
        return {
            "rows": count,
            "spread": spread,
            "r_squared": (1 - adjusted).clamp(0, 1) * (count > dim + 1),
        }

    @property
    def coef(self) -> Tensor:
        """The slopes (T, D), laid out as a linear layer's weight."""
        return self._posterior().slopes.mT.clone()

    @property
    def intercept(self) -> Tensor:
        """The mean (T,) where every feature is 0."""
        posterior = self._posterior()
        return posterior.intercept - posterior.centre @ posterior.slopes

    def freeze(self, dtype: torch.dtype = torch.float32) -> FrozenRegressor:
        """A copy made of plain tensor operations, for compiling and export.

        It maps rows (N, D) to their means (N, T), and ``scale`` gives each target's scale.
        """
        return FrozenRegressor(self._posterior(), dtype).eval()

    def extra_repr(self) -> str:
        return f"{self.features}, {self.targets}"

    def _targets(self, y: UserNumbers, x: Tensor) -> Tensor:
        y = inputs.as_tensor(y, "y")
        y = y[..., None] if self.targets == 1 and y.shape == x.shape[:-1] else y
        if y.shape != (*x.shape[:-1], self.targets):
            raise ValueError(
                f"y must have shape {(*x.shape[:-1], self.targets)}, not {tuple(y.shape)}."
            )
        return y.reshape(-1, self.targets).double()

    @torch.compiler.disable
    def _posterior(self) -> regression.Posterior:
        def derive() -> regression.Posterior:
            state: RegressorState = self._read()
            statistics = state["statistics"]
            self._require_rows(statistics.count)
            evidence = statistics.scaled(distinct.share(state["registers"], statistics.count))
            return regression.posterior(evidence.map(Tensor.clone), self.features)

        return self._kept("posterior", derive)

    def _load(self, state: Saved) -> None:
        saved = len(state["statistics"].mean)
        if saved != self.features + self.targets:
            raise RuntimeError(
                f"The saved head has {saved} features and targets in all; build one to match."
            )
        super()._load(state)


class FrozenRegressor(nn.Module):
    """Maps rows (..., D) to their predictive means (..., T). ``df`` is the Student-t's."""

    centre: Tensor
    intercept: Tensor
    slopes: Tensor
    whiten: Tensor
    noise: Tensor
    df: Tensor

    def __init__(self, posterior: regression.Posterior, dtype: torch.dtype) -> None:
        super().__init__()
        dtype = torch.promote_types(dtype, torch.float32)
        centre = posterior.centre.to(dtype).double()
        buffers = {
            "centre": centre,
            "intercept": posterior.intercept + (centre - posterior.centre) @ posterior.slopes,
            "slopes": posterior.slopes,
            "whiten": posterior.whiten,
            "noise": torch.linalg.vector_norm(posterior.root, dim=1),
            "df": posterior.n_rows,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(dtype, copy=True).contiguous())

    def forward(self, x: Tensor) -> Tensor:
        with devices.without_autocast(x):
            return (x - self.centre).to(self.slopes.dtype) @ self.slopes + self.intercept

    def scale(self, x: Tensor) -> Tensor:
        """Each target's scale (..., T) at these rows."""
        with devices.without_autocast(x):
            stretch = regression.predictive(
                x.to(self.whiten.dtype), self.centre, self.whiten, self.df
            )
            return stretch.unsqueeze(-1) * self.noise


def _with_rows(statistics: Statistics, rows: Tensor, weights: Tensor) -> Statistics:
    """By Welford's update, in one product."""
    count = statistics.count + weights.sum()
    origin = torch.where(statistics.count > 0, statistics.mean, rows[0].detach())
    before = rows - origin
    shift = weights @ before / count
    # With no earlier rows, any origin would do.
    scatter = statistics.scatter.addmm(before.mT * weights, before - shift)
    return Statistics(count, origin + shift, scatter)
