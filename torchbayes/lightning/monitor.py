"""A callback that clusters a submodule's output during validation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sized
from contextlib import ExitStack

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from torchbayes.clustering.model import Clustering
from torchbayes.clustering.partition import labelings
from torchbayes.core import checks, ranks
from torchbayes.core.aliases import Saved, UserObject
from torchbayes.report import dashboard

#: The verdict as a number, since a curve needs one.
VERDICT_LEVELS = {"none": 0.0, "weak": 1.0, "clear": 2.0}


class ClusterMonitor(pl.Callback):
    """Logs the clusters in a submodule's output at each validation, and leaves training as it was.

    Under ``clusters/<module>/`` it logs ``n_clusters``, ``verdict`` (0 none, 1 weak, 2 clear),
    ``stability``, ``ari`` if the batches hold labels, and ``change``, which is 1 minus the adjusted
    Rand index with the last look at the same rows. TensorBoard also gets a map, the summary and the
    projector. Labels are a batch's second item, or its "label", "labels", "y" or "target". The
    first validation loader is watched, and should not be shuffled. ``EarlyStopping`` and
    ``ModelCheckpoint`` can follow these values. While it watches, compiled code runs uncompiled.
    An output is flattened to one row for each example, after any dimension that differs between
    batches, such as that of the tokens, has been averaged over.

    Args:
        module: the submodule's name, as in ``named_modules()``.
        every_n_epochs: the epochs between two looks.
        max_rows: the most rows to keep, over all ranks. The first ones are kept.

    Attributes:
        clustering: the latest ``Clustering``, on rank 0; None before the first look.

    Examples:
        >>> from torchbayes.lightning import ClusterMonitor
        >>> ClusterMonitor("encoder", every_n_epochs=5).module
        'encoder'
    """

    def __init__(self, module: str, *, every_n_epochs: int = 1, max_rows: int = 4096) -> None:
        if not isinstance(module, str):
            raise TypeError('module must be the name of a submodule, such as "encoder".')
        self.module = module
        self.every_n_epochs = checks.whole("every_n_epochs", every_n_epochs)
        self.max_rows = checks.whole("max_rows", max_rows)
        self.clustering: Clustering | None = None
        self._watch: ExitStack | None = None
        self._output: Tensor | None = None
        self._rows: list[Tensor] = []
        self._classes: list[Tensor] = []
        self._last_labels: Tensor | None = None

    @property
    def state_key(self) -> str:
        """Tells apart the monitors of different submodules."""
        return f"ClusterMonitor[{self.module}]"

    def state_dict(self) -> dict[str, Saved]:
        """The last look, so that a resumed run keeps its numbers and measures its change."""
        model = None if self.clustering is None else self.clustering.state_dict()
        return {"clustering": model, "labels": self._last_labels}

    def load_state_dict(self, state_dict: dict[str, Saved]) -> None:
        """Take up the last look of a checkpoint."""
        if state_dict["clustering"] is not None:
            self.clustering = Clustering(seed=0)
            self.clustering.load_state_dict(state_dict["clustering"])
            self.clustering.cpu()
            self._last_labels = state_dict["labels"].cpu()

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Check the submodule's name before any training is spent."""
        if self.module not in dict(pl_module.named_modules()):
            names = ", ".join(name for name, _ in pl_module.named_children())
            raise ValueError(f"There is no submodule {self.module!r}; choose among {names}.")

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Begin to watch, if a look is due."""
        self._rows, self._classes = [], []
        is_due = (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if not trainer.sanity_checking and (is_due or trainer.state.fn != "fit"):
            self._watch = ExitStack()
            watched = pl_module.get_submodule(self.module)
            self._watch.callback(watched.register_forward_hook(self._keep).remove)
            # Code that was compiled before the hook came would never call it.
            self._watch.enter_context(torch.compiler.set_stance("force_eager"))

    def on_validation_batch_start(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        batch: UserObject,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Forget any call that was made between batches."""
        self._output = None

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: UserObject,
        batch: UserObject,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Keep the batch's rows, while there is room."""
        output, self._output = self._output, None
        room = _share_of_rows(trainer, self.max_rows) - sum(map(len, self._rows))
        if output is not None and dataloader_idx == 0 and room > 0:
            self._rows.append(output[:room].clone())
            self._classes.append(_classes_of(batch, len(output))[:room].to(output.device))

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Cluster the rows of all ranks on the first, and log the result."""
        if self._watch is None:
            return
        self._stop_watching()
        shares = [
            (rows.cpu(), known.cpu()) for rows, known in zip(self._rows, self._classes, strict=True)
        ]
        self._rows, self._classes = [], []
        if trainer.world_size > 1:
            shares = [part for rank_shares in ranks.exchange(shares) for part in rank_shares]
        values = self._look(trainer, shares) if trainer.is_global_zero else {}
        if trainer.world_size > 1:  # callbacks that follow a value need it on every rank
            values = ranks.exchange(values)[0]
        for name, value in values.items():
            pl_module.log(f"clusters/{self.module}/{name}", value, batch_size=1)

    def on_exception(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException
    ) -> None:
        """Leave no hook on the user's module."""
        self._stop_watching()

    def _stop_watching(self) -> None:
        if self._watch is not None:
            self._watch.close()
        self._watch = None

    def _keep(self, module: nn.Module, arguments: object, output: UserObject) -> None:
        """The first call in a batch counts, and the first tensor of several."""
        while isinstance(output, tuple | list | Mapping):
            output = next(iter(output.values() if isinstance(output, Mapping) else output))
        if self._output is None:
            self._output = output.detach().to(torch.float32, copy=True)

    def _look(self, trainer: pl.Trainer, shares: list[tuple[Tensor, Tensor]]) -> dict[str, float]:
        """Cluster the batches' outputs, draw them, and give the values to log."""
        if not shares:
            checks.warn(f"Validation did not call {self.module!r}, so there is nothing to cluster.")
            return {}
        rows = _as_rows([output for output, _ in shares])[: self.max_rows]
        classes = torch.cat([known for _, known in shares])[: self.max_rows]
        if not rows.isfinite().all():
            checks.warn(
                f"The output of {self.module!r} holds NaN or infinity, so it has no clusters."
            )
            return {}
        is_comparable = self.clustering is not None and (
            self.clustering.fitted["n_features"] == rows.shape[1]
        )
        previous = self.clustering if is_comparable else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", checks.FitWarning)  # early codes are often degenerate
            model = self.clustering = Clustering(seed=0).fit(rows, previous=previous)
        labels = model.predict(rows)
        values = {
            "n_clusters": float(model.n_clusters),
            "verdict": VERDICT_LEVELS[str(model.verdict)],
            "stability": float(model.stability @ model.weights),
        }
        if (classes >= 0).any():
            values["ari"] = _agreement(labels[classes >= 0], classes[classes >= 0])
        if self._last_labels is not None and len(self._last_labels) == len(labels):
            values["change"] = 1 - _agreement(labels, self._last_labels)
        self._last_labels = labels
        prefix = f"clusters/{self.module}"
        step = trainer.global_step
        for logger in trainer.loggers:
            if (writer := dashboard.writer_of(logger)) is not None:
                writer.add_figure(f"{prefix}/map", model.plot(rows), step)
                writer.add_text(f"{prefix}/summary", dashboard.as_code(model.summary()), step)
                metadata = torch.stack([labels, classes], 1).tolist()
                header = ["cluster", "label"]
                writer.add_embedding(rows, metadata, None, step, self.module or "output", header)
        return values


