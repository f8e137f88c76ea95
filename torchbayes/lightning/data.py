"""The data module."""

from __future__ import annotations

import torch

from torchbayes.core import ranks
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import frames, inputs, sources
from torchbayes.data.prepared import Data
from torchbayes.lightning.bases import LightningDataModule
from torchbayes.models import Model, Shard, StudentTRegression


class FitData(LightningDataModule):
    """The arguments of a model's ``fit``, and optional held-out rows.

    Each step of a fit reads all the rows, so the trainer's batches are mere tokens. Under DDP
    every rank takes its own share of ``x``, unless that is already a :class:`Shard`.

    Args:
        x: whatever the model's ``fit`` takes.
        y: the responses, for regression.
        sample_weight: (*batch, N).
        validation: rows whose mean log density is logged as ``val_log_prob``; for regression,
            a pair (x, y).

    Examples:
        >>> import torch
        >>> from torchbayes.lightning import FitData
        >>> data = FitData(torch.randn(90, 2), validation=torch.randn(10, 2))
    """

    def __init__(
        self,
        x: UserRows,
        y: UserNumbers = None,
        *,
        sample_weight: UserNumbers = None,
        validation: UserRows = None,
    ) -> None:
        super().__init__()
        self.x = x
        self.y = y
        self.sample_weight = sample_weight
        self.validation = validation

    def train_dataloader(self) -> list[int]:
        return [0]

    def val_dataloader(self) -> list[int]:
        return [0]

    def test_dataloader(self) -> list[int]:
        return [0]

    def predict_dataloader(self) -> list[int]:
        return [0]

    def _prepared(self, model: Model, device: torch.device) -> Data:
        if isinstance(model, StudentTRegression) == (self.y is None):
            raise ValueError("FitData takes y for StudentTRegression, and for no other model.")
        x, y, weights = (
            self._own_share() if ranks.active() else (self.x, self.y, self.sample_weight)
        )
        if isinstance(model, StudentTRegression):
            return model.prepare_pair(x, y, weights, device)
        return model.prepare(x, weights, device)

    def _own_share(self) -> tuple[UserRows, UserNumbers, UserNumbers]:
        x = self.x
        if isinstance(x, Shard) or sources.is_sharded_loader(x):
            return x, self.y, self.sample_weight
        if isinstance(x, torch.utils.data.DataLoader):
            raise ValueError(
                "Under DDP, give the DataLoader a DistributedSampler, or wrap each rank's own "
                "in Shard."
            )
        x = frames.as_pandas(x)
        x = x if hasattr(x, "iloc") or sources.is_streamed(x) else inputs.as_rows(x)
        size = x.shape[max(x.ndim - 2, 0)]
        rank = torch.distributed.get_rank()
        world = torch.distributed.get_world_size()
        part = slice(size * rank // world, size * (rank + 1) // world)
        y, weights = (
            None if value is None else inputs.as_tensor(value)[..., part]
            for value in (self.y, self.sample_weight)
        )
        return (
            Shard(
                x.iloc[part] if hasattr(x, "iloc") else x[part] if x.ndim < 3 else x[..., part, :]
            ),
            y,
            weights,
        )
