"""Deciding what each column of a table is: a number, a category, a count, or of no use."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchbayes.core import checks
from torchbayes.data.frames import MOST_LEVELS, Kinds, level_key
from torchbayes.io.columns import CODES, KEYS, Column, positions
from torchbayes.io.numbers import is_missing
from torchbayes.io.tables import Sheet, Table

#: Text with more values than this, or with fewer than three rows for each, is no category.
TEXT_LEVELS = 50
#: These mean a missing number, but among words they are an answer.
ANSWERS = ("none", "nil")


def mixed_table(
    sheet: Sheet, wanted: Sequence[str] | None, left_out: Mapping[str, str], told: Mapping[str, str]
) -> Table:
    """The ``wanted`` columns or all usable ones, less those ``left_out``, of the kinds ``told``."""
    names = [column.name for column in sheet.columns]
    for given in filter(None, (wanted, list(left_out), list(told))):
        positions(names, given)
    columns = sheet.columns if wanted is None else [sheet.columns[names.index(n)] for n in wanted]
    skipped = {name: "not asked for" for name in names if name not in (wanted or names)}
    used, kinds = [], list[Any]()
    for column in columns:
        kind = told.get(column.name) or _kind(column, sheet, wanted is not None)
        if column.name in left_out or kind not in ("number", "count", "category"):
            skipped[column.name] = left_out.get(column.name, kind)
        else:
            kinds.append(_levels(column) if kind == "category" else kind)
            used.append(_coded(column, kinds[-1]))
    if not used:
        listing = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
        raise ValueError(f"No column can be clustered ({listing}). Choose some with --columns.")
    return sheet.table(
        used, {**skipped, **left_out}, kinds if set(map(str, kinds)) != {"number"} else None
    )


def coded_table(sheet: Sheet, names: Sequence[str], kinds: Kinds) -> Table:
    """The columns that a model was fitted on, with its codes for their levels."""
    places = positions([column.name for column in sheet.columns], names)
    used = [_coded(sheet.columns[place], kind) for place, kind in zip(places, kinds, strict=True)]
    return sheet.table(used, {}, kinds)


def id_columns(columns: Sequence[Column], used: Sequence[str]) -> list[Column]:
    """The columns that name the rows."""
    return [
        c for c in columns if c.name not in used and (c.reason_to_skip() in KEYS or _is_name(c))
    ]


def words(column: Column) -> list[str | None]:
    """Each cell as a level, or None where it is missing."""
    if len(column.unreadable) == 0:
        return [None if np.isnan(value) else level_key(value) for value in column.values.tolist()]
    texts = [" ".join(unicodedata.normalize("NFKC", str(cell)).split()) for cell in column.cells]
    return [None if is_missing(text) and text.lower() not in ANSWERS else text for text in texts]


def _kind(column: Column, sheet: Sheet, asked: bool) -> str:
    """The column's kind, or else why it is of no use. One that was ``asked`` for is always used."""
    if column.name in sheet.vectors:
        return "number"
    if sheet.vectors and not asked:
        return "the file has vectors"
    reason = column.reason_to_skip()
    if column.name in sheet.nominal or reason == CODES:
        reason = "text"
    if reason not in ("text", "dates") or (reason == "dates" and not len(column.unreadable)):
        return "number" if reason is None or (asked and reason != "empty") else reason
    if asked:
        return "category"
    seen = Counter(_folded(word) for word in words(column) if word is not None)
    if reason == "dates" or len(seen) == 1:
        return "dates" if reason == "dates" else "one value only"
    if len(seen) > min(TEXT_LEVELS, seen.total() / 3):
        return "ids" if _is_name(column) else f"free text, with {len(seen):,} different values"
    return "category"


def _is_name(column: Column) -> bool:
    """Short text that all but never repeats."""
    if column.reason_to_skip() != "text":
        return False
    present = [word for word in words(column) if word]
    return len(set(present)) > 0.9 * len(column.values) and sum(map(len, present)) < 40 * len(
        present
    )


def _levels(column: Column) -> list[str]:
    """Each level in its commonest spelling."""
    spellings = Counter(word for word in words(column) if word is not None).most_common()
    levels = list({_folded(word): word for word, _ in reversed(spellings)}.values())
    if not 0 < len(levels) <= MOST_LEVELS:
        raise ValueError(
            f"Column {column.name!r} has {len(levels):,} levels, and a category may have 1 to "
            f"{MOST_LEVELS:,}. Leave it out with --exclude."
        )
    return sorted(levels, key=str.casefold if len(column.unreadable) else float)


def _coded(column: Column, kind: Any) -> Column:
    if not isinstance(kind, list):
        return column
    codes = {_folded(level_key(level)): float(code) for code, level in enumerate(kind)}
    cells = words(column)
    if unseen := sorted({word for word in cells if word and _folded(word) not in codes}):
        listing = ", ".join(unseen[:5])
        checks.warn(
            f"Levels of {column.name} that were not in the fit count as missing: {listing}."
        )
    values = np.array([codes.get(_folded(word), np.nan) if word else np.nan for word in cells])
    return dataclasses.replace(column, values=values, unreadable=np.zeros(0, int))


def _folded(word: str) -> str:
    """The same for spellings of one level."""
    return word.casefold().removesuffix(".")
