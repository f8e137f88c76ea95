"""The Student-t distribution."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor, distributions

from torchbayes.core import checks, linalg
from torchbayes.core.aliases import UserRows
from torchbayes.data import inputs
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.distributions import MultivariateStudentT
from torchbayes.families.gaussian.densities import Students
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.student import em, first_estimates
from torchbayes.inference.student.expectation import Problem
from torchbayes.inference.student.maximising import LikelihoodFit, Maximising, fit_line, tails_for
from torchbayes.models.bases.density import DensityModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudentT(DensityModel):
    """A Student-t in any dimension, by EM with an autograd step for the degrees of freedom.

    Each row has a latent precision tau ~ Gamma(a, b), and df = 2a.

    Args:
        df: None to learn it, between 0.05 and 1e6; a number holds it at exactly that.

    Examples:
        >>> import torch, torchbayes as tb
        >>> x = torch.tensor([4.0, 4.5, 5.0, 5.5, 6.0, 1000.0])
        >>> tb.StudentT(df=2).fit(x).loc.round().tolist()
        [5.0]
    """

    fitted: LikelihoodFit

    def __init__(self, *, df: float | None = None) -> None:
        super().__init__()
        self.fixed_df = None if df is None else checks.positive("df", df)

    @property
    def loc(self) -> Tensor:
        """The centre (*batch, D) of the distribution."""
        return self._shaped(self.fitted["estimate"].loc[:, 0])

    @property
    def log_likelihood(self) -> Tensor:
        """The weighted log-likelihood (*batch,) of the fitted rows."""
        return self._shaped(self.fitted["log_likelihood"])

    @property
    def scale_matrix(self) -> Tensor:
        """The scale matrix (*batch, D, D). The covariance is df / (df - 2) times it."""
        return self._shaped(self.fitted["estimate"].scale[:, 0])

    @property
    def df(self) -> Tensor:
        """The degrees of freedom (*batch,). The fewer they are, the heavier the tails."""
        return self._shaped(self.fitted["estimate"].df[:, 0])

    @property
    def a(self) -> Tensor:
        """The precision's shape (*batch,), df / 2."""
        return self.df / 2

    @property
    def b(self) -> Tensor:
        """Its rate (*batch,): a scale^2, or a det(scale_matrix)^(1/D) in D dimensions."""
        root = linalg.cholesky(self.scale_matrix)
        return self.a * (2 * linalg.half_log_det(root) / root.shape[-1]).exp()

    def expected_precision(self, x: UserRows) -> Tensor:
        """E[tau | row] (*batch, N): a / b for a typical row, and near 0 for an outlier.

        In one dimension it is (a + 1/2) / (b + (x - loc)^2 / 2).
        """
        x = self._rows(x)
        inputs.inspect_cells(x, self.columns)
        mixture, rows, batch = self._paired(self._kept_density(), x)
        components = cast(Students, mixture.components)
        conditional = components.condition(rows)
        df = components.df[..., None]
        unit = (2 * components.offset / x.shape[-1]).exp()[..., None]
        precision = unit * (df + conditional.observed) / (df + conditional.distances)
        return precision.reshape(batch + x.shape[-2:-1]).to(x.dtype)

    def to_distribution(
        self, dtype: torch.dtype | None = None
    ) -> MultivariateStudentT | distributions.StudentT:
        """The fit with batch shape (*batch,). With one feature it is PyTorch's own ``StudentT``."""
        fields = self.df, self.loc, linalg.cholesky(self.scale_matrix)
        df, loc, root = (field.to(dtype or torch.float64) for field in fields)
        if loc.shape[-1] == 1:
            return distributions.StudentT(df, loc[..., 0], root[..., 0, 0])
        return MultivariateStudentT(df, loc, root)

    def algorithm(self, data: Data) -> Maximising:
        problem = Problem(tails_for(self.fixed_df))
        return Maximising(
            data, problem, lambda _: first_estimates.for_distribution(data), self.fixed_df
        )

    def figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import clusters

        one = self.fitted["estimate"][0]
        return clusters.figure(x, None, one.loc, one.scale, self._first_density, self.columns)

    def _refitted(self, rows: Rows, owners: Tensor) -> Mixture:
        floor = self.fitted["floor"][owners]
        return em.refitted(self.fitted["estimate"][owners], floor, rows, Problem("fixed")).mixture()

    def _density(self) -> Mixture:
        return self.fitted["estimate"].mixture()

    def _table(self, member: int) -> str:
        one = self.fitted["estimate"][member, 0]
        table = self._feature_table(location=one.loc, scale=linalg.diagonal(one.scale).sqrt())
        return f"{fit_line(self.fitted, member, True)}\n{table}"
