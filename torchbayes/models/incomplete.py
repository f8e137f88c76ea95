"""A multivariate normal with missing cells, by data augmentation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.aliases import UserNumbers
from torchbayes.data import conditioning
from torchbayes.data.prepared import Data
from torchbayes.families import NormalWishart, Statistics
from torchbayes.families.base import checked
from torchbayes.families.gaussian.densities import Normals, elliptical
from torchbayes.inference.algorithm import Fit, Monitored
from torchbayes.inference.augmentation import incomplete
from torchbayes.inference.mcmc.sampling import Limits, SampledFit, kept_draws, spaced_index
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import checked_prior, prior_for, require_room
from torchbayes.models.bases.augmentation import Augmentation, Augmented
from torchbayes.models.bases.density import DensityModel

#: The predictive density averages about this many draws from each chain.
DENSITY_DRAWS = 128


class IncompleteFit(SampledFit, total=False):
    #: (B,), the complete rows that would tell as much as the fitted ones do.
    effective_rows: Tensor


class IncompleteNormal(Augmentation[Normals, Statistics], DensityModel):
    """The posterior of a normal's mean and covariance from rows with any pattern of NaN.

    ``trace`` holds ``mean`` and ``covariance``. ``impute(x, n)`` gives proper multiple
    imputations, each from another posterior draw; :func:`torchbayes.pool` combines their results.

    Args:
        mean: the mean (*batch, D) or one number, if it is known.
        prior: a ``NormalWishart``, of which a known mean leaves only ``df`` and ``scale`` in use.
            None is the Jeffreys prior, det(covariance)^(-(D + 1) / 2), with one imagined row of
            uncorrelated columns if at most D rows are complete.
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

    _fitted: IncompleteFit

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

    def _known_mean(self, data: Data) -> Tensor | None:
        if self.mean is None:
            return None
        shape = *data.batch, data.rows.shape[-1]
        try:
            return self.mean.to(data.rows.device).expand(shape).reshape(-1, 1, shape[-1])
        except RuntimeError:
            raise ValueError(
                f"mean has shape {tuple(self.mean.shape)}, but the data need {shape}."
            ) from None

    def _first(self, data: Data, generator: Generator) -> Normals:
        require_room(data, self.chains, False)
        columns = data.column_statistics(True)
        spread = columns.variance.sqrt()[:, None].expand(-1, self.chains, -1)
        loc = columns.centre[:, None] + spread * draws.normal(spread, generator) / 2
        return Normals(*elliptical(loc, torch.diag_embed(1 / spread)))

    def _impute(self, theta: Normals, data: Data, generator: Generator) -> Statistics:
        rows = data.once(
            "rows", lambda: conditioning.repeat_by_weight(data.rows, "IncompleteNormal")[0]
        )
        return incomplete.impute(rows, theta, generator)

    def _posterior(
        self, z: Statistics, data: Data, generator: Generator
    ) -> tuple[Normals, Monitored]:
        prior = data.once("prior", lambda: self.prior and prior_for(self.prior, data))
        assert isinstance(prior, NormalWishart | None)
        variance = data.column_statistics(True).variance[:, None]
        ridge = _support(data)[0]
        return incomplete.posterior(
            z, prior, self._known_mean(data), variance, ridge, generator
        ), {}

    def _adopt(self, fit: Fit, data: Data) -> None:
        super()._adopt(cast(IncompleteFit, {**fit, "effective_rows": _support(data)[1]}), data)

    def _named(self, theta: Normals, data: Data) -> dict[str, Tensor]:
        values = zip(("mean", "covariance"), theta.moments(), strict=True)
        return {
            name: value.transpose(0, 1).reshape(self.chains, *data.batch, *value.shape[2:])
            for name, value in values
        }

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        trace = self._trace(state)
        return trace if self.mean is None else {"covariance": trace["covariance"]}

    def _limits(self) -> dict[str, Limits]:
        return {"normals": (DENSITY_DRAWS, 2**26)}

    def _for_density(self, chain: Augmented) -> Mapping[str, object]:
        return {"normals": chain["theta"]}

    def _density(self) -> Mixture:
        normals = kept_draws(self._fitted, "normals").normals
        normals = normals.map(lambda value: value.movedim(0, 2).flatten(1, 2))
        return Mixture(normals, torch.zeros_like(normals.offset).log_softmax(-1))

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        density = self._density()
        one = density[:, spaced_index(index, count, density.log_weights.shape[1]), None]
        if self.prior is None:
            fit = self._fitted
            parts = cast(Normals, one.components)
            rows = fit.get("effective_rows", torch.full_like(parts.offset[:, 0], fit["n_rows"]))
            factor = incomplete.widening(rows, fit["n_features"])
            whiten = parts.whiten * factor.rsqrt()[:, None, None, None]
            one = one.replace(components=Normals(*elliptical(parts.loc, whiten)))
        return one.replace(log_weights=torch.zeros_like(one.log_weights))


def _support(data: Data) -> tuple[Tensor, Tensor]:
    return data.once("support", lambda: incomplete.support(data.rows))
