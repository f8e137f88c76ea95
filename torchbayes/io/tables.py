"""Reading a data file, whatever its form, into one table of numbers."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchbayes.io import delimited, numbers
from torchbayes.io.columns import Column, chosen, positions
from torchbayes.io.grid import grid

PENGUINS = Path(__file__).with_name("penguins.csv")


@dataclass(frozen=True)
class Form:
    """What the user says of a file's form; None is worked out from the file."""

    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Table:
    """``values`` (N, D) under ``names``; ``named`` says whether the file itself gave those.

    ``skipped`` gives the reason for each column left out, and ``everything`` has all the columns.
    """

    values: np.ndarray
    names: list[str]
    named: bool
    skipped: dict[str, str] = field(default_factory=dict)
    everything: Sequence[Column] = ()


def read_table(path: Path, wanted: Sequence[str] | None = None, form: Form | None = None) -> Table:
    """The measurements in a file, or the ``wanted`` columns. A ``.npy`` file is memory-mapped."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}; check the name.")
    try:
        if path.suffix.lower() in (".npy", ".pt"):
            return _array_table(_array(path), wanted)
        columns, named, places = (
            _parquet(path)
            if path.suffix.lower() in (".parquet", ".pq")
            else _cells(path, form or Form())
        )
        used, skipped = chosen(columns, wanted and [_tidy(name) for name in wanted])
        for column in used:
            for row in [*column.unreadable[:1], *np.flatnonzero(np.isinf(column.values))[:1]]:
                raise ValueError(
                    f"{places[0]} {places[1][row]}, column {column.name!r}: "
                    f"{str(column.cells[row])!r} is not a finite number. Mend the cell, empty it, "
                    "or leave the column out with --columns."
                )
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    values = np.stack([column.values for column in used], 1)
    return Table(values, [column.name for column in used], named, skipped, columns)


Columns = tuple[list[Column], bool, tuple[str, Sequence[int]]]


def _cells(path: Path, form: Form) -> Columns:
    if form.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {form.decimal!r}.")
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        lines, separator = _sheet(path, form.sheet), None
    else:
        lines, separator = delimited.lines(
            delimited.decoded(path.read_bytes(), form.encoding), form.separator
        )
    found = grid(lines, form.header)
    decimal = form.decimal or numbers.decimal_mark(
        itertools.chain(*zip(*found.columns, strict=True)), separator
    )
    names = _distinct(
        found.names or [""] * len(found.columns), "x" if found.names is None else "unnamed_"
    )
    columns = [
        Column.of_text(name, cells, decimal)
        for name, cells in zip(names, found.columns, strict=True)
    ]
    return columns, found.names is not None, ("Line", found.lines)


def _sheet(path: Path, name: str | None) -> list[delimited.Line]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(path, data_only=True)
    except Exception:  # damage shows up as many kinds of error
        raise ValueError("This workbook cannot be read; save it again as .xlsx or CSV.") from None
    sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    numeric = [
        title
        for title, rows in sheets.items()
        if any(isinstance(v, int | float) for row in rows for v in row)
    ]
    if name not in sheets and (name is not None or len(numeric) > 1):
        raise ValueError(
            f"The workbook has the sheets {', '.join(sheets)}; choose one with --sheet."
        )
    rows = sheets[name or next(iter(numeric or sheets))]
    return [(number, [_text(value) for value in row]) for number, row in enumerate(rows, 1) if row]


def _text(value: Any) -> str:
    """A typed cell as text that only the decimal point can read."""
    if isinstance(value, float) and not value.is_integer():
        return f"{value!r}0000" if "e" not in repr(value) and value == value else repr(value)
    return "" if value is None else str(int(value) if isinstance(value, float) else value).strip()


def _parquet(path: Path) -> Columns:
    import pandas as pd

    try:
        frame = pd.read_parquet(path)
    except Exception:  # damage shows up as many kinds of error
        raise ValueError("This is not a readable Parquet file; save it again.") from None
    if frame.empty:
        raise ValueError("The file is empty; give it a row for each observation.")
    columns = []
    for name, (_, series) in zip(
        _distinct(list(map(str, frame.columns)), "unnamed_"), frame.items(), strict=True
    ):
        if series.dtype.kind in "fiu":
            columns.append(Column.of_numbers(name, series.to_numpy(np.float64, na_value=np.nan)))
        else:
            cells = [
                "" if absent else _text(value)
                for value, absent in zip(series, series.isna(), strict=True)
            ]
            columns.append(Column.of_text(name, cells, "."))
    return columns, True, ("Row", range(1, len(frame) + 1))


def _array(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        try:
            return np.lib.format.open_memmap(path, mode="r")
        except (ValueError, EOFError):
            raise ValueError(
                "This is not a whole .npy array of numbers; pickled objects are refused."
            ) from None
    import torch

    from torchbayes.io.saving import read

    tensor = read(path)
    if not isinstance(tensor, torch.Tensor):
        raise ValueError(f"It holds a {type(tensor).__name__}; save one tensor of shape (N, D).")
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32)).numpy()


def _array_table(array: np.ndarray, wanted: Sequence[str] | None) -> Table:
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(
            f"It holds {array.dtype} of shape {array.shape}; save numbers of shape (N, D)."
        )
    array = array[:, None] if array.ndim == 1 else array
    names = [f"x{index}" for index in range(array.shape[1])]
    if wanted is None or list(wanted) == names:
        return Table(array, names, False)
    skipped = {name: "not asked for" for name in names if name not in wanted}
    return Table(np.asarray(array[:, positions(names, wanted)]), list(wanted), False, skipped)


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _distinct(names: list[str], prefix: str) -> list[str]:
    result: list[str] = []
    for index, name in enumerate(names):
        name = _tidy(name) or f"{prefix}{index}"
        result.append(f"{name}_{index}" if name in result else name)
    return result
