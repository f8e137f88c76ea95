"""The fit loop, which ``fit``, Lightning and the command line all drive."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Protocol, TypedDict

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.compat.formats import FORMAT_VERSION, format_of, restore
from torchbayes.core import draws, ranks
from torchbayes.core.checks import warn
from torchbayes.core.records import pack
from torchbayes.data.prepared import Data
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored

#: A run whose length is known is looked at this many times.
EPOCHS = 20


class Fittable(Protocol):
    """What a run asks of a model."""

    seed: int | None

    def takes_few_steps(self) -> bool: ...

    def algorithm(self, data: Data) -> Algorithm: ...

    def adopt(self, fit: Fit, data: Data) -> None: ...


class Callback:
    """Listens to a run. Logging, the progress bar and checkpoints are callbacks."""

    def after_step(self, run: Run, monitored: Monitored) -> None:
        """Called after each step, with the values that it gave."""

    def after_fit(self, run: Run) -> None:
        """Called once the model holds the result."""


class Snapshot(TypedDict):
    """Tensors and plain values from which a run can go on."""

    format: int
    outline: object
    tensors: dict[str, Tensor]


def make_snapshot(seed: int, state: object, history: Monitored) -> Snapshot:
    tensors: dict[str, Tensor] = {}
    outline = pack([seed, state, history], tensors)
    return {"format": FORMAT_VERSION, "outline": outline, "tensors": tensors}


@contextlib.contextmanager
def working_on(data: Data, takes_few_steps: bool) -> Iterator[None]:
    """Plain arithmetic, and no kernels for work that would end before they are loaded."""
    sets, _, dim = data.rows.shape
    cells = sets * data.rows.size * dim * max(dim / backend.NARROW_FEATURES, 1)
    path = backend.path_for(cells if takes_few_steps else math.inf)
    with plain_arithmetic(data.rows.device), path:
        yield


class Run:
    """A fit in progress. The model itself changes only in :meth:`publish`.

    Each step draws from a generator made from the seed and the step's number, so a run that is
    restored from :meth:`snapshot` ends exactly as an unbroken one does.
    """

    #: The algorithm's own, whose type it alone knows.
    state: object

    def __init__(self, model: Fittable, data: Data, snapshot: Snapshot | None = None) -> None:
        self.model = model
        self.data = data
        self.device = data.rows.device
        self.history: list[Monitored] = []
        self._working = functools.partial(working_on, data, model.takes_few_steps())
        with self._working():
            self.algorithm = model.algorithm(data)
            if snapshot is None:
                self._start()
            else:
                self._restore(snapshot)

    @property
    def done(self) -> bool:
        return self.algorithm.done(self.state)

    @property
    def epoch(self) -> int:
        """Steps between looks at the result, which for a sampler take longer than a step."""
        return max((self.algorithm.length or 0) // EPOCHS, 1)

    def step(self, callbacks: Sequence[Callback] = ()) -> Monitored:
        with self._working():
            generator = self._generator(len(self.history) + 1)
            self.state, monitored = self.algorithm.step(self.state, generator)
        self.history.append(monitored)
        for callback in callbacks:
            callback.after_step(self, monitored)
        return monitored

    def complete(self, callbacks: Sequence[Callback] = ()) -> None:
        """Step to the end, and hand the model its result."""
        while not self.done:
            self.step(callbacks)
        self.publish()
        for callback in callbacks:
            callback.after_fit(self)

    def publish(self, warning: bool = True) -> None:
        """Make the model describe the run as it stands. A finished run also gives its warnings."""
        self.model.adopt(self.result(warning), self.data)

    def result(self, warning: bool) -> Fit:
        """The fitted state so far, which leaves the model alone."""
        with self._working():
            fit = self.algorithm.finish(self.state, self._generator(-1))
        notes = fit.get("notes", [])
        if not self.done:
            notes = [f"The fit was stopped after {len(self.history)} steps."]
            sets = math.prod(self.data.batch)
            fit.setdefault("converged", torch.zeros(sets, dtype=torch.bool, device=self.device))
        elif warning:
            for note in notes:
                warn(note)
        notes = [*notes, *self.algorithm.advice()]
        return {"history": self._stacked_history(), **fit, "notes": notes, "seed": self.seed}

    def snapshot(self, rows: bool = True) -> Snapshot:
        """Without ``rows``, a state that holds any is left out, and the run would start again."""
        is_kept = rows or not self.algorithm.holds_rows(self.state)
        return make_snapshot(self.seed, self.state if is_kept else None, self._stacked_history())

    def _start(self) -> None:
        seed = draws.resolve_seed(self.model.seed) if self.algorithm.random else 0
        self.seed: int = ranks.exchange(seed)[0] if self.data.rows.sharded else seed
        for note in self.algorithm.advice():
            warn(note)
        self.state = self.algorithm.start(self._generator(0))

    def _restore(self, snapshot: Snapshot) -> None:
        if not self.algorithm.resumable:
            raise ValueError(
                f"A sharded {type(self.model).__name__} cannot be continued; fit afresh."
            )
        tensors = {name: value.to(self.device) for name, value in snapshot["tensors"].items()}
        self.seed, self.state, history = restore(snapshot["outline"], tensors, format_of(snapshot))
        if not self.algorithm.can_continue(self.state):
            self.state = self.algorithm.start(self._generator(0))
            return
        steps = zip(*history.values(), strict=True)
        self.history = [dict(zip(history, values, strict=True)) for values in steps]

    def _stacked_history(self) -> Monitored:
        names = self.history[0] if self.history else ()
        return {name: torch.stack([step[name] for step in self.history]) for name in names}

    def _generator(self, step: int) -> Generator:
        return draws.new_generator(self.seed, step, self.device)
