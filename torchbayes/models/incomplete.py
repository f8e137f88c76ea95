"""A multivariate normal with missing cells, by data augmentation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.core.records import concatenate
from torchbayes.data import conditioning
from torchbayes.data.prepared import Data
from torchbayes.families import Family, NormalWishart, Statistics
from torchbayes.families.base import checked
from torchbayes.families.gaussian.densities import Normals, elliptical
from torchbayes.inference import tanner_wong
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import augmented
from torchbayes.inference.mcmc.augmented import Augmented, AugmentedChains
from torchbayes.inference.mcmc.sampling import Limits, SampledFit, kept_draws, spaced_index
from torchbayes.inference.novelty import posterior as from_draws
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import checked_prior, prior_for, require_room
from torchbayes.inference.tanner_wong import Imagined
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.sampler import Sampler

#: The predictive density averages about this many draws from each chain.
DENSITY_DRAWS = 128
#: For imputation, at most so many chains go on under a learned prior: so many sweeps to settle,
#: and then so many that are kept.
IMPUTING_CHAINS = 16
IMPUTING_SWEEPS = (20, 30)


class IncompleteFit(SampledFit, total=False):
    #: (B, M), the draws that impute, unless those of the density do.
    imputing: Normals | None
    #: (B,), by which a fit of formats 1 to 4 multiplies the variances of those instead.
    widening: Tensor | None


class IncompleteNormal(DensityModel, Sampler):
    """The posterior of a normal's mean and covariance from rows with any pattern of NaN.

    ``trace`` holds ``mean`` and ``covariance``. ``impute(x, n)`` gives proper multiple
    imputations, each from another posterior draw; :func:`torchbayes.pool` combines their results.

    Args:
        mean: the mean (*batch, D) or one number, if it is known.
        prior: a ``NormalWishart``, of which a known mean leaves only ``df`` and ``scale`` in use.
            None is the Jeffreys prior, det(covariance)^(-(D + 1) / 2), with one imagined row of
            uncorrelated columns if at most D rows are complete. ``impute`` then draws under a
            prior that learns how far to shrink the covariance towards one common factor.
        chains: m, the number of imputations at each iteration.
        warmup: iterations that are thrown away.
        draws: draws kept from each chain.
        thin: iterations for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.randn(50, 2)
        >>> x[:5, 0] = torch.nan
        >>> tb.IncompleteNormal(warmup=20, draws=50, seed=0).fit(x).impute(x, 3).shape
        torch.Size([3, 50, 2])
    """

    fitted: IncompleteFit

    def __init__(
        self,
        *,
        mean: UserNumbers = None,
        prior: NormalWishart | None = None,
        chains: int = 16,
        warmup: int = 200,
        draws: int = 500,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        if prior is not None and not isinstance(prior, NormalWishart):
            raise TypeError(f"prior must be a NormalWishart or None, not {prior!r}.")
        self.mean = None if mean is None else checked("mean", mean).detach().clone()
        self.prior = checked_prior(prior)
        self._set_schedule(chains, warmup, draws, thin)

    def prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        augmented.require_one_process(x)
        return super().prepare(x, sample_weight, device)

    def _chains(self, data: Data) -> IncompleteChains:
        return IncompleteChains(data, self.chains, self.mean, self.prior)

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        trace = self._trace(state)
        return trace if self.mean is None else {"covariance": trace["covariance"]}

    def _calibration_from(self, data: Data) -> Calibration:
        each = self._density()[:, :, None]
        return from_draws.left_out(each.replace(log_weights=0 * each.log_weights), data.rows)

    def _density(self) -> Mixture:
        normals = kept_draws(self.fitted, "normals").normals
        normals = normals.map(lambda value: value.movedim(0, 2).flatten(1, 2))
        return Mixture(normals, torch.zeros_like(normals.offset).log_softmax(-1))

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        normals, widening = self._part("imputing"), self._part("widening")
        normals = self._kept_density().components if normals is None else normals
        normals = cast(Normals, normals)
        one = normals[:, spaced_index(index, count, normals.loc.shape[1]), None]
        if widening is not None and self.prior is None:
            one = Normals(*elliptical(one.loc, one.whiten * widening.rsqrt()[:, None, None, None]))
        return Mixture(one, torch.zeros_like(one.offset))


class IncompleteChains(AugmentedChains[Normals, Statistics]):
    """The rows' statistics stand for z. ``mean`` and ``prior`` are the model's options."""

    def __init__(self, data: Data, chains: int, mean: Tensor | None, prior: Family | None) -> None:
        super().__init__(data, chains)
        require_room(data, chains, False)
        self.rows = conditioning.repeat_by_weight(data.rows, "IncompleteNormal")[0]
        self.columns = data.column_statistics(True)
        self.prior = None if prior is None else cast(NormalWishart, prior_for(prior, data))
        self.mean = None if mean is None else _for_each_set(mean, data)
        self.ridge = tanner_wong.jeffreys_ridge(data.rows)

    def first_theta(self, generator: Generator) -> Normals:
        spread = self.columns.variance.sqrt()[:, None].expand(-1, self.chains, -1)
        loc = self.columns.centre[:, None] + spread * draws.normal(spread, generator) / 2
        return Normals(*elliptical(loc, torch.diag_embed(1 / spread)))

    def i_step(self, theta: Normals, generator: Generator) -> Statistics:
        return tanner_wong.normal_i_step(self.rows, theta, generator)

    def p_step(self, z: Statistics, generator: Generator) -> tuple[Normals, Monitored]:
        variance = self.columns.variance[:, None]
        imagined = Imagined(0.0, torch.diag_embed(self.ridge[:, None, None] * variance))
        theta = tanner_wong.normal_p_step(z, self.prior, self.mean, variance, imagined, generator)
        return theta, {}

    def named(self, theta: Normals) -> dict[str, Tensor]:
        values = zip(("mean", "covariance"), theta.moments(), strict=True)
        return {
            name: value.transpose(0, 1).reshape(self.chains, *self.data.batch, *value.shape[2:])
            for name, value in values
        }

    def limits(self) -> dict[str, Limits]:
        return {"trace": None, "normals": (DENSITY_DRAWS, augmented.DENSITY_BYTES)}

    def for_density(self, chain: Augmented) -> Mapping[str, object]:
        return {"normals": chain["theta"]}

    def summarised(self, fit: SampledFit, generator: Generator) -> IncompleteFit:
        theta = fit["sampling"]["chain"]["theta"][:, :IMPUTING_CHAINS]
        imputing = self._under_learned_prior(theta, generator) if self.prior is None else None
        return {**fit, "imputing": imputing, "widening": None}

    def _under_learned_prior(self, theta: Normals, generator: Generator) -> Normals:
        """Jeffreys' prior overfits the regression of a cell on many columns, and this does not."""
        variance, kept = self.columns.variance[:, None], []
        n_rows = self.rows.load()[1].sum(-1).double()
        root = tanner_wong.common_factor(theta.moments()[1].mean(1), n_rows)
        for _ in range(sum(IMPUTING_SWEEPS)):
            z = self.i_step(theta, generator)
            df, scatter = tanner_wong.learned_prior(theta, root, generator)
            floor = tanner_wong.IDENTITY_SLACK * z.count[..., None] * variance
            imagined = Imagined(df, scatter + torch.diag_embed(floor))
            theta = tanner_wong.normal_p_step(z, None, self.mean, variance, imagined, generator)
            kept.append(theta)
        return concatenate(kept[IMPUTING_SWEEPS[0] :], 1)


def _for_each_set(mean: Tensor, data: Data) -> Tensor:
    """The known mean as (B, 1, D)."""
    shape = *data.batch, data.rows.shape[-1]
    try:
        return mean.to(data.rows.device).expand(shape).reshape(-1, 1, shape[-1])
    except RuntimeError:
        raise ValueError(
            f"mean has shape {tuple(mean.shape)}, but the data need {shape}."
        ) from None
