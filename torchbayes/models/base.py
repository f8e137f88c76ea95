"""What every model shares: options, fitted state, and the hooks that the fit loop calls."""

from __future__ import annotations

import inspect
import math
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws
from torchbayes.models import inputs, reporting
from torchbayes.models.data import Data, prepare
from torchbayes.models.run import Run
from torchbayes.models.stateful import Stateful, library_class

State = dict[str, Any]
Monitored = dict[str, Tensor]
#: Data sets of a batch that a summary lists.
SUMMARY_SETS = 3


class Model(Stateful):
    """A model that is fitted in steps. Leading dimensions of the data are independent data sets."""

    #: Whether a fit draws random numbers; if not, it leaves the global generator alone.
    _random = True

    def __init__(self, seed: int | None = None) -> None:
        super().__init__()
        self.seed = None if seed is None else checks.whole("seed", seed, 0)
        self._calls = 0

    def fit(
        self, x: Any, *, sample_weight: Any = None, logger: Any = None, progress: bool = False
    ) -> Self:
        """Fit afresh, and return the model. A call that fails leaves it as it was.

        Args:
            x: rows (*batch, N, D), with NaN for missing cells: a tensor, array, data frame or
                list, a DataLoader, a memory-mapped array, or a :class:`Shard` of any of these.
            sample_weight: (*batch, N), how many times each row counts.
            logger: any Lightning logger.
            progress: whether to show a progress bar.
        """
        Run(self, self._prepare(x, sample_weight)).complete(logger, progress)
        return self

    @property
    def history(self) -> dict[str, Tensor]:
        """Each monitored quantity by iteration, (iterations, ...)."""
        return self._fitted["history"]

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the model was fitted on a data frame."""
        return self._fitted["columns"]

    def summary(self) -> str:
        """A readable table of the fit, followed by any warnings that it gave."""
        state = self._fitted
        sets = math.prod(state["batch"])
        lines = [f"{type(self).__name__}: {self._headline()}"]
        if state["columns"]:
            lines.append("features: " + ", ".join(state["columns"]))
        for member in range(min(sets, SUMMARY_SETS)):
            if state["batch"]:
                lines.append(f"data set {member} of {sets}")
            lines.append(self._table(member))
        return "\n".join([*lines, *(f"Warning: {note}" for note in state["notes"])])

    def plot(self, x: Any) -> Any:
        """A matplotlib figure of the fit over rows ``x``; for a batch, of the first data set."""
        x = self._rows(x).detach()
        return self._figure(x.reshape(-1, *x.shape[-2:])[0].double())

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    # The hooks of the fit loop. They change neither the model nor the state that they are given.

    def _prepare(self, x: Any, sample_weight: Any, device: torch.device | None = None) -> Data:
        return prepare(x, sample_weight, device)

    def _advice(self, data: Data) -> list[str]:
        """Warnings about settings that do not suit the data, given before the work starts."""
        return []

    def _start(self, data: Data, generator: Generator) -> State:
        raise NotImplementedError

    def _step(self, state: State, data: Data, generator: Generator) -> tuple[State, Monitored]:
        raise NotImplementedError

    def _done(self, state: State) -> bool:
        raise NotImplementedError

    def _finish(self, state: State, data: Data, generator: Generator) -> State:
        """The fitted state; it may replace ``history``, and list warnings under ``notes``."""
        raise NotImplementedError

    def _resumable(self, data: Data) -> bool:
        """Whether one rank's state is enough to go on from."""
        return True

    def _length(self) -> int | None:
        """The number of steps, if it is known beforehand."""
        return None

    # Descriptions of the fit.

    def _scalars(self, monitored: Monitored) -> dict[str, float]:
        return {name: float(value.double().mean()) for name, value in monitored.items()}

    def _final_scalars(self) -> dict[str, float]:
        return {}

    def _headline(self) -> str:
        return self._size()

    def _size(self) -> str:
        state = self._fitted
        rows, dim = state["n_rows"], state["n_features"]
        return f"{rows:,} row{'s' * (rows != 1)}, {dim} feature{'s' * (dim != 1)}"

    def _table(self, member: int) -> str:
        raise NotImplementedError

    def _figure(self, x: Tensor) -> Any:
        raise NotImplementedError

    def _feature_table(self, **columns: Tensor) -> str:
        names = self.columns or [f"x{index}" for index in range(self._fitted["n_features"])]
        return reporting.table(
            ["feature", *columns], list(zip(names, *columns.values(), strict=False))[:40]
        )

    # State.

    @property
    def _fitted(self) -> State:
        if self._outline is None:
            raise checks.NotFittedError(
                f"This {type(self).__name__} is not fitted; call fit first."
            )
        return self._read()

    def _adopt(self, state: State, data: Data) -> None:
        layout = {
            "batch": list(data.batch),
            "columns": data.columns,
            "n_rows": data.rows.size,
            "n_features": data.rows.shape[-1],
            "dtype": str(data.dtype).removeprefix("torch."),
        }
        self._write({**layout, **state})
        self._calls = 0

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments. One that shares a result's name is kept as ``fixed_*``."""
        names = list(inspect.signature(library_class(self).__init__).parameters)[1:]
        held = vars(self)
        return {name: held.get(f"fixed_{name}", held.get(name)) for name in names}

    def _shaped(self, value: Tensor) -> Tensor:
        """(B, ...) as (*batch, ...)."""
        return value.reshape((*self._fitted["batch"], *value.shape[1:]))

    def _rows(self, x: Any) -> Tensor:
        """New rows (..., N, D), with the fitted features in the fitted order."""
        state = self._fitted
        x = inputs.as_rows(inputs.matched(x, state["columns"]))
        if x.shape[-1] != state["n_features"]:
            raise ValueError(
                f"The model was fitted on {state['n_features']} features, but x has "
                f"{x.shape[-1]}. Pass rows of shape (N, {state['n_features']}), even for one row."
            )
        return x

    def _broadcast(self, x: Tensor) -> tuple[int, ...]:
        batch = tuple(self._fitted["batch"])
        try:
            return tuple(torch.broadcast_shapes(batch, x.shape[:-2]))
        except RuntimeError:
            raise ValueError(
                f"The model holds a batch {batch} of data sets, but x has batch shape "
                f"{tuple(x.shape[:-2])}. Pass that batch shape, or rows (N, D) for all."
            ) from None

    def _generator(self, seed: int | None, device: torch.device) -> Generator:
        """For draws after the fit: from ``seed``, else the model's own stream, else the global."""
        if seed is not None or self.seed is None:
            return draws.new_generator(draws.resolved(seed), 0, device)
        self._calls += 1
        return draws.new_generator(self.seed, -1 - self._calls, device)
