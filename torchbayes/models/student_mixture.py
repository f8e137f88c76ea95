"""Robust clustering with Student-t components."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import conditioning, inputs
from torchbayes.data.prepared import Data, prepare
from torchbayes.data.rows import Rows
from torchbayes.distributions.mixture import EllipticalMixture, mixture_of
from torchbayes.families import Family, NormalGamma, Statistics
from torchbayes.families.defaults import COVARIANCES, default_prior
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.inference import starts
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import checked_covariance, require_room
from torchbayes.inference.student.expectation import Estimate, Problem
from torchbayes.inference.student.maximising import LikelihoodFit
from torchbayes.models.bases.likelihood import LikelihoodModel, robust_variance
from torchbayes.models.bases.mixture import MixtureModel


class StudentTMixture(LikelihoodModel, MixtureModel):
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

    _fitted: LikelihoodFit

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
        self._set_df(df)

    @property
    def df(self) -> Tensor:
        """Each cluster's degrees of freedom (*batch, K). The fewer, the heavier its tails."""
        return self._shaped(self._estimate.df)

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

    def _deviance(self, x: UserRows, sample_weight: UserNumbers) -> tuple[Tensor, Tensor]:
        x = self._rows(x).double()
        weights = inputs.as_weights(sample_weight, x)
        weights = ~x.isnan().all(-1) * (torch.ones_like(x[..., 0]) if weights is None else weights)
        return -2 * (self.log_prob(x) * weights).sum(-1), weights.sum(-1)

    def _parameter_count(self) -> int:
        _, width, dim = self._estimate.loc.shape
        full = dim * (dim + 1) // 2
        scales = {"full": width * full, "diag": width * dim, "tied": full, "spherical": width}
        return width * (dim + 1 + (self.fixed_df is None)) - 1 + scales[self.covariance]

    def _problem(self) -> Problem:
        return Problem(1e-7, self._tails(), mixture=True, covariance=self.covariance)

    def _fitted_rows(self, data: Data) -> tuple[Rows, list[str]]:
        require_room(data, self.n_components, COVARIANCES[self.covariance].diagonal)
        columns = data.column_statistics(COVARIANCES[self.covariance].diagonal)
        return data.once(
            "rows",
            lambda: conditioning.without_outliers(data.rows.replace(dtype=torch.float64), columns),
        )

    def _starts(self, data: Data, generator: Generator) -> tuple[Estimate, Tensor, Rows]:
        diagonal = COVARIANCES[self.covariance].diagonal
        width = self.n_components
        sets, _, dim = data.rows.shape
        require_room(data, width * (1 + starts.SEEDINGS), diagonal)
        columns = data.column_statistics(diagonal)
        columns = columns.replace(
            centre=columns.quartiles[..., 1], variance=robust_variance(columns)
        )
        pool = self._fitted_rows(data)[0].sample(starts.sample_size(width, dim))
        prior = default_prior(columns, self.covariance)
        rough = starts.candidates(pool, columns, prior, True, width, generator)
        owners = torch.arange(sets, device=pool.device).repeat(len(rough.count) // sets)
        # Only a tied covariance needs learning here: no other follows its own rows.
        adapted = prior[owners].adapted(rough) if self.covariance == "tied" else prior[owners]
        components = adapted.posterior(rough).expected()
        assert isinstance(components, Elliptical) and isinstance(rough, Statistics)
        scale = components.whiten**-2 if diagonal else components.moments()[1]
        log_weights = (rough.count + 0.5).log().log_softmax(-1)
        df = torch.full_like(rough.count, 4.0)
        loc = torch.where(rough.count[..., None] > 0, rough.mean, columns.centre[owners, None])
        floor = torch.where(columns.tied, columns.rounding, 1e-12 * columns.variance)
        if self.covariance == "spherical":
            floor = floor.mean(-1, keepdim=True).expand_as(floor)
        return Estimate(log_weights, loc, scale, df, df < 0), floor[:, None], pool

    def _density(self) -> Mixture:
        return Mixture(self._estimate.components(False), self._estimate.log_weights)

    def _prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        return prepare(x, sample_weight, self._device_for(x, device))

    def _family(self) -> Family:
        """Any normal family: it is asked only how to compare rows."""
        return NormalGamma.unchecked(mean=self._estimate.loc[:, :1])

    def _clusters(self) -> Mixture:
        return self._density()

    def _weights(self) -> Tensor:
        return self._estimate.log_weights.exp()

    def _means(self) -> Tensor:
        return self._estimate.loc

    def _shapes(self) -> Tensor:
        scale = self._estimate.scale
        return torch.diag_embed(scale) if scale.ndim == 3 else scale

    def _covariances(self) -> Tensor:
        df = self._estimate.df[..., None, None]
        return self._shapes() * torch.where(df > 2, df / (df - 2), 1.0)

    def _table(self, member: int) -> str:
        return (
            f"{self._fit_line(member)}\n{self._cluster_table(member, df=self._estimate.df[member])}"
        )
