"""Excel workbooks as lines of cells."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from torchbayes.io.delimited import Line
from torchbayes.io.numbers import as_text, is_number

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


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
    for sheet in book.worksheets:
        _fill_merged_cells(sheet)
    sheets = {
        sheet.title: [
            (n, [as_text(v) for v in row]) for n, row in enumerate(sheet.values, 1) if row
        ]
        for sheet in book.worksheets
    }
    rows = {
        title: sum(any(map(is_number, cells)) for _, cells in worksheet)
        for title, worksheet in sheets.items()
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


def _fill_merged_cells(sheet: Worksheet) -> None:
    """Give every cell of a merged range its value. A title across the columns stays one cell."""
    for cells in list(sheet.merged_cells.ranges):
        value = sheet.cell(cells.min_row, cells.min_col).value
        if cells.min_col == cells.max_col or isinstance(value, int | float):
            sheet.unmerge_cells(str(cells))
            for row, column in cells.cells:
                sheet.cell(row, column, value)
