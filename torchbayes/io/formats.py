"""Workbooks, Parquet, JSON and ARFF, as lines of cells or as data frames."""

from __future__ import annotations

import csv
import io
import json
import re
from typing import Any

import numpy as np

from torchbayes.io.delimited import Line
from torchbayes.io.numbers import is_number

_ATTRIBUTE = re.compile(r"""@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", re.IGNORECASE)


def workbook(raw: bytes, name: str | None) -> list[Line]:
    """The sheet of that ``name``, or the only one that holds a table."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except Exception:  # damage shows up as many kinds of error
        raise ValueError("This workbook cannot be read; save it again as .xlsx or CSV.") from None
    if not book.worksheets:
        raise ValueError(
            'This workbook has no sheet that can be read, as in "Strict Open XML"; '
            "save it as a plain .xlsx or CSV."
        )
    sheets = {
        sheet.title: [
            (n, [as_text(v) for v in row]) for n, row in enumerate(sheet.values, 1) if row
        ]
        for sheet in book.worksheets
    }
    rows = {
        title: sum(any(map(is_number, cells)) for _, cells in own) for title, own in sheets.items()
    }
    # A cover or a sheet of notes has far fewer numbers than the table.
    tables = [title for title, count in rows.items() if count and 10 * count > max(rows.values())]
    if name not in sheets and (name is not None or len(tables) > 1):
        raise ValueError(
            f"The workbook has the sheets {', '.join(sheets)}; choose one with --sheet."
        )
    name = name or next(iter(tables or sheets))
    for row in openpyxl.load_workbook(io.BytesIO(raw))[name].iter_rows():
        for cell in row:
            cached = book[name][cell.coordinate] if cell.data_type == "f" else None
            if cached is not None and cached.value is None and cached.data_type != "str":
                raise ValueError(
                    f"Cell {cell.coordinate} has a formula but no stored value; open the workbook "
                    "in a spreadsheet program and save it again."
                )
    return sheets[name]


def as_text(value: Any) -> str:
    """A typed cell as text that only the decimal point can read."""
    if isinstance(value, float) and not value.is_integer():
        return f"{value!r}0000" if "e" not in repr(value) and value == value else repr(value)
    return "" if value is None else str(int(value) if isinstance(value, float) else value).strip()


def parquet(raw: bytes) -> Any:
    """A column that was stored as the index is a column again."""
    import pandas as pd

    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except Exception:  # damage shows up as many kinds of error
        raise ValueError("This is not a readable Parquet file; save it again.") from None
    unnamed = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return frame if unnamed else frame.reset_index(allow_duplicates=True)


def json_records(text: str) -> Any:
    """An object on each line, or one array of objects. Nested names are joined with dots."""
    import pandas as pd

    number = 0
    try:
        if text.lstrip().startswith("["):
            records = json.loads(text)
        else:
            records = []
            for number, line in enumerate(text.split("\n")):  # noqa: B007
                records += [json.loads(line)] if line.strip() else []
    except json.JSONDecodeError as error:
        raise ValueError(
            f"Line {number + error.lineno} is not JSON ({error.msg}); mend it."
        ) from None
    if not all(isinstance(record, dict) for record in records):
        raise ValueError('Each row must be a JSON object, such as {"a": 1, "b": 2}.')
    return pd.json_normalize(records)


def vectors(name: str, series: Any) -> np.ndarray | None:
    """A column of lists of numbers as a matrix; None for any other column."""
    present = series.dropna()
    if not len(present) or not isinstance(present.iloc[0], list | np.ndarray):
        return None
    if np.asarray(present.iloc[0]).dtype.kind not in "fiu":
        return None
    matrix = np.full((len(series), len(present.iloc[0])), np.nan, np.float32)
    try:
        matrix[series.notna().to_numpy()] = np.stack(list(present))
    except ValueError:
        raise ValueError(f"The lists in {name!r} differ in length; give them one length.") from None
    return matrix


def is_arff(text: str) -> bool:
    return bool(re.match(r"(\s*%[^\n]*\n)*\s*@relation", text, re.IGNORECASE))


def arff(text: str) -> tuple[list[Line], list[int]]:
    """The names and the rows as lines, and the places of the nominal attributes."""
    names: list[str] = []
    nominal, lines = [], list[Line]()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("%"):
            continue
        if lines:
            if line.startswith("{"):
                raise ValueError(f"Line {number} is sparse ARFF; save the file with all its cells.")
            quote = '"' if '"' in line and "'" not in line else "'"
            options: Any = {"quotechar": quote, "escapechar": "\\", "skipinitialspace": True}
            lines.append((number, [cell.strip() for cell in next(csv.reader([line], **options))]))
        elif found := _ATTRIBUTE.match(line):
            nominal += [len(names)] * found[2].startswith("{")
            names.append(found[1].strip("'\""))
        elif line.lower().startswith("@data"):
            lines.append((number, names))
    if not lines:
        raise ValueError("This ARFF file has no @data line; mend it.")
    return lines, nominal
