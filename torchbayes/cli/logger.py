"""The part of a Lightning logger that a run uses, since importing Lightning takes seconds."""

from __future__ import annotations

from pathlib import Path


class Logger:
    """Writes TensorBoard events, and hides any that an interrupted run wrote from ``step`` on."""

    def __init__(self, folder: Path, step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.experiment = SummaryWriter(str(folder), purge_step=step, flush_secs=5)

    def log_metrics(self, metrics: dict[str, float], step: int) -> None:
        for name, value in metrics.items():
            self.experiment.add_scalar(name, value, step)

    def save(self) -> None:
        self.experiment.flush()
