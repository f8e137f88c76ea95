"""Data augmentation from a user's own conditional draws."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes.core.aliases import UserNumbers, UserObject, UserRows
from torchbayes.data import inputs
from torchbayes.data.prepared import Data, prepare
from torchbayes.inference import tanner_wong
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import augmented
from torchbayes.inference.mcmc.augmented import AugmentedChains
from torchbayes.models.bases.sampler import Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DataAugmentation(Sampler):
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

    Examples:
        >>> import torch, torchbayes as tb
        >>> def impute(theta, y, generator):  # one more value, which was lost
        ...     return theta + torch.randn(theta.shape, generator=generator)
        >>> def posterior(z, y, generator):  # the mean of values with a variance of 1
        ...     count = len(y) + 1
        ...     noise = torch.randn(z.shape, generator=generator)
        ...     return (y.sum() + z) / count + noise / count**0.5
        >>> model = tb.DataAugmentation(impute, posterior, 0.0, seed=0).fit([4.0, 5.0, 6.0])
        >>> round(model.trace["theta"].mean().item(), 1)
        5.0
    """

    def __init__(
        self,
        impute: Callable[..., UserObject] | None,
        posterior: Callable[..., UserObject] | None,
        initial: UserObject,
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
        self.impute = impute
        self.posterior = posterior
        self.log_conditional = log_conditional
        self.initial = _each(
            initial, lambda value: inputs.as_tensor(value, "initial").detach().clone()
        )
        self._set_schedule(chains, warmup, draws, thin)

    def log_posterior(self, theta: UserObject, y: UserObject) -> Tensor:
        """log of (1/m) sum_j p(theta | z_j, y), (n,), at n values of theta."""
        if self.log_conditional is None:
            raise ValueError("The posterior density needs log_conditional; pass it to the model.")
        z = augmented.kept_imputations(self.fitted)
        each = self.log_conditional(_each(theta, inputs.as_tensor), z, _observations(y))
        return tanner_wong.log_posterior(each)

    def plot(self, x: UserRows = None) -> Figure:
        """A matplotlib figure of the chains and the posterior."""
        return self.figure(x)

    def prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        augmented.require_one_process(x)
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
        # The fit loop knows y only by its sum and its digest.
        mark = y.double().nan_to_num(0, 0, 0).sum() if isinstance(y, Tensor) else torch.zeros(())
        data = prepare(mark.reshape(1, 1), None, device)
        data.cache.update(y=y, digest=_digest(y))
        return data

    def _chains(self, data: Data) -> UsersChains:
        return UsersChains(data, self)

    def _size(self) -> str:
        return "your model"


class UsersChains(AugmentedChains[UserObject, UserObject]):
    """Calls the ``model``'s two functions, and checks what they return."""

    def __init__(self, data: Data, model: DataAugmentation) -> None:
        super().__init__(data, model.chains)
        self.model = model

    def first_theta(self, generator: Generator) -> UserObject:
        device = self.data.rows.device
        return _each(
            self.model.initial,
            lambda value: value.to(device).expand(self.chains, *value.shape).clone(),
        )

    def i_step(self, theta: UserObject, generator: Generator) -> UserObject:
        return self._called("impute", theta, generator)

    def p_step(self, z: UserObject, generator: Generator) -> tuple[UserObject, Monitored]:
        return self._called("posterior", z, generator), {}

    def _called(self, name: str, argument: UserObject, generator: Generator) -> UserObject:
        def checked(value: UserObject) -> Tensor:
            if not isinstance(value, Tensor) or value.shape[:1] != (self.chains,):
                description = (
                    f"shape {tuple(value.shape)}"
                    if isinstance(value, Tensor)
                    else type(value).__name__
                )
                raise ValueError(
                    f"{name} must return tensors of shape ({self.chains}, ...), one entry for "
                    f"each chain, not {description}."
                )
            if not value.isfinite().all():
                raise ValueError(
                    f"{name} returned NaN or infinity; check its formula, and that the "
                    "posterior is proper."
                )
            return value

        function = getattr(self.model, name)
        result = function(_each(argument, torch.clone), self.data.cache["y"], generator)
        return _each(result, checked)


def _each(value: UserObject, function: Callable[[UserObject], Tensor]) -> UserObject:
    return (
        {name: function(item) for name, item in value.items()}
        if isinstance(value, dict)
        else function(value)
    )


def _observations(y: UserObject) -> UserObject:
    return (
        y if y is None or isinstance(y, dict | tuple) else inputs.as_tensor(y, "y").detach().clone()
    )


def _digest(y: UserObject) -> str:
    """A hash of the values in y, whatever their containers. Other objects count by type alone."""
    if isinstance(y, dict):
        y = [item for name in sorted(y, key=str) for item in (str(name), y[name])]
    if isinstance(y, list | tuple):
        content = "".join(map(_digest, y)).encode()
    elif isinstance(y, Tensor):
        content = str(tuple(y.shape)).encode() + y.detach().cpu().double().numpy().tobytes()
    elif hasattr(y, "__array__") or isinstance(y, str | int | float):
        content = repr(np.asarray(y).tolist()).encode()
    else:
        content = type(y).__name__.encode()
    return hashlib.sha256(content).hexdigest()
