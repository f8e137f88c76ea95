"""Writing result tables."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchbayes.io.atomic import replacing
from torchbayes.io.numbers import is_number


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """None and NaN become empty cells, and text never becomes a spreadsheet formula."""
    with replacing(path, text=True) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return (
            f"'{value}"
            if value.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(value)
            else value
        )
    return None if value != value else value
