"""The one fit loop, which ``fit``, Lightning and the command line all drive."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Generator

from torchbayes.core import draws, ranks
from torchbayes.core.checks import warn
from torchbayes.core.records import pack, unpack
from torchbayes.data.prepared import Data
from torchbayes.fitting import dashboard, reporting
from torchbayes.fitting.algorithm import Algorithm, Fit, Monitored
from torchbayes.fitting.migrations import FORMAT_VERSION, migrated
from torchbayes.fitting.stateful import plain_arithmetic

#: The steps after which TensorBoard gets a picture.
PICTURED = (4, 16, 64, 256, 1024, 4096)


class Fittable(Protocol):
    """What a run asks of a model."""

    seed: int | None

    def _algorithm(self, data: Data) -> Algorithm[Any]: ...
    def _adopt(self, fit: Fit, data: Data) -> None: ...
    def _scalars(self, monitored: Monitored) -> dict[str, float]: ...
    def _twin(self) -> Fittable: ...
    def _show(self, writer: Any, data: Data, step: int) -> None: ...
    def _report(self, logger: Any, data: Data, step: int) -> None: ...


class Run:
    """A fit in progress. The model itself changes only in :meth:`publish`.

    Each step draws from a generator made from the seed and the step's number, so a run that is
    restored from :meth:`snapshot` ends exactly as an unbroken one does.
    """

    def __init__(self, model: Fittable, data: Data, snapshot: dict[str, Any] | None = None) -> None:
        self.model, self.data, self.device = model, data, data.rows.device
        self.history: list[Monitored] = []
        with plain_arithmetic(self.device):
            self.algorithm = model._algorithm(data)
            if snapshot is None:
                seed = draws.resolved(model.seed) if self.algorithm.random else 0
                self.seed = ranks.exchange(seed)[0] if data.rows.sharded else seed
                for note in self.algorithm.advice():
                    warn(note)
                self.state = self.algorithm.start(self._generator(0))
                return
        if not self.algorithm.resumable:
            raise ValueError(f"A sharded {type(model).__name__} cannot be continued; fit afresh.")
        tensors = {name: value.to(self.device) for name, value in snapshot["tensors"].items()}
        saved = unpack(snapshot["outline"], tensors)
        self.seed, self.state, history = migrated(saved, snapshot.get("format", 1))
        self.history = [
            dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)
        ]

    @property
    def done(self) -> bool:
        return self.algorithm.done(self.state)

    @property
    def epoch(self) -> int:
        """Steps between looks at the result, which for a sampler take longer than a step."""
        return max((self.algorithm.length or 0) // 20, 1)

    def step(self, *loggers: Any) -> Monitored:
        with plain_arithmetic(self.device):
            generator = self._generator(len(self.history) + 1)
            self.state, monitored = self.algorithm.step(self.state, generator)
        self.history.append(monitored)
        for logger in loggers:
            self._log(logger, monitored)
        return monitored

    def _log(self, logger: Any, monitored: Monitored) -> None:
        """The step's values; and now and then whether the chains agree, and the picture so far."""
        step, scalars = len(self.history), self.model._scalars(monitored)
        writer, warmup = dashboard.writer_of(logger), self.algorithm.warmup
        if warmup is not None:
            scalars["warmup"] = float(step <= warmup)
            scalars |= dashboard.convergence(self.history) if step % self.epoch == 0 else {}
        reporting.log_step(logger, scalars, step)
        if writer is not None and step == 1:
            dashboard.overlay_chains(writer, list(scalars))
        # A picture takes as long as many steps, so each waits for four times the steps of the last.
        if writer is not None and step in PICTURED and not (self.done or self.data.rows.sharded):
            twin = self.model._twin()
            with contextlib.suppress(
                ValueError
            ):  # an early state may not give the result asked for
                twin._adopt(self._fit(warning=False), self.data)
                twin._show(writer, self.data, step)

    def complete(
        self, logger: Any, progress: bool, after_step: Callable[[Run], None] | None = None
    ) -> None:
        loggers = [] if logger is None else [reporting.checked_logger(logger)]
        title, length = type(self.model).__name__, self.algorithm.length
        with reporting.progress_bar(progress, title, length, len(self.history)) as advance:
            while not self.done:
                advance(self.step(*loggers))
                if after_step is not None:
                    after_step(self)
        self.publish()
        self.report(*loggers)

    def publish(self, warning: bool = True) -> None:
        """Make the model describe the run as it stands. A finished run also gives its warnings."""
        self.model._adopt(self._fit(warning), self.data)

    def _fit(self, warning: bool) -> Fit:
        with plain_arithmetic(self.device):
            fit = self.algorithm.finish(self.state, self._generator(-1))
        notes = fit.get("notes", [])
        if not self.done:
            notes = [f"The fit was stopped after {len(self.history)} steps."]
        elif warning:
            for note in notes:
                warn(note)
        notes = [*notes, *self.algorithm.advice()]
        return {"history": self._stacked(), **fit, "notes": notes, "seed": self.seed}

    def report(self, *loggers: Any) -> None:
        for logger in loggers:
            self.model._report(logger, self.data, len(self.history))

    def snapshot(self) -> dict[str, Any]:
        """Tensors and plain values from which the run can go on."""
        return self.packed(self.seed, self.state, self._stacked())

    @staticmethod
    def packed(seed: int, state: Any, history: Monitored) -> dict[str, Any]:
        tensors: Monitored = {}
        outline = pack([seed, state, history], tensors)
        return {"format": FORMAT_VERSION, "outline": outline, "tensors": tensors}

    def _stacked(self) -> Monitored:
        names = self.history[0] if self.history else ()
        return {name: torch.stack([step[name] for step in self.history]) for name in names}

    def _generator(self, step: int) -> Generator:
        return draws.new_generator(self.seed, step, self.device)
