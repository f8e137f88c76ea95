"""Linear regression with Student-t noise."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import torch
from torch import Generator, Tensor, distributions

from torchbayes.core import checks, linalg
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.core.special import student_constant, student_quantile
from torchbayes.data import inputs
from torchbayes.data.prepared import Data
from torchbayes.data.sources import Shard
from torchbayes.inference.student import em, expectation, first_estimates
from torchbayes.inference.student.expectation import Problem
from torchbayes.inference.student.maximising import (
    AscentState,
    LikelihoodFit,
    Maximising,
    fit_line,
    tails_for,
)
from torchbayes.models.bases.model import Model
from torchbayes.report import reporting
from torchbayes.report.reporting import Logger

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudentTRegression(Model):
    """y = x . coef + intercept + scale * t(df), after Lange, Little and Taylor (1989).

    Args:
        df: None to learn it, up to 1e6; a number holds it at exactly that.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.randn(100, 1)
        >>> y = 3 * x[:, 0] + 0.1 * torch.randn(100)
        >>> y[0] = 500
        >>> tb.StudentTRegression().fit(x, y).coef.round().tolist()
        [3.0]
    """

    fitted: LikelihoodFit

    def __init__(self, *, df: float | None = None) -> None:
        super().__init__()
        self.fixed_df = None if df is None else checks.positive("df", df)

    def fit(  # type: ignore[override]
        self,
        x: UserRows,
        y: UserNumbers,
        *,
        sample_weight: UserNumbers = None,
        logger: Logger | None = None,
        progress: bool = False,
    ) -> Self:
        """Fit predictors (*batch, N, D) to responses (*batch, N). Neither may hold NaN."""
        self.fit_prepared(self.prepare_pair(x, y, sample_weight), logger, progress)
        return self

    @property
    def log_likelihood(self) -> Tensor:
        """The weighted log-likelihood (*batch,) of the fitted rows."""
        return self._shaped(self.fitted["log_likelihood"])

    @property
    def coef(self) -> Tensor:
        """The slope (*batch, D) for each predictor."""
        return self._shaped(self.fitted["estimate"].loc[:, 0, :-1])

    @property
    def intercept(self) -> Tensor:
        """The response (*batch,) that is expected where every predictor is 0."""
        return self._shaped(self.fitted["estimate"].loc[:, 0, -1])

    @property
    def scale(self) -> Tensor:
        """The scale (*batch,) of the residuals, in the response's unit."""
        return self._shaped(self.fitted["estimate"].scale[:, 0, 0, 0].sqrt())

    @property
    def df(self) -> Tensor:
        """The residuals' degrees of freedom (*batch,). The fewer, the heavier the tails."""
        return self._shaped(self.fitted["estimate"].df[:, 0])

    @property
    def coef_stderr(self) -> Tensor:
        """Standard errors (*batch, D), from the expected information, widened for few rows."""
        return self._shaped(linalg.diagonal(self.fitted["slope_covariance"]).sqrt())

    @property
    def intercept_stderr(self) -> Tensor:
        """The standard error (*batch,) of the intercept."""
        return self._line_variance(torch.zeros_like(self.coef).unsqueeze(-2))[..., 0].sqrt()

    def predict(self, x: UserRows) -> Tensor:
        """The line (*batch, N) at these rows, differentiable in ``x``."""
        x = self._predictors(x)
        line = (
            linalg.apply(x.double(), self.coef.to(x.device))
            + self.intercept.to(x.device)[..., None]
        )
        return line.to(x.dtype)

    def forward(self, x: UserRows) -> Tensor:
        return self.predict(x)

    def predict_interval(self, x: UserRows, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends (*batch, N) of an interval for a new response, with the line's uncertainty."""
        x = self._predictors(x)
        quantile = student_quantile(self.df, (1 + checks.positive("level", level, 1)) / 2)
        line = self.predict(x)
        margin = (quantile[..., None] * self._new_scale(x.to(quantile))).to(x)
        return line - margin, line + margin

    def log_prob(self, x: UserRows, y: UserNumbers) -> Tensor:
        """Log density (*batch, N) of the responses given the predictors."""
        x = self._predictors(x)
        df, scale = (value.to(x.device)[..., None] for value in (self.df, self.scale))
        z = (_responses(y, x).double() - self.predict(x.double())) / scale
        return (
            student_constant(df, 1) - scale.log() - (df + 1) / 2 * torch.log1p(z.square() / df)
        ).to(x.dtype)

    def to_distribution(self, x: UserRows) -> distributions.StudentT:
        """New responses at these rows, with the line's uncertainty; batch shape (*batch, N)."""
        x = self._predictors(x)
        line, df = self.predict(x), self.df[..., None]
        return distributions.StudentT(df.to(line), line, self._new_scale(x.to(df)).to(line))

    def plot(self, x: UserRows, y: UserNumbers) -> Figure:  # type: ignore[override]
        """A matplotlib figure of the fit over these rows; for a batch, of the first data set."""
        x = self._predictors(x).detach().double()
        rows = torch.cat([x, _responses(y, x)[..., None]], -1)
        return self.figure(rows.reshape(-1, *rows.shape[-2:])[0])

    def _predictors(self, x: UserRows) -> Tensor:
        x = self._rows(x)
        inputs.inspect_cells(x, self.columns)
        self._broadcast(x)
        return x

    def _new_scale(self, x: Tensor) -> Tensor:
        """The scale (*batch, N) of new responses about the fitted line.

        That line lies closer to its own rows than the true one does, so their scale is too small by
        the share of the rows that the coefficients use up.
        """
        n_rows, n_coefficients = self._shaped(self.fitted["mass"]), x.shape[-1] + 1
        closeness = 1 + n_coefficients / (n_rows - n_coefficients).clamp(min=3)
        return ((self.scale.square() * closeness)[..., None] + self._line_variance(x)).sqrt()

    def _line_variance(self, x: Tensor) -> Tensor:
        state = self.fitted
        gap = x - self._shaped(state["centre"]).unsqueeze(-2)
        slopes = ((gap @ self._shaped(state["slope_covariance"])) * gap).sum(-1)
        return slopes + self._shaped(state["centre_variance"])[..., None]

    def prepare_pair(
        self,
        x: UserRows,
        y: UserNumbers,
        sample_weight: UserNumbers,
        device: torch.device | None = None,
    ) -> Data:
        """The predictors with the response as their last column."""
        local_rows = x.x if isinstance(x, Shard) else x
        rows = inputs.as_rows(local_rows)
        rows = torch.cat(
            [rows, _responses(y.x if isinstance(y, Shard) else y, rows)[..., None]], -1
        )
        data = self.prepare(Shard(rows) if isinstance(x, Shard) else rows, sample_weight, device)
        if data.rows.missing:
            raise ValueError(
                "Regression needs complete rows; drop those with NaN, or impute them with "
                "IncompleteNormal."
            )
        return dataclasses.replace(data, columns=inputs.column_names(local_rows))

    def algorithm(self, data: Data) -> Regressing:
        problem = Problem(tails_for(self.fixed_df), regression=True)
        return Regressing(
            data, problem, lambda _: first_estimates.for_regression(data), self.fixed_df
        )

    def _table(self, member: int) -> str:
        one = self.fitted["estimate"][member, 0]
        dim = self.fitted["n_features"]
        names = [*(self.columns or [f"x{index}" for index in range(dim)]), "intercept"]
        errors = torch.cat([self.coef_stderr, self.intercept_stderr[..., None]], -1).reshape(
            -1, dim + 1
        )[member]
        table = reporting.table(
            ["term", "estimate", "stderr"], list(zip(names, one.loc, errors, strict=True))
        )
        return (
            f"{fit_line(self.fitted, member, True)}, scale {float(one.scale.sqrt()):.5g}\n{table}"
        )

    def figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import regression

        ends = [end.reshape(-1, len(x))[0] for end in self.predict_interval(x[:, :-1])]
        return regression.figure(x[:, :-1], x[:, -1], ends[0], ends[1], self.columns)


class Regressing(Maximising):
    """EM, and then the covariance of the coefficients."""

    def finish(self, state: AscentState, generator: Generator) -> LikelihoodFit:
        fit, data = super().finish(state, generator), self.data
        estimate = fit["estimate"]
        design = expectation.expect(
            estimate, data.rows, Problem("normal", regression=True)
        ).statistics[:, 0]
        df = estimate.df[:, 0]
        inverse = em.slope_inverse(design)
        rank = (inverse * design.scatter[:, :-1, :-1]).sum((1, 2))
        variance = estimate.scale[:, 0, 0, 0] * (df + 3) / (df + 1)
        variance = variance * _small_sample_factor(design.count, rank + 1, df)
        if (rank < inverse.shape[-1] - 0.5).any():
            fit["notes"].append(
                "Some predictors are constant or follow from others, so their coefficients are "
                "not determined. Drop those columns, or add rows."
            )
            # Of the equally good lines, give the one with the smallest standardised slopes.
            slopes = estimate.loc[:, 0, :-1]
            intercept = estimate.loc[:, 0, -1:]
            least = linalg.apply(inverse @ design.scatter[:, :-1, :-1], slopes)
            intercept = intercept + ((slopes - least) * design.mean[:, :-1]).sum(-1, keepdim=True)
            fit["estimate"] = estimate.replace(loc=torch.cat([least, intercept], -1)[:, None])
        return {
            **fit,
            "n_features": data.rows.shape[-1] - 1,
            "centre": design.mean[:, :-1],
            "centre_variance": variance / design.count,
            "slope_covariance": variance[:, None, None] * inverse,
        }


def _small_sample_factor(n_rows: Tensor, n_coefficients: Tensor, df: Tensor) -> Tensor:
    """What the coefficients' covariance is multiplied by. It tends to 1 as the rows grow.

    A fitted line lies closer to its rows than the true one does. To first order that shrinks the
    squared scale by (n - p) / n, to the power (df + 3) / df. The scale is also uncertain, which
    widens the coefficients as a t is wider than a normal. Heavy tails tell less about a scale, so
    that t has (n - p) df / (df + 3) degrees of freedom.
    """
    spare_rows = (n_rows - n_coefficients).clamp(min=3)
    power = (df + 3) / df.clamp(min=1)
    closeness = (1 + n_coefficients / spare_rows) ** power
    freedom = (spare_rows / power).clamp(min=3)
    return closeness * freedom / (freedom - 2)


def _responses(y: UserNumbers, x: Tensor) -> Tensor:
    y = inputs.as_tensor(y, "y").to(x.device)
    y = y[..., 0] if y.shape == (*x.shape[:-1], 1) else y
    if y.shape != x.shape[:-1]:
        raise ValueError(
            f"y has shape {tuple(y.shape)}; give one response for each row, "
            f"shape {tuple(x.shape[:-1])}."
        )
    return y
