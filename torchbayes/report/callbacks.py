"""The callbacks that show a fit as it runs: a logger's curves and pictures, and a progress bar."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

from torch import Tensor

from torchbayes.core.aliases import Options
from torchbayes.data.prepared import Data
from torchbayes.engine.run import Callback, Run
from torchbayes.inference.algorithm import Fit, Monitored
from torchbayes.report import dashboard, reporting
from torchbayes.report.reporting import Logger

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from tqdm import tqdm

#: The steps after which TensorBoard gets a picture. One takes as long as many steps, so each waits
#: for four times the steps of the last.
PICTURED_STEPS = (4, 16, 64, 256, 1024, 4096)


class Loggable(Protocol):
    """What a logger asks of a model."""

    @property
    def history(self) -> Monitored: ...

    @property
    def converged(self) -> Tensor: ...

    def options(self) -> Options: ...

    def summary(self) -> str: ...

    def scalars(self, monitored: Monitored) -> dict[str, float]: ...

    def final_scalars(self) -> dict[str, float]: ...

    def figure(self, x: Tensor) -> Figure: ...

    def unfitted_copy(self) -> Loggable: ...

    def adopt(self, fit: Fit, data: Data) -> None: ...

    def projector_labels(self, rows: Tensor) -> Tensor | None: ...


class LogToLogger(Callback):
    """Logs each step's values, and now and then whether the chains agree and the fit so far.

    Unless ``with_rows``, TensorBoard's projector gets no rows. If the run ``follows`` others, its
    steps come after the last one that the logger has had.
    """

    def __init__(
        self, model: Loggable, logger: Logger, with_rows: bool = True, follows: bool = False
    ) -> None:
        self.offset: int | None = None if follows else 0
        self.model = model
        self.with_rows = with_rows
        self.logger = reporting.checked_logger(logger)

    def after_step(self, run: Run, monitored: Monitored) -> None:
        n_steps, step = len(run.history), self._step(run)
        scalars = self.model.scalars(monitored)
        per_row = dashboard.per_row(monitored, run.data.total_weights)
        scalars |= dashboard.per_row_scalars(per_row)
        if run.data.batch and (converged := run.algorithm.converged(run.state)) is not None:
            scalars["batch/converged"] = float(converged.double().mean())
        if run.algorithm.warmup is not None:
            scalars["warmup"] = float(n_steps <= run.algorithm.warmup)
            if n_steps % run.epoch == 0:
                scalars |= dashboard.convergence(run.history)
        reporting.log_step(self.logger, scalars, step)
        writer = dashboard.writer_of(self.logger)
        if writer is None:
            return
        if run.algorithm.warmup is not None:
            dashboard.draw_chains(writer, monitored | per_row, step)
        if n_steps in PICTURED_STEPS and not (run.done or run.data.rows.sharded):
            # An early state may not give the result that was asked for.
            with contextlib.suppress(ValueError):
                so_far = self.model.unfitted_copy()
                so_far.adopt({**run.result(warning=False), "calibration": None}, run.data)
                figure = so_far.figure(reporting.figure_rows(run.data))
                writer.add_figure("fit", figure, step, close=False)

    def after_fit(self, run: Run) -> None:
        """Log the diagnostics, and all the rest where the logger can show it."""
        model, step = self.model, self._step(run)
        scalars = model.final_scalars()
        if run.data.batch and run.algorithm.converged(run.state) is None:
            scalars["batch/converged"] = float(model.converged.double().mean())
        if scalars:
            reporting.log_step(self.logger, scalars, step)
        if (writer := dashboard.writer_of(self.logger)) is not None:
            if run.data.rows.shape[1]:
                rows = reporting.figure_rows(run.data)
                writer.add_figure("fit", model.figure(rows), step, close=False)
                if self.with_rows and (labels := model.projector_labels(rows)) is not None:
                    dashboard.project(writer, rows, labels, step)
            if (weights := getattr(model, "weights", None)) is not None:
                writer.add_histogram("weights", weights[weights > 0], step)
            last = model.scalars({name: values[-1] for name, values in model.history.items()})
            options = {"model": type(model).__name__, **model.options()}
            dashboard.describe(writer, model.summary(), options, {**last, **scalars}, step)
            writer.flush()
        self.logger.save()

    def _step(self, run: Run) -> int:
        if self.offset is None:
            self.offset = max(reporting.last_step(self.logger) + 1 - len(run.history), 0)
        return self.offset + len(run.history)


class _AdvanceBar(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def after_step(self, run: Run, monitored: Monitored) -> None:
        shown = {name: float(monitored[name].double().mean()) for name in list(monitored)[:2]}
        self.bar.set_postfix(shown, refresh=False)
        if self.bar.total == self.bar.n:  # the run goes on beyond its plan
            self.bar.total = None
        self.bar.update()


@contextlib.contextmanager
def progress_bar(run: Run, shown: bool) -> Iterator[Callback]:
    """A callback that advances a bar, which is closed however the run ends."""
    if not shown:
        yield Callback()
        return
    from tqdm.auto import tqdm

    length = run.algorithm.length
    start = len(run.history)
    with tqdm(desc=type(run.model).__name__, total=length, initial=start, unit="step") as bar:
        yield _AdvanceBar(bar)