def _share_of_rows(trainer: pl.Trainer, max_rows: int) -> int:
    """The most rows to keep on this rank, without those that a sampler repeats to fill it up."""
    share = -(-max_rows // trainer.world_size)
    loader = trainer.val_dataloaders
    while isinstance(loader, tuple | list | Mapping) and loader:
        loader = next(iter(loader.values() if isinstance(loader, Mapping) else loader))
    sampler = getattr(loader, "sampler", None)
    if isinstance(sampler, DistributedSampler) and isinstance(sampler.dataset, Sized):
        return min(share, len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)))
    return share


def _as_rows(outputs: list[Tensor]) -> Tensor:
    """One row for each example. Dimensions that differ between batches are averaged over."""
    sizes = zip(*(output.shape for output in outputs), strict=False)
    varying = [dim for dim, each in enumerate(sizes) if dim and len(set(each)) > 1]
    pooled = (output.mean(varying) if varying else output for output in outputs)
    return torch.cat([output.reshape(len(output), -1) for output in pooled])


def _classes_of(batch: UserObject, size: int) -> Tensor:
    """The batch's integer labels (size,), or -1 for each row."""
    candidate = None
    if isinstance(batch, Mapping):
        candidate = next(
            (batch[key] for key in ("label", "labels", "y", "target") if key in batch), None
        )
    elif isinstance(batch, tuple | list) and len(batch) > 1:
        candidate = batch[1]
    if (
        isinstance(candidate, Tensor)
        and candidate.numel() == size
        and not candidate.is_floating_point()
    ):
        return candidate.reshape(size).long()
    return torch.full((size,), -1)


def _agreement(first: Tensor, second: Tensor) -> float:
    one, other = (labels.unique(return_inverse=True)[1].numpy() for labels in (first, second))
    return float(labelings.agreements([one], [other])[0, 0])
