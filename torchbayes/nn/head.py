"""What the classifier and the regressor share: how they take a batch, and keep their state."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import checks, ranks
from torchbayes.core.aliases import Options, Saved, UserNumbers, UserRows
from torchbayes.core.special import running_sum
from torchbayes.data import inputs
from torchbayes.engine.stateful import Stateful


class Batch(NamedTuple):
    """The rows (N, D) of all ranks that count, and their ``targets`` (N, ...).

    Attributes:
        weights: (N,), after each row has faded by those that follow it.
        squares: (N,), their squares. A row of a weight above 1 stands for several.
        fading: what all earlier weight is multiplied by.
        columns: the features' names, if any are known by now.
    """

    rows: Tensor
    targets: Tensor
    weights: Tensor
    squares: Tensor
    fading: Tensor
    columns: list[str] | None

    def part(self, index: Tensor) -> Batch:
        return self._replace(
            rows=self.rows[index],
            targets=self.targets[index],
            weights=self.weights[index],
            squares=self.squares[index],
        )


class Head(Stateful):
    """A last layer that learns from a stream, with no gradient steps. It keeps no rows."""

    #: The constructor's arguments, each of which is an attribute.
    _options: tuple[str, ...]

    def __init__(self, features: int, decay: float) -> None:
        super().__init__()
        self.features = checks.whole("features", features)
        self.decay = checks.positive("decay", decay, 1)

    @property
    def columns(self) -> list[str] | None:
        """The names of the features, if the head has learned from a data frame."""
        return self._outline["fields"]["columns"]

    def options(self) -> Options:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in self._options}

    def _rows(self, x: UserRows) -> Tensor:
        """Rows (..., D), with a frame's columns in the order that was learned."""
        if not isinstance(x, Tensor):
            x = inputs.as_tensor(inputs.match_columns(x, self.columns)).to(
                next(self.buffers()).device
            )
        x = inputs.as_tensor(x)
        if x.ndim == 0 or x.shape[-1] != self.features:
            raise ValueError(
                f"The head takes rows of {self.features} features, not shape {tuple(x.shape)}."
            )
        return x

    def _batch(self, x: UserRows, rows: Tensor, targets: Tensor, weights: Tensor) -> Batch:
        """From the checked ``rows`` (..., D) of ``x``, and flat ``targets`` and ``weights``."""
        device = next(self.buffers()).device
        parts = [rows.detach().reshape(-1, self.features).double(), targets.detach(), weights]
        parts = [part.to(device) for part in parts]
        if ranks.active():  # the values are checked afterwards, so that all ranks fail together
            parts = [ranks.gather_rows(part, 0) for part in parts]
        if not (is_counted := parts[2] > 0).all():
            parts = [part[is_counted] for part in parts]
        rows, targets, weights = parts
        if inputs.inspect_cells(rows)[0]:
            raise ValueError("The head's input holds NaN; its statistics were left as they were.")
        later = weights.sum() - running_sum(weights)
        fading = self.decay**later
        squares = weights * weights.clamp(max=1) * fading.square()
        columns = self.columns or (None if isinstance(x, Tensor) else inputs.column_names(x))
        return Batch(rows, targets, weights * fading, squares, self.decay ** weights.sum(), columns)

    def _commit(self, state: Saved) -> None:
        """All of the new state at once, so that an interrupted update leaves the old one."""
        self._overwrite(state)
        if state["columns"] != self.columns:
            self._outline = {"fields": {**self._outline["fields"], "columns": state["columns"]}}

    def _require_rows(self, count: Tensor) -> None:
        if not count.any():
            raise checks.NotFittedError("This head has seen no rows; call update first.")


def flat_weights(sample_weight: UserNumbers, rows: Tensor) -> Tensor:
    """Float64 weights (N,) for rows (..., D)."""
    if sample_weight is None:
        return rows.new_ones(rows.shape[:-1].numel(), dtype=torch.float64)
    weights = inputs.as_weights(sample_weight, rows)
    assert weights is not None
    return weights.flatten()


def like(result: Tensor, x: Tensor) -> Tensor:
    """A result in the precision of ``x``, or in float32 if that is lower."""
    return result.to(torch.promote_types(x.dtype, torch.float32))
