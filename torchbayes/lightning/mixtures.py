"""A callback that logs the layers and heads of a network while it trains."""

from __future__ import annotations

import pytorch_lightning as pl
import torch

from torchbayes.core import checks
from torchbayes.core.aliases import UserObject
from torchbayes.engine.stateful import Stateful
from torchbayes.report import dashboard


class MixtureMonitor(pl.Callback):
    """Logs ``metrics()`` of every ``DPMixtureLayer`` and head, under ``mixtures/<module>/``.

    TensorBoard also gets a histogram of the live clusters' weights. ``EarlyStopping`` and
    ``ModelCheckpoint`` can follow the values.

    Args:
        every_n_steps: the training batches between two looks, each of which waits for the device.

    Examples:
        >>> from torchbayes.lightning import MixtureMonitor
        >>> MixtureMonitor(every_n_steps=10).every_n_steps
        10
    """

    def __init__(self, every_n_steps: int = 50) -> None:
        self.every_n_steps = checks.whole("every_n_steps", every_n_steps)

    def on_train_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: UserObject,
        batch: UserObject,
        batch_idx: int,
    ) -> None:
        """Look at the modules, if that is due."""
        step = trainer.fit_loop.total_batch_idx + 1
        if step % self.every_n_steps:
            return
        for name, module in pl_module.named_modules():
            if isinstance(module, Stateful) and callable(
                metrics := getattr(module, "metrics", None)
            ):
                _log(trainer, f"mixtures/{name}", metrics(), getattr(module, "counts", None))


def _log(
    trainer: pl.Trainer, prefix: str, metrics: dict[str, torch.Tensor], counts: torch.Tensor | None
) -> None:
    if counts is not None and not counts.any():  # it has yet to see a row
        return
    values = torch.stack([value.double() for value in metrics.values()]).cpu()
    named = {f"{prefix}/{name}": value for name, value in zip(metrics, values, strict=True)}
    trainer.callback_metrics.update(named)
    if not trainer.is_global_zero:
        return
    for logger in trainer.loggers:
        logger.log_metrics(
            {name: float(value) for name, value in named.items()}, trainer.global_step
        )
        writer = dashboard.writer_of(logger)
        if writer is not None and counts is not None:
            shares = counts[counts > 0] / counts.sum()
            writer.add_histogram(
                f"{prefix}/weights", shares.cpu().numpy(), trainer.global_step, "auto"
            )
