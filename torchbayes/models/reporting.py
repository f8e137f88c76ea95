"""The one logging route, the progress bar, and the tables that summaries print."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

if TYPE_CHECKING:
    from torchbayes.models.base import Model
    from torchbayes.models.data import Data

#: Rows that a logged figure shows.
FIGURE_ROWS = 5000


def checked_logger(logger: Any) -> Any:
    if not hasattr(logger, "log_metrics"):
        raise TypeError(f"logger must be a Lightning logger or None, not {logger!r}.")
    return logger


def log_step(logger: Any, scalars: dict[str, float], step: int) -> None:
    logger.log_metrics(scalars, step=step)


def log_result(logger: Any, model: Any, data: Data, step: int) -> None:
    """Log the diagnostics, and the weights and figure where the logger can show them."""
    if scalars := model._final_scalars():
        log_step(logger, scalars, step)
    writer: Any = getattr(logger, "experiment", None)
    if hasattr(type(writer), "add_figure"):
        # Other ranks may have no writer, so the figure asks nothing of them.
        own = dataclasses.replace(data, rows=data.rows.replace(everywhere=None))
        if own.rows.size:
            writer.add_figure("fit", figure(model, own), step, close=False)
        if hasattr(type(model), "weights"):
            writer.add_histogram("weights", model.weights[model.weights > 0], step)
        writer.flush()
    logger.save()


def held_out(model: Any, rows: Any) -> float:
    """The mean log density of rows, or of a pair of predictors and responses."""
    return float(model.log_prob(*(rows if isinstance(rows, tuple) else [rows])).double().mean())


def figure(model: Model, data: Data) -> Any:
    return model._figure(figure_rows(data))


def figure_rows(data: Data) -> Tensor:
    """A sample of the rows of the first data set."""
    x, weights = data.rows.sample(FIGURE_ROWS).load()
    return x[0, weights[0] > 0].double()


@contextlib.contextmanager
def progress_bar(
    shown: bool, model: Model, start: int
) -> Iterator[Callable[[dict[str, Tensor]], None]]:
    if not shown:
        yield lambda monitored: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=type(model).__name__, total=model._length(), initial=start, unit="step") as bar:

        def advance(monitored: dict[str, Tensor]) -> None:
            first = {name: float(monitored[name].double().mean()) for name in list(monitored)[:2]}
            bar.set_postfix(first, refresh=False)
            bar.update()

        yield advance


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Right-aligned columns; numbers get five significant digits, and vectors their first six."""
    cells = [list(header), *[[_cell(value) for value in row] for row in rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _cell(value: Any) -> str:
    if isinstance(value, Tensor) and value.ndim:
        shown = ", ".join(_cell(item) for item in value[:6])
        return f"({shown}{', ...' if len(value) > 6 else ''})"
    return f"{float(value):.5g}" if isinstance(value, Tensor | float) else str(value)
