"""Writing a file so that it takes the place of an earlier one in one step."""

from __future__ import annotations

import contextlib
import csv
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from torchbayes.io.numbers import is_number

SUFFIX = ".partial"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], text: bool = False) -> Iterator[IO]:
    """A file that takes the place of ``path`` once it is whole and on the disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{SUFFIX}")
    try:
        with (
            open(temporary, "x", encoding="utf-8", newline="")
            if text
            else open(temporary, "xb") as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def remove_with_leftovers(path: Path) -> None:
    """Remove a file, and any halves that killed calls of :func:`replacing` left beside it."""
    for leftover in path.parent.glob(f".{path.name}.{'[0-9a-f]' * 8}{SUFFIX}"):
        leftover.unlink()
    path.unlink(missing_ok=True)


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
