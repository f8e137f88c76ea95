"""The callbacks that show a fit as it runs: a logger's curves and pictures, and a progress bar."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, Protocol

from torchbayes.data.prepared import Data
from torchbayes.engine.run import Callback, Run
from torchbayes.inference.algorithm import Fit, Monitored
from torchbayes.report import dashboard, reporting

#: The steps after which TensorBoard gets a picture. One takes as long as many steps, so each waits
#: for four times the steps of the last.
PICTURED_STEPS = (4, 16, 64, 256, 1024, 4096)


class Loggable(Protocol):
    """What a logger asks of a model."""

    def scalars(self, monitored: Monitored) -> dict[str, float]: ...

    def log_picture(self, writer: Any, fit: Fit, data: Data, step: int) -> None: ...

    def log_result(self, logger: Any, data: Data, step: int) -> None: ...


class LogToLogger(Callback):
    """Logs each step's values, and now and then whether the chains agree and the fit so far."""

    def __init__(self, model: Loggable, logger: Any) -> None:
        self.model = model
        self.logger = reporting.checked_logger(logger)

    def after_step(self, run: Run, monitored: Monitored) -> None:
        step = len(run.history)
        scalars = self.model.scalars(monitored)
        if run.algorithm.warmup is not None:
            scalars["warmup"] = float(step <= run.algorithm.warmup)
            if step % run.epoch == 0:
                scalars |= dashboard.convergence(run.history)
        reporting.log_step(self.logger, scalars, step)
        writer = dashboard.writer_of(self.logger)
        if writer is None:
            return
        if step == 1:
            dashboard.overlay_chains(writer, list(scalars))
        if step in PICTURED_STEPS and not (run.done or run.data.rows.sharded):
            with contextlib.suppress(
                ValueError
            ):  # an early state may not give the result asked for
                self.model.log_picture(writer, run.result(warning=False), run.data, step)

    def after_fit(self, run: Run) -> None:
        self.model.log_result(self.logger, run.data, len(run.history))


class _AdvanceBar(Callback):
    def __init__(self, bar: Any) -> None:
        self.bar = bar

    def after_step(self, run: Run, monitored: Monitored) -> None:
        shown = {name: float(monitored[name].double().mean()) for name in list(monitored)[:2]}
        self.bar.set_postfix(shown, refresh=False)
        self.bar.update()


@contextlib.contextmanager
def progress_bar(run: Run, shown: bool) -> Iterator[Callback]:
    """A callback that advances a bar, which is closed however the run ends."""
    if not shown:
        yield Callback()
        return
    from tqdm.auto import tqdm

    length, start = run.algorithm.length, len(run.history)
    with tqdm(desc=run.model.name, total=length, initial=start, unit="step") as bar:
        yield _AdvanceBar(bar)
