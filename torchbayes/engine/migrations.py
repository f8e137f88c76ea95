"""Bringing state that an earlier release saved up to the present format."""

from __future__ import annotations

from collections.abc import Callable

import torch

from torchbayes.core.aliases import Saved
from torchbayes.core.records import Record
from torchbayes.partitions import DirichletProcess

#: Raise this, and add a step and fixtures, whenever the meaning of saved state changes.
FORMAT_VERSION = 4


def migrate(state: Saved, version: Saved) -> Saved:
    """Unpacked ``state`` of a model or a run, as the present format would hold it."""
    require_known_format(version)
    for step in range(version, FORMAT_VERSION):
        state = _everywhere(state, STEPS[step])
    return state


def require_known_format(version: Saved) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This model has format version {version}, and this torchbayes reads up to "
            f"{FORMAT_VERSION}. Upgrade torchbayes to open it."
        )


def _from_1(kind: str | None, fields: dict[str, Saved]) -> None:
    """Format 1 held a bare concentration, and knew nothing of copied rows.

    This leaves later states alone, since the pickles of formats 1 to 3 do not say which they have.
    """
    if kind in ("Chain", "Draw") and {"alpha", "statistics"} <= set(fields):
        fields["partition"] = DirichletProcess(fields.pop("alpha"))
    if kind == "Stream" and "copies" not in fields:
        fields["copies"] = torch.ones_like(fields["statistics"].count[:, :1])
    if kind is None and {"concentration", "statistics"} <= set(fields):
        fields["process"] = DirichletProcess(fields.pop("concentration"))
    if kind is None and {"reels", "sweeps"} <= set(fields):
        fields["buffers"] = fields.pop("reels")


def _from_2(kind: str | None, fields: dict[str, Saved]) -> None:
    """Format 3 only adds: a ``Clustering`` without its sample of rows answers as it did before."""


def _from_3(kind: str | None, fields: dict[str, Saved]) -> None:
    """Format 4 only adds: low-rank components, the head, a prior on K, and which fits converged.

    Samplers gain more hyperparameters. An older chain lacks them, and goes on as it began.
    """


#: Each step changes, in place, the fields of one record (named as stored) or of one dict (None).
Step = Callable[[str | None, dict[str, Saved]], None]
STEPS: dict[int, Step] = {1: _from_1, 2: _from_2, 3: _from_3}


def _everywhere(value: Saved, step: Step) -> Saved:
    if isinstance(value, list):
        return [_everywhere(item, step) for item in value]
    if not isinstance(value, Record | dict):
        return value
    contents = vars(value) if isinstance(value, Record) else value
    fields = {name: _everywhere(item, step) for name, item in contents.items()}
    step(value.stored_name if isinstance(value, Record) else None, fields)
    return value.unchecked(**fields) if isinstance(value, Record) else fields
