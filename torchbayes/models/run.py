"""The one fit loop, which ``fit``, Lightning and the command line all drive."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, ranks
from torchbayes.core.checks import warn
from torchbayes.core.records import pack, unpack
from torchbayes.models import reporting
from torchbayes.models.data import Data
from torchbayes.models.stateful import plain_arithmetic

if TYPE_CHECKING:
    from torchbayes.models.base import Model


class Run:
    """A fit in progress. The model itself changes only in :meth:`publish`.

    Each step draws from a generator made from the seed and the step's number, so a run that is
    restored from :meth:`snapshot` ends exactly as an unbroken one does.
    """

    def __init__(self, model: Model, data: Data, snapshot: dict[str, Any] | None = None) -> None:
        self.model, self.data, self.device = model, data, data.rows.device
        self.history: list[dict[str, Tensor]] = []
        if snapshot is None:
            seed = draws.resolved(model.seed) if model._random else 0
            self.seed = ranks.exchange(seed)[0] if data.rows.sharded else seed
            for note in model._advice(data):
                warn(note)
            with plain_arithmetic(self.device):
                self.state = model._start(data, self._generator(0))
            return
        if not model._resumable(data):
            raise ValueError(f"A sharded {type(model).__name__} cannot be continued; fit afresh.")
        tensors = {name: value.to(self.device) for name, value in snapshot["tensors"].items()}
        self.seed, self.state, history = unpack(snapshot["outline"], tensors)
        self.history = [
            dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)
        ]

    @property
    def done(self) -> bool:
        return self.model._done(self.state)

    @property
    def epoch(self) -> int:
        """Steps between looks at the result, which for a sampler take longer than a step."""
        return max((self.model._length() or 0) // 20, 1)

    def step(self, *loggers: Any) -> dict[str, Tensor]:
        with plain_arithmetic(self.device):
            generator = self._generator(len(self.history) + 1)
            self.state, monitored = self.model._step(self.state, self.data, generator)
        self.history.append(monitored)
        for logger in loggers:
            reporting.log_step(logger, self.model._scalars(monitored), len(self.history))
        return monitored

    def complete(
        self, logger: Any, progress: bool, after_step: Callable[[Run], None] | None = None
    ) -> None:
        loggers = [] if logger is None else [reporting.checked_logger(logger)]
        with reporting.progress_bar(progress, self.model, len(self.history)) as advance:
            while not self.done:
                advance(self.step(*loggers))
                if after_step is not None:
                    after_step(self)
        self.publish()
        self.report(*loggers)

    def publish(self, warning: bool = True) -> None:
        """Make the model describe the run as it stands. A finished run also gives its warnings."""
        with plain_arithmetic(self.device):
            state = self.model._finish(self.state, self.data, self._generator(-1))
        state = {"history": self._stacked(), "notes": [], **state, "seed": self.seed}
        if not self.done:
            state["notes"] = [f"The fit was stopped after {len(self.history)} steps."]
        elif warning:
            for note in state["notes"]:
                warn(note)
        state["notes"] = [*state["notes"], *self.model._advice(self.data)]
        self.model._adopt(state, self.data)

    def report(self, *loggers: Any) -> None:
        for logger in loggers:
            reporting.log_result(logger, self.model, self.data, len(self.history))

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain values from which the run can go on."""
        return self.packed(self.seed, self.state, self._stacked())

    @staticmethod
    def packed(seed: int, state: dict[str, Any], history: dict[str, Tensor]) -> dict[str, Any]:
        tensors: dict[str, Tensor] = {}
        return {"outline": pack([seed, state, history], tensors), "tensors": tensors}

    def _stacked(self) -> dict[str, Tensor]:
        names = self.history[0] if self.history else ()
        return {name: torch.stack([step[name] for step in self.history]) for name in names}

    def _generator(self, step: int) -> Generator:
        return draws.new_generator(self.seed, step, self.device)
