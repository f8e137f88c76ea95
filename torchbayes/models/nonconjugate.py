"""A Dirichlet-process mixture of any likelihood written in torch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import cast

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Gamma

from torchbayes.core import draws, laws
from torchbayes.core.aliases import Options, UserObject
from torchbayes.data.prepared import Data
from torchbayes.families import Family, NormalGamma, Statistics
from torchbayes.families.user_likelihood import Parameters, Program, UserLikelihood
from torchbayes.inference.mcmc.auxiliary_chains import AuxiliaryChains, AuxiliaryFit
from torchbayes.inference.mcmc.chains import chains_for
from torchbayes.inference.predictive import Mixture
from torchbayes.models.bases.mixture_sampler import DENSITY_DRAWS, MixtureSampler
from torchbayes.partitions.concentration import alpha_as_values, checked_alpha, process_for

NO_CODE = (
    "Files hold no code: pass it again, as in torchbayes.load(path, {0}=...), or set model.{0}."
)


class NonConjugateDPMixture(MixtureSampler):
    """Algorithm 8 of Neal (2000), with Hamiltonian steps for the clusters' parameters.

    ``trace`` holds ``n_clusters``, ``alpha`` and ``log_joint``. ``labels``, ``predict`` and
    ``cluster_parameters`` describe one point partition, and ``means`` and ``covariances`` are those
    of its rows. ``log_prob`` averages over draws.

    Args:
        prior: ``{name: distribution}``, continuous and independent of one another.
        likelihood: takes one cluster's parameters by those names, and returns a distribution over
            one row. It is mapped over clusters by ``torch.vmap``, so it need not broadcast.
        alpha: the concentration, or a ``torch.distributions.Gamma`` to sample it under. None
            stands for Gamma(1, 1).
        chains: the number of chains.
        warmup: sweeps that are thrown away, and in which the step sizes are tuned.
        draws: draws kept from each chain.
        thin: sweeps for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> from torch.distributions import Gamma, Normal
        >>> prior = {"loc": Normal(0.0, 10.0), "scale": Gamma(4.0, 4.0)}
        >>> x = torch.cat([torch.linspace(-1, 1, 15), torch.linspace(19, 21, 15)])
        >>> model = tb.NonConjugateDPMixture(prior, Normal, warmup=30, draws=10, seed=0).fit(x)
        >>> int(model.n_clusters)
        2
    """

    fitted: AuxiliaryFit
    _takes_tables = False

    def __init__(
        self,
        prior: dict[str, UserObject] | None,
        likelihood: type[Distribution] | Callable[..., UserObject] | None,
        *,
        alpha: float | dict[str, UserObject] | Gamma | None = None,
        chains: int = 4,
        warmup: int = 300,
        draws: int = 500,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        if prior is not None and not (isinstance(prior, Mapping) and prior):
            raise TypeError(f"prior must be a dict of torch distributions by name, not {prior!r}.")
        if likelihood is not None and not callable(likelihood):
            raise TypeError(f"likelihood must be a function, not {likelihood!r}.")
        self.prior = prior and {n: laws.as_distribution(n, law) for n, law in prior.items()}
        self.likelihood = likelihood
        self.alpha = checked_alpha(alpha)
        self._set_schedule(chains, warmup, draws, thin)

    @property
    def cluster_parameters(self) -> dict[str, Tensor]:
        """The likelihood's parameters by name, each (*batch, K, ...), near their posterior mean."""
        return vars(self.fitted["parameters"].map(self._shaped))

    def to_distribution(  # type: ignore[override]
        self, dtype: torch.dtype | None = None
    ) -> torch.distributions.MixtureSameFamily:
        """The mixture at ``cluster_parameters``, for a likelihood that broadcasts over them."""
        parameters = {name: value.to(dtype) for name, value in self.cluster_parameters.items()}
        parts = self._code("likelihood")(**parameters)
        parts = torch.distributions.Independent(parts, len(parts.batch_shape) - self.weights.ndim)
        return torch.distributions.MixtureSameFamily(
            torch.distributions.Categorical(self.weights.to(dtype)), parts
        )

    def _code(self, name: str) -> UserObject:
        if getattr(self, name) is None:
            raise ValueError(f"This model has no {name}. {NO_CODE.format(name)}")
        return getattr(self, name)

    def options(self) -> Options:
        described = {name: laws.as_values(law) for name, law in (self.prior or {}).items()}
        return {
            **super().options(),
            "alpha": alpha_as_values(self.alpha),
            "prior": described if described and all(described.values()) else None,
        }

    def _chains(self, data: Data) -> AuxiliaryChains:
        program = Program(self._code("prior"), self._code("likelihood"))
        chains = chains_for(self.chains, data)
        return AuxiliaryChains(data, program, *process_for(self.alpha, 0.0), chains)

    def _code_in_use(self) -> object:
        return self.likelihood

    def _mixture(self, parameters: Parameters, count: Tensor) -> Mixture:
        """Unused places take the first parameters, so that the likelihood sees valid ones only."""
        parameters = parameters.where(count > 0, parameters[:, :1])
        fields = {"likelihood": self._code("likelihood"), "dim": self.fitted["n_features"]}
        return Mixture(
            UserLikelihood.unchecked(parameters=parameters, **fields), count.log().log_softmax(-1)
        )

    def _density(self) -> Mixture:
        drawn = self._density_buffer(DENSITY_DRAWS)
        shares = (drawn.count / drawn.count.sum(-1, keepdim=True)).flatten(1)
        return self._mixture(drawn.parameters.map(lambda value: value.flatten(1, 2)), shares)

    def _mixture_draws(self) -> Mixture:
        """One draw of the prior takes the whole weight of the clusters that no row is in."""
        drawn = self._density_buffer()
        flat = drawn.map(lambda value: value.flatten(0, 1))
        generator = draws.new_generator(self.fitted["seed"], 0, flat.count.device)
        mixtures = self._mixture(flat.parameters, flat.count)
        mixtures = mixtures.replace(log_weights=draws.log_dirichlet(flat.count, generator))
        return mixtures.map(lambda value: value.unflatten(0, drawn.count.shape[:2]))

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        return self._density()

    def _clusters(self) -> Mixture:
        return self._mixture(self.fitted["parameters"], self.fitted["statistics"].count)

    def _posterior(self) -> tuple[Family, Statistics]:
        """The family is asked only how to compare rows."""
        statistics = cast(Statistics, self.fitted["statistics"])
        return NormalGamma.unchecked(mean=statistics.mean[:, :1]), statistics

    def _means(self) -> Tensor:
        return self._posterior()[1].mean

    def _covariances(self) -> Tensor:
        statistics = self._posterior()[1]
        return statistics.scatter / statistics.count.clamp(min=1)[..., None, None]

    def _table(self, member: int) -> str:
        parameters = vars(
            self.fitted["parameters"][member].map(lambda v: v.flatten(1) if v.ndim > 1 else v)
        )
        return f"{self._cluster_table(member, **parameters)}\n{self._number_table(member)}"
