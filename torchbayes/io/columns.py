"""Deciding which columns of a table are measurements."""

from __future__ import annotations

import difflib
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchbayes.io import numbers

#: An integer column is taken for a code if it has at most this many values, each often repeated.
CODE_VALUES = 10
CODES = "integer codes with a few values"
_ID = re.compile(r"(^|[\W_])(?i:id|idx|index|key|row|unnamed)($|[\W_\d])|[a-z](Id|ID)$")
_CODE_NAME = re.compile(
    r"(^|[\W_])(zip|zipcode|post_?code|postal|plz|cep|phone|fax|sku|ean|isbn|fips|code|uuid)($|[\W_])"
    r"|[\W_](no|nr|num|number)\.?$|^(no|nr|#)\.?$",
    re.IGNORECASE,
)
KEYS = ("ids", "row numbers", "keys or postcodes")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")
_DATE_NAME = re.compile(r"(^|[\W_])(date|timestamp|year)($|[\W_])", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column's ``cells`` as read, their ``values``, and the rows that are ``unreadable``."""

    name: str
    cells: Sequence[object]
    values: np.ndarray
    unreadable: np.ndarray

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
            return "dates" if _DATE.match(str(self.cells[self.unreadable[0]])) else "text"
        if len(present) == 0:
            return "empty"
        if not (np.isfinite(present) & (present == present.round())).all():
            return None
        distinct = len(np.unique(present))
        if _ID.search(self.name):
            return "ids"
        if distinct == len(self.values) > 3 and np.ptp(present) == distinct - 1:
            return "row numbers"
        if distinct <= min(CODE_VALUES, len(present) / 3):
            return CODES
        if _CODE_NAME.search(self.name) or self._looks_like_keys(present, distinct):
            return "keys or postcodes"
        return "dates" if _DATE_NAME.search(self.name) else None

    def _looks_like_keys(self, present: np.ndarray, distinct: int) -> bool:
        """Whole numbers that are padded with zeros, or never repeat where measurements would."""
        if any(isinstance(c, str) and re.fullmatch(r"0\d{3,}", c) for c in self.cells[:1000]):
            return True
        if distinct < len(self.values) or distinct < 20 or present.min() < 0:
            return False
        digits = {len(f"{end:.0f}") for end in (present.min(), present.max())}
        expected_repeats = distinct**2 / (2 * np.ptp(present))
        in_order = (np.diff(present) > 0).all()
        return bool(expected_repeats > 8 or (len(digits) == 1 and (in_order or min(digits) >= 8)))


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
