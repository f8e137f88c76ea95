"""Data augmentation (Tanner and Wong, 1987), for any model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Generic, TypedDict, TypeVar, cast

import torch
from torch import Generator, Tensor

from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data.prepared import Data, prepare
from torchbayes.data.sources import Shard
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.sampling import Chains, Limits, kept_draws
from torchbayes.models.bases.sampler import Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
#: Entries of each parameter whose quantiles are logged.
LOGGED_ENTRIES = 8
#: The posterior density averages the imputations of at most this many draws,
DENSITY_DRAWS = 50
#: held in at most these bytes.
DENSITY_BYTES = 2**26


#: The parameters of all the chains, and their imputations.
Theta = TypeVar("Theta")
Z = TypeVar("Z")


class Augmented(TypedDict, Generic[Theta, Z]):
    """The chains' parameters ``theta``, their imputations ``z``, and what is traced by name."""

    theta: Theta
    z: Z
    named: dict[str, Tensor]


class Augmentation(Sampler, Generic[Theta, Z], registered=False):
    """Alternates z ~ p(z | theta, y) and theta ~ p(theta | z, y), for all chains at once."""

    def _first(self, data: Data, generator: Generator) -> Theta:
        """A starting theta."""
        raise NotImplementedError

    def _impute(self, theta: Theta, data: Data, generator: Generator) -> Z:
        raise NotImplementedError

    def _posterior(self, z: Z, data: Data, generator: Generator) -> tuple[Theta, Monitored]:
        raise NotImplementedError

    def _named(self, theta: Theta, data: Data) -> dict[str, Tensor]:
        """What is traced, each (chains, *batch, ...)."""
        return theta if isinstance(theta, dict) else {"theta": cast(Tensor, theta)}

    def _prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        if isinstance(x, Shard):
            raise ValueError(f"{type(self).__name__} cannot be sharded; fit it in one process.")
        return self._observed(x, sample_weight, device)

    def _observed(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None
    ) -> Data:
        return prepare(x, sample_weight, self._device_for(x, device))

    def _chains(self, data: Data) -> AugmentedChains:
        return AugmentedChains(self, data)

    def _limits(self) -> dict[str, Limits]:
        """The buffer that the density is made from."""
        return {"imputations": (DENSITY_DRAWS, DENSITY_BYTES)}

    def _for_density(self, chain: Augmented) -> Mapping[str, object]:
        """What that buffer keeps of a chain."""
        return chain["z"] if isinstance(chain["z"], dict) else {"z": chain["z"]}

    def _imputations(self) -> Z:
        """The kept imputations, with the draws and chains in one leading dimension."""
        state = self._fitted
        z = vars(kept_draws(state, "imputations").map(lambda value: value.flatten(0, 1)))
        return cast(Z, z if isinstance(state["sampling"]["chain"]["z"], dict) else z["z"])

    def _scalars(self, monitored: Monitored) -> dict[str, float]:
        return {
            name if value.numel() == 1 else f"{name}_{index}": float(entry)
            for name, value in monitored.items()
            for index, entry in enumerate(value.flatten()[:LOGGED_ENTRIES])
        }

    def _table(self, member: int) -> str:
        return self._interval_table(member)

    def _figure(self, x: Tensor) -> Figure:
        from torchbayes.plots import traces

        return traces(self)


class AugmentedChains(Chains[Augmented]):
    def __init__(self, model: Augmentation, data: Data) -> None:
        super().__init__(data)
        self.model = model

    def initial(self, generator: Generator) -> Augmented:
        first: Augmented = {
            "theta": self.model._first(self.data, generator),
            "z": None,
            "named": {},
        }
        return self.sweep(first, True, generator)[0]

    def sweep(
        self, chain: Augmented, warming: bool, generator: Generator
    ) -> tuple[Augmented, Monitored]:
        z = self.model._impute(chain["theta"], self.data, generator)
        theta, monitored = self.model._posterior(z, self.data, generator)
        named = self.model._named(theta, self.data)
        for name, value in named.items():
            ordered = value.sort(0).values
            for label, level in QUANTILES.items():
                monitored[f"{name}/{label}"] = ordered[round(level * (len(value) - 1))].clone()
        return {"theta": theta, "z": z, "named": named}, monitored

    def limits(self) -> dict[str, Limits]:
        return {"trace": None, **self.model._limits()}

    def draw(self, name: str, chain: Augmented, generator: Generator) -> Draw:
        fields = chain["named"] if name == "trace" else self.model._for_density(chain)
        return Draw.unchecked(**fields)
