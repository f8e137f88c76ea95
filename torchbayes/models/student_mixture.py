"""Robust clustering with Student-t components."""

from __future__ import annotations

import functools

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import conditioning, inputs
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.distributions.mixture import EllipticalMixture, mixture_of
from torchbayes.families import Family, NormalGamma
from torchbayes.families.defaults import COVARIANCES
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import checked_covariance, require_room
from torchbayes.inference.student import em, first_estimates
from torchbayes.inference.student.expectation import Problem
from torchbayes.inference.student.maximising import LikelihoodFit, Maximising, fit_line, tails_for
from torchbayes.models.bases.mixture import MixtureModel


class StudentTMixture(MixtureModel):
    """A mixture of Student-t distributions (Peel and McLachlan, 2000), from the best of 8 starts.

    ``covariances`` are df / (df - 2) times ``scale_matrices``. A component with df <= 2 has no
    covariance, and shows its scale matrix there.

    Args:
        n_components: K.
        df: None to learn one for each component; a number holds all at exactly that.
        covariance: "full", "diag", "tied" or "spherical", the form of the scale matrices.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(120, 2), torch.randn(80, 2) + 10])
        >>> tb.StudentTMixture(2, seed=0).fit(x).predict(x).bincount().tolist()
        [120, 80]
    """

    fitted: LikelihoodFit
    _takes_tables = False

    def __init__(
        self,
        n_components: int,
        *,
        df: float | None = None,
        covariance: str = "full",
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.n_components = checks.whole("n_components", n_components)
        self.covariance = checked_covariance(covariance)
        self.fixed_df = None if df is None else checks.positive("df", df)

    @property
    def log_likelihood(self) -> Tensor:
        """The weighted log-likelihood (*batch,) of the fitted rows."""
        return self._shaped(self.fitted["log_likelihood"])

    @property
    def df(self) -> Tensor:
        """Each cluster's degrees of freedom (*batch, K). The fewer, the heavier its tails."""
        return self._shaped(self.fitted["estimate"].df)

    @property
    def scale_matrices(self) -> Tensor:
        """Each cluster's scale matrix (*batch, K, D, D)."""
        return self._shaped(self._shapes())

    def aic(self, x: UserRows, *, sample_weight: UserNumbers = None) -> Tensor:
        """Akaike's criterion (*batch,) on these rows; lower is better."""
        return self._deviance(x, sample_weight)[0] + 2 * self._parameter_count()

    def bic(self, x: UserRows, *, sample_weight: UserNumbers = None) -> Tensor:
        """The Bayesian information criterion (*batch,) on these rows; lower is better."""
        deviance, count = self._deviance(x, sample_weight)
        return deviance + count.log() * self._parameter_count()

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The fit with batch shape (*batch,). With one feature, its values are scalars."""
        return mixture_of(self.weights, self.means, self.scale_matrices, self.df, dtype)

    def algorithm(self, data: Data) -> Maximising:
        width, covariance = self.n_components, self.covariance
        require_room(data, width, COVARIANCES[covariance].diagonal)
        columns = data.column_statistics(COVARIANCES[covariance].diagonal)
        rows, notes = conditioning.without_outliers(data.rows.replace(dtype=torch.float64), columns)
        problem = Problem(
            tails_for(self.fixed_df), mixture=True, covariance=covariance, tolerance=1e-7
        )
        starts = functools.partial(first_estimates.for_mixture, data, rows, width, covariance)
        return Maximising(data, problem, starts, self.fixed_df, rows, notes)

    def _deviance(self, x: UserRows, sample_weight: UserNumbers) -> tuple[Tensor, Tensor]:
        x = self._rows(x).double()
        weights = inputs.as_weights(sample_weight, x)
        weights = ~x.isnan().all(-1) * (torch.ones_like(x[..., 0]) if weights is None else weights)
        return -2 * (self.log_prob(x) * weights).sum(-1), weights.sum(-1)

    def _parameter_count(self) -> int:
        _, width, dim = self.fitted["estimate"].loc.shape
        full = dim * (dim + 1) // 2
        scales = {"full": width * full, "diag": width * dim, "tied": full, "spherical": width}
        return width * (dim + 1 + (self.fixed_df is None)) - 1 + scales[self.covariance]

    def _refitted(self, rows: Rows, owners: Tensor) -> Mixture:
        floor = self.fitted["floor"][owners]
        return em.refitted(
            self.fitted["estimate"][owners],
            floor,
            rows,
            Problem("fixed", covariance=self.covariance),
        ).mixture()

    def _density(self) -> Mixture:
        return self.fitted["estimate"].mixture()

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        return self._kept_density()

    def _family(self) -> Family:
        """Any normal family: it is asked only how to compare rows."""
        return NormalGamma.unchecked(mean=self.fitted["estimate"].loc[:, :1])

    def _clusters(self) -> Mixture:
        return self._density()

    def _weights(self) -> Tensor:
        return self.fitted["estimate"].log_weights.exp()

    def _means(self) -> Tensor:
        return self.fitted["estimate"].loc

    def _shapes(self) -> Tensor:
        scale = self.fitted["estimate"].scale
        return torch.diag_embed(scale) if scale.ndim == 3 else scale

    def _covariances(self) -> Tensor:
        df = self.fitted["estimate"].df[..., None, None]
        return self._shapes() * torch.where(df > 2, df / (df - 2), 1.0)

    def _table(self, member: int) -> str:
        table = self._cluster_table(member, df=self.fitted["estimate"].df[member])
        return f"{fit_line(self.fitted, member, False)}\n{table}"
