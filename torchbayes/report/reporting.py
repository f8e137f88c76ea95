"""The one logging route, the progress bar, and the tables that summaries print."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, cast

from torch import Tensor, nn

from torchbayes.core.aliases import UserRows
from torchbayes.data.prepared import Data

#: Rows that a logged figure shows.
FIGURE_ROWS = 5000


class Logger(Protocol):
    def log_metrics(self, metrics: dict[str, float], step: int) -> None: ...

    def save(self) -> None: ...


def checked_logger(logger: Logger) -> Logger:
    if not hasattr(logger, "log_metrics"):
        raise TypeError(f"logger must be a Lightning logger or None, not {logger!r}.")
    return logger


def log_step(logger: Logger, scalars: dict[str, float], step: int) -> None:
    logger.log_metrics(scalars, step=step)


def figure_rows(data: Data) -> Tensor:
    """A sample of the rows of the first data set."""
    # Other ranks may be drawing no figure, so nothing is asked of them.
    x, weights = data.rows.replace(everywhere=None).sample(FIGURE_ROWS).load()
    return x[0, weights[0] > 0].double()


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Right-aligned columns; numbers get five significant digits, and vectors their first six."""
    cells = [list(header), *[[_cell(value) for value in row] for row in rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def _cell(value: object) -> str:
    if isinstance(value, Tensor) and value.ndim:
        shown = ", ".join(_cell(item) for item in value[:6])
        return f"({shown}{', ...' if len(value) > 6 else ''})"
    return f"{float(value):.5g}" if isinstance(value, Tensor | float) else str(value)


def held_out(model: nn.Module, rows: UserRows) -> float:
    """The mean of a model's ``log_prob`` over rows, or over a pair of predictors and responses."""
    log_prob = cast(Callable[..., Tensor], model.log_prob)
    return float(log_prob(*(rows if isinstance(rows, tuple) else [rows])).double().mean())
