"""How a table is handed to each kind of model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from torchbayes.cli.uses import use_of
from torchbayes.core import wording
from torchbayes.data.prepared import Data
from torchbayes.io.columns import positions
from torchbayes.io.kinds import NOT_ASKED_FOR, coded_table
from torchbayes.io.tables import Form, Table, read_sheet, read_table, reading
from torchbayes.models import Model

#: Columns that the account of a file names.
LISTED_COLUMNS = 40


def device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"The device {name!r} is not available here; use --device cpu.") from None


def training_table(
    model: Model, path: Path, columns: Sequence[str] | None, target: str | None, form: Form
) -> Table:
    """The columns that the model is fitted on; for regression the response comes last."""
    if target is not None and not use_of(model).has_response:
        raise ValueError("--target is for --model StudentTRegression only.")
    table = read_table(path, columns, form)
    if use_of(model).takes_counts and columns is None and len(table.everything) == 4:
        return read_table(path, [column.name for column in table.everything], form)
    if target is not None:
        wanted = [*(name for name in table.names if name != target), target]
        skipped = {name: reason for name, reason in table.skipped.items() if name != target}
        table = dataclasses.replace(read_table(path, wanted, form), skipped=skipped)
    if use_of(model).has_response and len(table.names) < 2:
        raise ValueError(
            "Regression needs a predictor and a response; choose them with --columns and --target."
        )
    return table


def matching_table(path: Path, names: Sequence[str] | None, count: int, form: Form) -> Table:
    """A file's columns by name or, if either side has no names, its measurements in order."""
    try:
        return (
            read_table(path, names, form)
            if names
            else _by_position(read_table(path, None, form), count)
        )
    except ValueError:
        table = read_table(path, None, form)
        if table.named:
            positions([column.name for column in table.everything], names or table.names)
            raise
        return _by_position(table, count)


def _by_position(table: Table, count: int) -> Table:
    if len(table.names) != count:
        raise ValueError(
            f"The model takes {count} columns and the file has {len(table.names)}; "
            "give both the same header."
        )
    return table


def model_table(model: Model, path: Path, form: Form) -> Table:
    """A file's rows as a fitted model takes them."""
    fit = model.fitted
    if (coded := fit["kinds"]) is None:
        return matching_table(path, fit["columns"], fit["n_features"], form)
    with reading(path):
        sheet = read_sheet(path, form)
        names = fit["columns"] or [column.name for column in sheet.columns][: len(coded)]
        return coded_table(sheet, names, coded)


def with_notes(table: Table, notes: list[str]) -> Table:
    return dataclasses.replace(table, notes=[*table.notes, *notes])


def account(table: Table) -> list[str]:
    """What was read, converted and skipped, a line each."""
    columns = list(table.names)
    if table.kinds:
        kinds = [f"category of {len(k)}" if isinstance(k, list) else k for k in table.kinds]
        columns = [f"{name} ({kind})" for name, kind in zip(columns, kinds, strict=True)]
    reasons = [(name, why) for name, why in table.skipped.items() if why != NOT_ASKED_FOR]
    shown = wording.list_first(columns, LISTED_COLUMNS)
    return [
        f"Read {len(table.values):,} rows. Using {len(columns)} column(s): {shown}",
        *table.notes,
        *(f"Skipping {name}: {reason}" for name, reason in reasons[:LISTED_COLUMNS]),
    ]


def announce(table: Table) -> None:
    print("\n".join(account(table)))


def prepare(model: Model, table: Table, device: torch.device) -> Data:
    if use_of(model).has_response and (n_incomplete := int(np.isnan(table.values).any(1).sum())):
        print(f"Leaving out {n_incomplete:,} row(s) with a missing value.")
    for name, column in zip(table.names, table.values.T if table.everything else (), strict=False):
        if np.isnan(column).all():
            raise ValueError(f"Column {name!r} has no value; leave it out with --columns.")
    data = use_of(model).prepare(table.values, table.names, device)
    return dataclasses.replace(data, kinds=table.kinds)
