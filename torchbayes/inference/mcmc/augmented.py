"""The chains of data augmentation, whose two steps are in ``inference/tanner_wong.py``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Generic, TypedDict, TypeVar, cast

from torch import Generator, Tensor

from torchbayes.core.aliases import UserObject, UserRows
from torchbayes.data.prepared import Data
from torchbayes.data.sources import Shard
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.sampling import Chains, Limits, SampledFit, kept_draws

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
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


class AugmentedChains(Chains[Augmented], Generic[Theta, Z]):
    """Alternates the I-step and the P-step, for all chains at once."""

    def __init__(self, data: Data, chains: int) -> None:
        super().__init__(data)
        self.chains = chains

    def first_theta(self, generator: Generator) -> Theta:
        raise NotImplementedError

    def i_step(self, theta: Theta, generator: Generator) -> Z:
        raise NotImplementedError

    def p_step(self, z: Z, generator: Generator) -> tuple[Theta, Monitored]:
        raise NotImplementedError

    def named(self, theta: Theta) -> dict[str, Tensor]:
        """What is traced, each (chains, *batch, ...)."""
        return theta if isinstance(theta, dict) else {"theta": cast(Tensor, theta)}

    def for_density(self, chain: Augmented) -> Mapping[str, object]:
        """What the buffer beside the trace keeps of a chain."""
        return chain["z"] if isinstance(chain["z"], dict) else {"z": chain["z"]}

    def initial(self, generator: Generator) -> Augmented:
        first: Augmented = {"theta": self.first_theta(generator), "z": None, "named": {}}
        return self.sweep(first, True, generator)[0]

    def sweep(
        self, chain: Augmented, warming: bool, generator: Generator
    ) -> tuple[Augmented, Monitored]:
        z = self.i_step(chain["theta"], generator)
        theta, monitored = self.p_step(z, generator)
        named = self.named(theta)
        for name, value in named.items():
            ordered = value.sort(0).values
            for label, level in QUANTILES.items():
                monitored[f"{name}/{label}"] = ordered[round(level * (len(value) - 1))].clone()
        return {"theta": theta, "z": z, "named": named}, monitored

    def limits(self) -> dict[str, Limits]:
        return {"trace": None, "imputations": (DENSITY_DRAWS, DENSITY_BYTES)}

    def draw(self, name: str, chain: Augmented, generator: Generator) -> Draw:
        return Draw.unchecked(**chain["named"] if name == "trace" else self.for_density(chain))


def kept_imputations(fit: SampledFit) -> UserObject:
    """The kept z, with the draws and chains in one leading dimension."""
    z = vars(kept_draws(fit, "imputations").map(lambda value: value.flatten(0, 1)))
    return z if isinstance(fit["sampling"]["chain"]["z"], dict) else z["z"]


def require_one_process(x: UserRows) -> None:
    if isinstance(x, Shard):
        raise ValueError("Data augmentation cannot be sharded; fit it in one process.")
