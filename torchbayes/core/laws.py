"""Torch distributions as plain values, which a config or a model file can hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from torchbayes.core.aliases import Options, UserObject


def as_distribution(name: str, law: UserObject) -> Distribution:
    """A distribution, or one described as ``{"distribution": "Normal", "loc": 0, "scale": 1}``."""
    if isinstance(law, Distribution):
        return law
    arguments = dict(law) if isinstance(law, Mapping) else {}
    kind = getattr(distributions, str(arguments.pop("distribution", "")), None)
    if not (isinstance(kind, type) and issubclass(kind, Distribution)):
        raise TypeError(f"The prior of {name!r} must be a torch distribution, not {law!r}.")
    if kind is distributions.Independent:
        return kind(as_distribution(name, arguments["base"]), arguments["dimensions"])
    build: Callable[..., Distribution] = kind
    return build(**{key: torch.as_tensor(value).double() for key, value in arguments.items()})


def as_values(distribution: Distribution) -> Options | None:
    """What :func:`as_distribution` takes, or None for a distribution that needs code."""
    kind = type(distribution)
    if kind is distributions.Independent:
        base = as_values(vars(distribution)["base_dist"])
        count = vars(distribution)["reinterpreted_batch_ndims"]
        return base and {"distribution": "Independent", "base": base, "dimensions": count}
    if getattr(distributions, kind.__name__, None) is not kind or not distribution.arg_constraints:
        return None
    names = [name for name in distribution.arg_constraints if not name.endswith("_matrix")]
    if "logits" in names and "probs" in names:  # either one, and not both, may be given
        names.remove("logits")
    return {"distribution": kind.__name__, **{name: getattr(distribution, name) for name in names}}


def device_of(law: Distribution) -> torch.device:
    for value in vars(law).values():
        if isinstance(value, Tensor):
            return value.device
        if isinstance(value, Distribution):
            return device_of(value)
    return torch.device("cpu")
