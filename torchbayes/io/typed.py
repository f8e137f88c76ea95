"""Parquet and JSON files, whose columns keep the types that the file declares."""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import io
import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchbayes.core.aliases import Saved
from torchbayes.io.columns import Column
from torchbayes.io.numbers import as_text

if TYPE_CHECKING:
    import pyarrow as pa

#: A column with its name, or a matrix (N, D) for a column of lists of numbers.
Field = tuple[str, Column | np.ndarray]


def parquet(raw: bytes) -> list[Field]:
    """The columns of a Parquet file. One that pandas stored as the index comes first."""
    import pyarrow.parquet as pq

    try:
        table = pq.ParquetFile(io.BytesIO(raw)).read()
    except Exception:  # damage shows up as many kinds of error
        raise ValueError("This is not a readable Parquet file; save it again.") from None
    pandas_notes = table.schema.pandas_metadata or {}
    categories = {
        column["field_name"]
        for column in pandas_notes.get("columns", ())
        if column["pandas_type"] == "categorical"
    }
    arrays = _index_first(table, pandas_notes.get("index_columns", []))
    return [(name, _of_arrow(name, array, name in categories)) for name, array in arrays]


def _index_first(table: pa.Table, index: list[Saved]) -> list[tuple[str, pa.ChunkedArray]]:
    import pyarrow as pa

    arrays = []
    for level in index:
        if isinstance(level, dict):  # a range, of which the file holds only the ends
            if level["name"] is not None:
                numbers = range(level["start"], level["stop"], level["step"])
                arrays.append((str(level["name"]), pa.chunked_array([list(numbers)], pa.int64())))
        elif not level.startswith("__index_level_"):
            arrays.append((level, table[level]))
        elif not pa.types.is_integer(table[level].type):
            arrays.append(("index", table[level]))
    columns = zip(table.column_names, table.columns, strict=True)
    return arrays + [(name, array) for name, array in columns if name not in index]


def _of_arrow(name: str, array: pa.ChunkedArray, is_category: bool) -> Column | np.ndarray:
    import pyarrow as pa

    if is_category or pa.types.is_dictionary(array.type):
        return Column.of_declared(name, _texts(array.to_pylist()), "category")
    if pa.types.is_floating(array.type):
        return Column.of_numbers(name, array.to_numpy().astype(np.float64))
    if hasattr(array.type, "value_type"):  # lists, which need no trip through Python's floats
        return _of_values(name, list(array.to_numpy()))
    column = _of_values(name, array.to_pylist())
    if isinstance(column, Column) and "string" in str(array.type) and column.declared is None:
        # Whole numbers that were stored as text are codes. Fractions are measurements all the same.
        has_fractions = np.nan_to_num(column.values % 1).any()
        return column if has_fractions else dataclasses.replace(column, declared="text")
    return column


def json_records(text: str) -> list[Field]:
    """An object on each line, or one array of objects. Nested names are joined with dots."""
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
    rows = [dict(_flattened(record)) for record in records]
    names = dict.fromkeys(name for row in rows for name in row)
    return [(name, _of_values(name, [row.get(name) for row in rows])) for name in names]


def _flattened(record: dict[str, Saved], prefix: str = "") -> Iterator[tuple[str, Saved]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _of_values(name: str, values: Sequence[Saved]) -> Column | np.ndarray:
    """A column of Python values, in which None is missing."""
    types = {type(value) for value in values if value is not None}
    if types <= {int, float, decimal.Decimal}:
        return Column.of_numbers(name, np.array(values, np.float64), values)
    if types <= {list, np.ndarray} and (matrix := _vectors(name, values)) is not None:
        return matrix
    cells = _texts(values)
    if all(issubclass(one, datetime.date | datetime.time) for one in types):
        return Column.of_declared(name, cells, "dates")
    parsed = Column.of_text(name, [cell or "" for cell in cells], ".")
    is_numeric = len(parsed.unreadable) <= np.isfinite(parsed.values).sum()
    return parsed if is_numeric else Column.of_declared(name, cells, "text")


def _texts(values: Sequence[Saved]) -> list[str | None]:
    is_absent = [value is None or (isinstance(value, float) and value != value) for value in values]
    return [None if gap else as_text(value) for value, gap in zip(values, is_absent, strict=True)]


def _vectors(name: str, values: Sequence[Saved]) -> np.ndarray | None:
    """Lists of numbers as a matrix, with NaN for a missing or empty list; None for other lists."""
    is_present = [value is not None and len(value) > 0 for value in values]
    present = [value for value, is_there in zip(values, is_present, strict=True) if is_there]
    if not present or np.asarray(present[0]).dtype.kind not in "fiu":
        return None
    if np.asarray(present[0]).dtype.kind != "f" and len(set(map(len, present))) > 1:
        return None  # such as the numbers of the items in a basket
    dtype = np.result_type(np.float32, np.asarray(present[0]).dtype)
    matrix = np.full((len(values), len(present[0])), np.nan, dtype)
    try:
        matrix[is_present] = np.stack(present)
    except ValueError:
        raise ValueError(f"The lists in {name!r} differ in length; give them one length.") from None
    return matrix
