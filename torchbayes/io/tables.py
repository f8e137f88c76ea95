"""Reading a data file, whatever its form, into one table of numbers."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchbayes.data.frames import Kinds
from torchbayes.io import arff, containers, delimited, numbers, scales, tidying, typed, workbooks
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
    ``notes`` say what was dropped or converted, and ``kinds`` which columns hold codes of levels.
    """

    values: np.ndarray
    names: list[str]
    named: bool
    skipped: dict[str, str] = field(default_factory=dict)
    everything: Sequence[Column] = ()
    notes: Sequence[str] = ()
    kinds: Kinds | None = None


@dataclass(frozen=True)
class Sheet:
    """Every column of a file. Each row is known by a ``word``, such as "Line", and its number.

    ``vectors`` names the columns that hold the elements of lists.
    """

    columns: list[Column]
    named: bool
    word: str
    places: Sequence[int]
    notes: list[str]
    vectors: Sequence[str] = ()

    def table(
        self, used: list[Column], skipped: dict[str, str], kinds: Kinds | None = None
    ) -> Table:
        """The table of the ``used`` columns, every cell of which must be a number or missing."""
        for column in used:
            for row in [*column.unreadable[:1], *np.flatnonzero(np.isinf(column.values))[:1]]:
                raise ValueError(
                    f"{self.word} {self.places[row]}, column {column.name!r}: "
                    f"{str(column.cells[row])!r} is not a finite number. Mend the cell, empty it, "
                    "or leave the column out with --columns."
                )
        values = np.stack([c.values for c in used], 1)
        names = [c.name for c in used]
        return Table(values, names, self.named, skipped, self.columns, self.notes, kinds)


def read_table(path: Path, wanted: Sequence[str] | None = None, form: Form | None = None) -> Table:
    """The measurements in a file, or the ``wanted`` columns. A ``.npy`` file is memory-mapped."""
    with reading(path):
        if is_array(path):
            return _array_table(_array(path), wanted)
        sheet = read_sheet(path, form or Form())
        used, skipped = chosen(sheet.columns, wanted and [tidy_name(name) for name in wanted])
        return sheet.table(used, skipped)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Any fault that is found names the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}; check the name.")
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def is_array(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".pt")


def read_sheet(path: Path, form: Form) -> Sheet:
    """All the columns of a file."""
    if form.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {form.decimal!r}.")
    if is_array(path):
        table = _array_table(_array(path), None)
        pairs = zip(table.names, np.asarray(table.values, np.float64).T, strict=True)
        return Sheet(
            [Column.of_numbers(*pair) for pair in pairs],
            False,
            "Row",
            range(1, len(table.values) + 1),
            [],
        )
    notes: list[str] = []
    raw, suffix = containers.unpacked(path, notes)
    if suffix in (".parquet", ".pq"):
        return _of_fields(typed.parquet(raw), notes)
    if suffix in (".xlsx", ".xlsm"):
        return _of_lines(workbooks.workbook(raw, form.sheet), None, form, notes)
    text = delimited.decoded(raw, form.encoding, notes)
    if suffix in (".jsonl", ".ndjson", ".json"):
        return _of_fields(typed.json_records(text), notes)
    if arff.is_arff(text):
        columns, places = arff.read(text, notes)
        sheet = _of_fields([(column.name, column) for column in columns], notes)
        return dataclasses.replace(sheet, word="Line", places=places)
    lines, separator = delimited.lines(tidying.without_markdown(text, notes), form.separator)
    return _of_lines(lines, separator, form, notes)


def _of_lines(
    lines: list[delimited.Line], separator: str | None, form: Form, notes: list[str]
) -> Sheet:
    lines, units = tidying.without_units(lines)
    found = grid(lines, form.header, notes)
    cells = itertools.chain(*zip(*found.columns, strict=True))
    decimal = form.decimal or numbers.decimal_mark(cells, separator)
    names = _distinct(found.names or [""] * len(found.columns), "unnamed_" if found.names else "x")
    marks = [decimal] * len(names)
    if form.decimal is None:
        for index, column_cells in enumerate(found.columns):
            if decimal == "." and numbers.has_thousands_points(column_cells, units.get(index, "")):
                notes.append(f"Reading the points in {names[index]} as thousands; see --decimal.")
                marks[index] = ","
    columns = [Column.of_text(*parts) for parts in zip(names, found.columns, marks, strict=True)]
    notes += [
        f"Reading {names[i]} as numbers in {unit}."
        for i, unit in units.items()
        if unit and i < len(names)
    ]
    for column in columns:
        if errors := sum(
            isinstance(cell, str) and cell[:1] == "#" and numbers.is_missing(cell)
            for cell in column.cells
        ):
            notes.append(f"Reading {errors} spreadsheet error(s) in {column.name} as missing.")
    if tidying.is_total(columns):
        notes.append(f"Leaving out line {found.lines[-1]}, the total of the rows above.")
        shorter = [column_cells[:-1] for column_cells in found.columns]
        columns = [Column.of_text(*parts) for parts in zip(names, shorter, marks, strict=True)]
    columns = [scales.with_numbered_points(column, notes) for column in columns]
    for index, spelling in enumerate(found.names or ()):
        columns[index] = dataclasses.replace(
            columns[index], spelling=spelling, has_unit=index in units
        )
    for index, unit in units.items():  # an amount is no code or key, whatever its values
        if unit and index < len(columns):
            columns[index] = dataclasses.replace(columns[index], declared="number")
    return Sheet(columns, found.names is not None, "Line", found.lines, notes)


def _of_fields(fields: list[typed.Field], notes: list[str]) -> Sheet:
    columns, vectors = list[Column](), list[str]()
    names = _distinct([name for name, _ in fields], "unnamed_")
    for name, (spelling, content) in zip(names, fields, strict=True):
        if isinstance(content, Column):
            column = dataclasses.replace(content, name=name, spelling=spelling)
            columns.append(scales.with_numbered_points(column, notes))
            continue
        notes.append(f"Reading {name} as vectors of {content.shape[1]:,} numbers.")
        elements = [Column.of_numbers(f"{name}[{i}]", one) for i, one in enumerate(content.T)]
        columns += elements
        vectors += [column.name for column in elements]
    if not columns or not len(columns[0].values):
        raise ValueError("The file is empty; give it a row for each observation.")
    return Sheet(columns, True, "Row", range(1, len(columns[0].values) + 1), notes, vectors)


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


def tidy_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def _distinct(names: list[str], prefix: str) -> list[str]:
    result: list[str] = []
    for index, name in enumerate(names):
        name = tidy_name(name) or f"{prefix}{index}"
        result.append(f"{name}_{index}" if name in result else name)
    return result
