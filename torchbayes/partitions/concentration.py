"""A sampler's option ``alpha``: a number, or a Gamma prior under which it is sampled."""

from __future__ import annotations

from collections.abc import Mapping

from torch.distributions import Distribution, Gamma

from torchbayes.core import checks, laws
from torchbayes.core.aliases import Options, UserObject
from torchbayes.partitions.dirichlet_process import DirichletProcess
from torchbayes.partitions.pitman_yor import process


def checked_alpha(alpha: UserObject) -> float | Gamma | None:
    if alpha is None:
        return None
    if not isinstance(alpha, Distribution | Mapping):
        return checks.positive("alpha", alpha)
    law = laws.as_distribution("alpha", alpha)
    if not isinstance(law, Gamma) or law.batch_shape.numel() != 1:
        raise ValueError(
            f"The prior of alpha must be one Gamma, such as Gamma(2.0, 4.0), not {law}."
        )
    return law


def alpha_as_values(alpha: float | Gamma | None) -> float | Options | None:
    """The option as a file can hold it."""
    if not isinstance(alpha, Gamma):
        return alpha
    shape, rate = float(alpha.concentration), float(alpha.rate)
    return {"distribution": "Gamma", "concentration": shape, "rate": rate}


def process_for(alpha: float | Gamma | None, discount: float) -> tuple[DirichletProcess, bool]:
    """The process to start from, and whether its concentration is sampled."""
    if not isinstance(alpha, Gamma):
        return process(alpha or 1.0, discount), alpha is None
    shape, rate = float(alpha.concentration), float(alpha.rate)
    return process(shape / rate, discount).replace(alpha_shape=shape, alpha_rate=rate), True
