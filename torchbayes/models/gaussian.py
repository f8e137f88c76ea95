"""One normal distribution for each data set."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Self, cast

import torch
from torch import Tensor, distributions

from torchbayes.compat.formats import gaussian_from_em
from torchbayes.core import linalg
from torchbayes.core.aliases import Saved, UserNumbers, UserRows
from torchbayes.data.prepared import Data
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.inference.normal import FitNormal, NormalFit, left_out_scores
from torchbayes.inference.novelty import calibration
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.novelty.scores import Score
from torchbayes.inference.predictive import Mixture
from torchbayes.models.bases.density import DensityModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Gaussian(DensityModel):
    """A normal distribution, in closed form; with missing cells it is found by EM.

    Args:
        shrinkage: from 0 to 1, how far the covariance is moved towards its diagonal. 0 is maximum
            likelihood. "auto" learns it for each data set, and works with fewer rows than features
            and with constant or copied columns.

    Examples:
        >>> import torch, torchbayes as tb
        >>> tb.Gaussian().fit(torch.tensor([1.0, 2.0, 6.0])).loc.tolist()
        [3.0]
    """

    fitted: NormalFit

    def __init__(self, *, shrinkage: float | str = 0.0) -> None:
        super().__init__()
        is_number = isinstance(shrinkage, numbers.Real) and not isinstance(shrinkage, bool)
        if not (shrinkage == "auto" or (is_number and 0 <= float(shrinkage) <= 1)):
            raise ValueError(f'shrinkage must be from 0 to 1, or "auto", not {shrinkage!r}.')
        self.shrinkage = float(shrinkage) if is_number else shrinkage

    def partial_fit(self, x: UserRows, *, sample_weight: UserNumbers = None) -> Self:
        """Add rows (*batch, N, D), in constant memory. A call that fails changes nothing.

        Complete rows give the fit that one call with all of them would.
        """
        before: NormalFit = self.fitted if self.is_fitted else {}
        data = self._more(x, sample_weight) if before else self.prepare(x, sample_weight)
        if data.rows.size == 0:
            return self
        with plain_arithmetic(data.rows.device):
            algorithm = FitNormal(data, self.shrinkage, before.get("normal"))
            state = algorithm.start(None)
            while not algorithm.done(state):
                state, _ = algorithm.step(state, None)
            fit = algorithm.finish(state, None)
            normal = fit["normal"]
            if before:
                density = cast(Mixture, data.once("density", normal.mixture))
                count = before["normal"].statistics.count
                kept = calibration.kept_share(count, normal.statistics.count)
                earlier = before["calibration"] or Calibration.empty(len(count), count)
                scores = left_out_scores(normal, Score.of(density), data.rows)
                fit["calibration"] = earlier.updated(*scores, kept)
                fit |= {"n_rows": before["n_rows"] + data.rows.size, "columns": before["columns"]}
        # Too few rows are no fault in a stream, since more are to come. ``summary`` still says so.
        fit["history"], fit["seed"] = {}, 0
        self.adopt(fit, data)
        return self

    @property
    def loc(self) -> Tensor:
        """The centre (*batch, D) of the distribution."""
        return self._shaped(self.fitted["normal"].statistics.mean)

    @property
    def log_likelihood(self) -> Tensor:
        """The weighted log-likelihood (*batch,) of the fitted rows."""
        return self._shaped(self.fitted["log_likelihood"])

    @property
    def covariance(self) -> Tensor:
        """The covariance (*batch, D, D). Without shrinkage it is the scatter divided by N."""
        return self._shaped(self.fitted["normal"].covariance())

    def to_distribution(self, dtype: torch.dtype | None = None) -> distributions.MultivariateNormal:
        """The fit as a ``MultivariateNormal`` with batch shape (*batch,)."""
        root = self._kept("root", lambda: linalg.cholesky(self.covariance))
        root = root.to(dtype or torch.float64, copy=True)
        return distributions.MultivariateNormal(self.loc.to(root.dtype), scale_tril=root)

    def algorithm(self, data: Data) -> FitNormal:
        return FitNormal(data, self.shrinkage)

    def figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import clusters

        one = self.fitted["normal"][:1]
        loc = one.statistics.mean
        return clusters.figure(x, None, loc, one.covariance(), self._first_density, self.columns)

    def _replace_state(self, state: Saved) -> None:
        super()._replace_state(state and gaussian_from_em(state))

    def _density(self) -> Mixture:
        return self.fitted["normal"].mixture()

    def _calibration_from(self, data: Data) -> Calibration:
        score = Score.of(data.once("density", self._density))
        return Calibration.of(*left_out_scores(self.fitted["normal"], score, data.rows))

    def _table(self, member: int) -> str:
        one = self.fitted["normal"][member, None]
        scale = linalg.diagonal(one.covariance())[0].sqrt()
        line = f"log-likelihood {float(self.fitted['log_likelihood'][member]):.6g}"
        if self.shrinkage:
            line += f", shrinkage {float(one.shrinkage):.3g}"
        return f"{line}\n{self._feature_table(location=one.statistics.mean[0], scale=scale)}"
