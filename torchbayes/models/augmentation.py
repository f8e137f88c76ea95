"""Data augmentation (Tanner and Wong, 1987), for any model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from torchbayes.models import inputs
from torchbayes.models.base import Monitored, State
from torchbayes.models.data import Data, prepare
from torchbayes.models.reels import Draw
from torchbayes.models.sampler import Sampler
from torchbayes.models.sources import Shard

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
#: Entries of each parameter whose quantiles are logged.
LOGGED_ENTRIES = 8
#: The posterior density averages the imputations of at most this many draws, in these bytes.
DENSITY_DRAWS, DENSITY_BYTES = 50, 2**26


class Augmentation(Sampler):
    """Alternates z ~ p(z | theta, y) and theta ~ p(theta | z, y), for all chains at once."""

    def _first(self, data: Data, generator: Generator) -> Any:
        """A starting theta."""
        raise NotImplementedError

    def _impute(self, theta: Any, data: Data, generator: Generator) -> Any:
        raise NotImplementedError

    def _posterior(self, z: Any, data: Data, generator: Generator) -> tuple[Any, Monitored]:
        raise NotImplementedError

    def _named(self, theta: Any, data: Data) -> dict[str, Tensor]:
        """What is traced, each (chains, *batch, ...)."""
        return theta if isinstance(theta, dict) else {"theta": theta}

    def _prepare(self, x: Any, sample_weight: Any, device: torch.device | None = None) -> Data:
        if isinstance(x, Shard):
            raise ValueError(f"{type(self).__name__} cannot be sharded; fit it in one process.")
        return self._observed(x, sample_weight, device)

    def _observed(self, x: Any, sample_weight: Any, device: torch.device | None) -> Data:
        return prepare(x, sample_weight, device)

    def _initial(self, data: Data, generator: Generator) -> State:
        return self._sweep({"theta": self._first(data, generator)}, data, generator)[0]

    def _sweep(self, chain: State, data: Data, generator: Generator) -> tuple[State, Monitored]:
        z = self._impute(chain["theta"], data, generator)
        theta, monitored = self._posterior(z, data, generator)
        named = self._named(theta, data)
        for name, value in named.items():
            ordered = value.sort(0).values
            for label, level in QUANTILES.items():
                monitored[f"{name}/{label}"] = ordered[round(level * (len(value) - 1))].clone()
        return {"theta": theta, "z": z, "named": named}, monitored

    def _kept(self, name: str, chain: State, data: Data, generator: Generator | None) -> Draw:
        z = chain["z"]
        return Draw.unchecked(
            **(chain["named"] if name == "trace" else z if isinstance(z, dict) else {"z": z})
        )

    def _imputations(self) -> Any:
        """The kept imputations, with the draws and chains in one leading dimension."""
        state = self._fitted
        z = vars(self._frames(state, "imputations").map(lambda value: value.flatten(0, 1)))
        return z if isinstance(state["sampling"]["chain"]["z"], dict) else z["z"]

    def _scalars(self, monitored: Monitored) -> dict[str, float]:
        return {
            name if value.numel() == 1 else f"{name}_{index}": float(entry)
            for name, value in monitored.items()
            for index, entry in enumerate(value.flatten()[:LOGGED_ENTRIES])
        }

    def _table(self, member: int) -> str:
        return self._interval_table(member)

    def _figure(self, x: Tensor) -> Any:
        from torchbayes.plots import traces

        return traces(self)


class DataAugmentation(Augmentation):
    """The general algorithm, from your own two conditional draws.

    ``theta`` and ``z`` are tensors, or dicts of tensors, whose first dimension is the chain. A
    tensor ``theta`` is traced as ``trace["theta"]``, and a dict under its own names. ``y`` is what
    ``fit`` was given, as a tensor unless it is a dict or tuple. Draw with ``generator``.

    Args:
        impute: ``impute(theta, y, generator)`` draws z from p(z | theta, y).
        posterior: ``posterior(z, y, generator)`` draws theta from p(theta | z, y).
        initial: the starting theta of one chain, which all share.
        log_conditional: ``log_conditional(theta, z, y)`` is log p(theta | z, y), (m, n), for n
            values of theta and m imputations. It makes :meth:`log_posterior` available.
        chains: m, the number of imputations.
        warmup: iterations that are thrown away.
        draws: draws kept from each chain.
        thin: iterations for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.
    """

    def __init__(
        self,
        impute: Callable[..., Any] | None,
        posterior: Callable[..., Any] | None,
        initial: Any,
        *,
        log_conditional: Callable[..., Tensor] | None = None,
        chains: int = 32,
        warmup: int = 200,
        draws: int = 500,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        for name, function in {
            "impute": impute,
            "posterior": posterior,
            "log_conditional": log_conditional,
        }.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}.")
        self.impute, self.posterior, self.log_conditional = impute, posterior, log_conditional
        self.initial = _each(
            initial, lambda value: inputs.as_tensor(value, "initial").detach().clone()
        )
        self._set_schedule(chains, warmup, draws, thin)

    def log_posterior(self, theta: Any, y: Any) -> Tensor:
        """log of (1/m) sum_j p(theta | z_j, y), (n,), at n values of theta."""
        if self.log_conditional is None:
            raise ValueError("The posterior density needs log_conditional; pass it to the model.")
        each = self.log_conditional(
            _each(theta, inputs.as_tensor), self._imputations(), _observations(y)
        )
        return each.logsumexp(0) - math.log(len(each))

    def plot(self, x: Any = None) -> Any:
        """A matplotlib figure of the chains and the posterior."""
        return self._figure(x)

    def _observed(self, x: Any, sample_weight: Any, device: torch.device | None) -> Data:
        if sample_weight is not None:
            raise ValueError(
                "Only your functions can honour sample_weight; pass the weights within y."
            )
        if self.impute is None or self.posterior is None:
            raise ValueError(
                "Files hold no code: set model.impute and model.posterior before fitting."
            )
        y = _observations(x)
        y = y.to(device) if isinstance(y, Tensor) else y
        mark = y.double().nan_to_num(0, 0, 0).sum() if isinstance(y, Tensor) else torch.zeros(())
        data = prepare(mark.reshape(1, 1), None, device)
        data.cache["y"] = y
        return data

    def _first(self, data: Data, generator: Generator) -> Any:
        return _each(
            self.initial,
            lambda value: value.to(data.rows.device).expand(self.chains, *value.shape).clone(),
        )

    def _impute(self, theta: Any, data: Data, generator: Generator) -> Any:
        return self._called("impute", theta, data, generator)

    def _posterior(self, z: Any, data: Data, generator: Generator) -> tuple[Any, Monitored]:
        return self._called("posterior", z, data, generator), {}

    def _called(self, name: str, given: Any, data: Data, generator: Generator) -> Any:
        def checked(value: Any) -> Tensor:
            if not isinstance(value, Tensor) or value.shape[:1] != (self.chains,):
                found = (
                    f"shape {tuple(value.shape)}"
                    if isinstance(value, Tensor)
                    else type(value).__name__
                )
                raise ValueError(
                    f"{name} must return tensors of shape ({self.chains}, ...), one entry for "
                    f"each chain, not {found}."
                )
            if not value.isfinite().all():
                raise ValueError(
                    f"{name} returned NaN or infinity; check its formula, and that the "
                    "posterior is proper."
                )
            return value

        return _each(
            getattr(self, name)(_each(given, torch.clone), data.cache["y"], generator), checked
        )

    def _reels(self) -> dict[str, tuple[int, int] | None]:
        return {"trace": None, "imputations": (DENSITY_DRAWS, DENSITY_BYTES)}

    def _size(self) -> str:
        return "your model"


def _each(value: Any, function: Callable[[Any], Tensor]) -> Any:
    return (
        {name: function(item) for name, item in value.items()}
        if isinstance(value, dict)
        else function(value)
    )


def _observations(y: Any) -> Any:
    return (
        y if y is None or isinstance(y, dict | tuple) else inputs.as_tensor(y, "y").detach().clone()
    )
