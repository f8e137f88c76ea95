"""Deciding which columns of a table are measurements."""

from __future__ import annotations

import difflib
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchbayes.io import labels, numbers

#: An integer column is taken for a code if it has at most this many values, each often repeated.
CODE_VALUES = 10
CODES = "integer codes with a few values"
KEYS = ("ids", "row numbers", "keys or postcodes")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")


@dataclass(frozen=True)
class Column:
    """A column's ``cells`` as read, their ``values``, and the rows that are ``unreadable``.

    ``declared`` is "number", "category", "text" or "dates" if the file says so. Then only a cell
    that is None is missing. ``spelling`` is the name before it was tidied, and ``has_unit`` says
    that a unit was taken off the cells.
    """

    name: str
    cells: Sequence[object]
    values: np.ndarray
    unreadable: np.ndarray
    declared: str | None = None
    spelling: str | None = None
    has_unit: bool = False

    @classmethod
    def of_text(cls, name: str, cells: Sequence[str], decimal: str) -> Column:
        if decimal == "." and not any("_" in cell for cell in cells):
            try:
                return cls.of_numbers(name, np.array(cells, dtype=np.float64), cells)
            except ValueError:
                pass
        known = {cell: numbers.parse(cell, decimal) for cell in set(cells)}
        parsed = [known[cell] for cell in cells]
        return cls(
            name,
            cells,
            np.array(parsed, np.float64),
            np.flatnonzero([value is None for value in parsed]),
        )

    @classmethod
    def of_numbers(
        cls, name: str, values: np.ndarray, cells: Sequence[object] | None = None
    ) -> Column:
        return cls(name, values if cells is None else cells, values, np.zeros(0, int))  # type: ignore[arg-type]

    @classmethod
    def of_declared(cls, name: str, cells: Sequence[str | None], declared: str) -> Column:
        present = np.flatnonzero([bool(cell) for cell in cells])
        return cls(name, cells, np.full(len(cells), np.nan), present, declared)

    def text(self, place: int) -> str:
        """A cell as the file has it, with every digit of a long id."""
        cell = self.cells[place]
        if isinstance(cell, float) and (cell != cell or cell.is_integer()):
            return "" if cell != cell else str(int(cell))
        return "" if cell is None else str(cell)

    @functools.cached_property
    def names_rows(self) -> bool:
        return self.reason_to_skip() in KEYS

    def reason_to_skip(self) -> str | None:
        present = self.values[~np.isnan(self.values)]
        if len(self.unreadable) > len(present):
            is_date = self.declared == "dates" or _DATE.match(str(self.cells[self.unreadable[0]]))
            return "dates" if is_date else "text"
        if len(present) == 0:
            return "empty"
        if self.declared == "text":
            return "text"
        if self.declared == "number" or not np.isfinite(present).all():
            return None
        if not (present == present.round()).all():
            return "dates" if labels.are_dates(self.name, present) else None
        return self._reason_to_skip_whole_numbers(present)

    def _reason_to_skip_whole_numbers(self, present: np.ndarray) -> str | None:
        if labels.is_named_id(self.name):
            return "ids"
        distinct = len(np.unique(present))
        if distinct == len(self.values) > 3 and np.ptp(present) == distinct - 1:
            return "row numbers"
        if distinct <= min(CODE_VALUES, len(present) / 3):
            return CODES
        if labels.are_dates(self.name, present):
            return "dates"
        first_cells = (cell for cell in self.cells[:1000] if isinstance(cell, str))
        is_padded = any(re.fullmatch(r"0\d{3,}", cell) for cell in first_cells)
        is_too_long = np.abs(present).min() > 2**53  # for a float to hold
        if is_padded or is_too_long or labels.are_keys(self.name, present, len(self.values)):
            return "keys or postcodes"
        return None


def chosen(
    columns: Sequence[Column], wanted: Sequence[str] | None
) -> tuple[list[Column], dict[str, str]]:
    """The columns to use, and why each of the others is skipped."""
    if wanted is not None:
        used = [columns[index] for index in positions([column.name for column in columns], wanted)]
        return used, {c.name: "not asked for" for c in columns if all(c is not u for u in used)}
    reasons = {column.name: column.reason_to_skip() for column in columns}
    if all(reasons.values()):  # ratings or counts are all there is
        reasons = {name: None if reason == CODES else reason for name, reason in reasons.items()}
    skipped = {name: reason for name, reason in reasons.items() if reason}
    if len(skipped) == len(columns):
        listing = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
        raise ValueError(f"No column holds measurements ({listing}). Choose some with --columns.")
    return [column for column in columns if column.name not in skipped], skipped


def positions(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    if len(set(wanted)) < len(wanted) or not wanted:
        raise ValueError("--columns must name at least one column, and none twice.")
    for name in wanted:
        if name not in names:
            folded = {other.casefold(): other for other in names}
            close = difflib.get_close_matches(name.casefold(), folded, 1)
            hint = (
                f"Did you mean {folded[close[0]]!r}?"
                if close
                else f"The columns are {', '.join(names[:30])}."
            )
            raise ValueError(f"There is no column {name!r}. {hint}")
    return [names.index(name) for name in wanted]
