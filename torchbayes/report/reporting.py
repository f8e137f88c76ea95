"""The one logging route, the progress bar, and the tables that summaries print."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, cast

from torch import Tensor, nn

from torchbayes.core.aliases import UserObject, UserRows
from torchbayes.data.prepared import Data

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

#: Rows that a logged figure shows.
FIGURE_ROWS = 5000

#: By the identity of each living logger or writer.
_last_steps: dict[int, int] = {}


class Logger(Protocol):
    def log_metrics(self, metrics: dict[str, float], step: int) -> None: ...

    def save(self) -> None: ...


class WriterLogger:
    """A ``SummaryWriter`` as a logger."""

    def __init__(self, writer: SummaryWriter) -> None:
        self.experiment = writer

    def log_metrics(self, metrics: dict[str, float], step: int) -> None:
        for name, value in metrics.items():
            self.experiment.add_scalar(name, value, step)

    def save(self) -> None:
        self.experiment.flush()


def checked_logger(logger: UserObject) -> Logger:
    if hasattr(logger, "log_metrics"):
        return logger
    if hasattr(logger, "add_scalar"):
        return WriterLogger(logger)
    raise TypeError(f"logger must be a Lightning logger, a SummaryWriter or None, not {logger!r}.")


def last_step(logger: Logger) -> int:
    """The last step that any fit has given this logger, so that the next one can follow it."""
    return _last_steps.get(id(_owner(logger)), 0)


def _owner(logger: Logger) -> object:
    return logger.experiment if isinstance(logger, WriterLogger) else logger


def log_step(logger: Logger, scalars: dict[str, float], step: int) -> None:
    logger.log_metrics(scalars, step=step)
    owner = _owner(logger)
    if id(owner) not in _last_steps:
        weakref.finalize(owner, _last_steps.pop, id(owner), None)
    _last_steps[id(owner)] = step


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
