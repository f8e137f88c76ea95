"""The LightningModule."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import Saved, UserObject, UserRows
from torchbayes.engine.run import Run, Snapshot
from torchbayes.io import saving
from torchbayes.lightning.bases import LightningModule
from torchbayes.lightning.data import FitData
from torchbayes.models import Model
from torchbayes.report import reporting
from torchbayes.report.callbacks import LogToLogger


class FitModule(LightningModule):
    """Runs a model's fit inside ``Trainer.fit``, and stops the trainer when the fit has ended.

    After each epoch the model is up to date, its monitored quantities are there for callbacks,
    and a checkpoint both resumes the fit and opens with :func:`torchbayes.load`.

    Args:
        model: any torchbayes model; it may be left out with ``load_from_checkpoint``.
        steps_per_epoch: by default 1, or a twentieth of a sampler's sweeps.

    Examples:
        >>> import pytorch_lightning as pl, torch, torchbayes as tb
        >>> from torchbayes.lightning import FitData, FitModule
        >>> module = FitModule(tb.Gaussian())
        >>> quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
        >>> trainer = pl.Trainer(max_epochs=-1, enable_model_summary=False, **quiet)
        >>> trainer.fit(module, FitData(torch.tensor([1.0, 3.0])))
        >>> module.model.loc.tolist()
        [2.0]
    """

    def __init__(self, model: Model | None = None, *, steps_per_epoch: int | None = None) -> None:
        super().__init__()
        self.model = cast(Model, model)  # a checkpoint may bring it later
        self.steps_per_epoch = (
            steps_per_epoch
            if steps_per_epoch is None
            else checks.whole("steps_per_epoch", steps_per_epoch)
        )
        # DDP, global_step and so ModelCheckpoint all need a parameter that an optimizer steps.
        self.anchor = torch.nn.Parameter(torch.zeros(()))
        self._run: Run | None = None
        self._snapshot: Snapshot | None = None

    def forward(self, *rows: UserRows) -> Tensor:
        return self.model(*rows)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.anchor], lr=0.0)

    def on_train_start(self) -> None:
        snapshot = self._snapshot if self.trainer.ckpt_path else None
        self._run = Run(self.model, self._data._prepared(self.model, self.device), snapshot)

    def training_step(self, batch: UserObject, index: int) -> Tensor:
        run = self._run
        assert run is not None
        if not run.done:
            for _ in range(self.steps_per_epoch or run.epoch):
                monitored = run.step(self._logging())
                if run.done:
                    break
            run.publish()
            for name, value in self.model.scalars(monitored).items():
                self.log(
                    name, value, logger=False, prog_bar=name in list(monitored)[:2], batch_size=1
                )
        self.trainer.should_stop |= run.done
        return self.anchor * 0

    def on_train_end(self) -> None:
        if self._run is not None:
            for callback in self._logging():
                callback.after_fit(self._run)

    def validation_step(self, batch: UserObject, index: int) -> None:
        self._held_out("val_log_prob")

    def test_step(self, batch: UserObject, index: int) -> None:
        self._held_out("test_log_prob")

    def predict_step(
        self, batch: UserObject, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        """Clusters or responses where the model has them, and log densities otherwise."""
        rows = (
            self._data.x
            if isinstance(batch, int)
            else batch[0]
            if isinstance(batch, list | tuple)
            else batch
        )
        return getattr(self.model, "predict", self.model)(rows)

    def on_save_checkpoint(self, checkpoint: dict[str, Saved]) -> None:
        checkpoint[saving.KEY] = saving.describe(self.model)
        checkpoint["run"] = None if self._run is None else self._run.snapshot(rows=False)

    def on_load_checkpoint(self, checkpoint: dict[str, Saved]) -> None:
        self._snapshot = checkpoint.get("run")
        if self.model is None:
            self.model = saving.rebuild(checkpoint[saving.KEY])

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_run": None}

    @property
    def _data(self) -> FitData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, FitData):
            raise TypeError("Pass the rows or DataLoader as datamodule=FitData(...).")
        return data

    def _logging(self) -> list[LogToLogger]:
        return [LogToLogger(self.model, logger) for logger in self.loggers]

    def _held_out(self, name: str) -> None:
        rows = self._data.validation
        if rows is None or self.trainer.sanity_checking:
            return
        value = reporting.held_out(self.model, rows)
        # During a fit, loggers count the run's steps and not the trainer's.
        run = self._run if self.trainer.state.fn == "fit" else None
        self.log(name, value, logger=run is None, prog_bar=True, batch_size=1)
        if run is not None:
            for logger in self.loggers:
                reporting.log_step(logger, {name: value}, len(run.history))
