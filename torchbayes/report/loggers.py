"""What the library asks of a logger. Lightning's all qualify, and so does the command line's."""

from __future__ import annotations

from typing import Protocol


class Logger(Protocol):
    def log_metrics(self, metrics: dict[str, float], step: int) -> None: ...

    def save(self) -> None: ...
