"""Deciding what each column of a table is: a number, a category, a count, or of no use."""

from __future__ import annotations

import dataclasses
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torchbayes.core import checks
from torchbayes.data.frames import MOST_LEVELS, Kind, Kinds, level_key
from torchbayes.io import labels
from torchbayes.io.columns import CODES, KEYS, Column, positions
from torchbayes.io.numbers import is_missing
from torchbayes.io.tables import Sheet, Table

#: Text is a category if it has at most this many values, with three rows for each.
TEXT_LEVELS = 50
#: Short labels, such as states or countries, may have this many, with two rows for each.
LABEL_LEVELS = 300
#: Text of more words than this, on average, is prose.
LABEL_WORDS = 3
#: These mean a missing number, but among words they are an answer.
ANSWERS = ("none", "nil")
#: Why a column is skipped when that is the user's choice. No report shows the cells of these.
EXCLUDED = "excluded"
NOT_ASKED_FOR = "not asked for"
WITHHELD = (EXCLUDED, NOT_ASKED_FOR)
HOW_TO_EMBED = (
    "To cluster free text, embed it first, for example with sentence-transformers: "
    "numpy.save('vectors.npy', SentenceTransformer('all-MiniLM-L6-v2').encode(texts)). "
    "Then run: torchbayes cluster vectors.npy --out DIR"
)


def mixed_table(
    sheet: Sheet, wanted: Sequence[str] | None, left_out: Mapping[str, str], told: Mapping[str, str]
) -> Table:
    """The ``wanted`` columns or all usable ones, less those ``left_out``, of the kinds ``told``."""
    names = [column.name for column in sheet.columns]
    for listed_names in filter(None, (wanted, list(left_out), list(told))):
        positions(names, listed_names)
    columns = sheet.columns if wanted is None else [sheet.columns[names.index(n)] for n in wanted]
    skipped = {name: NOT_ASKED_FOR for name in names if name not in (wanted or names)}
    used, kinds = [], Kinds()
    for column in columns:
        kind = told.get(column.name) or _kind(column, sheet, wanted is not None)
        if column.name in left_out or kind not in ("number", "count", "category"):
            skipped[column.name] = left_out.get(column.name, kind)
        else:
            kinds.append([*_levels(column)] if kind == "category" else kind)
            used.append(_coded(column, kinds[-1]))
    if not used:
        listing = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
        has_prose = any(_is_prose(column) for column in columns)
        advice = HOW_TO_EMBED if has_prose else "Choose some with --columns."
        raise ValueError(f"No column can be clustered ({listing}). {advice}")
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
    if len(column.unreadable) == 0 and column.declared != "text":
        return [None if np.isnan(value) else level_key(value) for value in column.values.tolist()]
    if column.declared not in (None, "number"):
        return [str(cell) if cell else None for cell in column.cells]
    texts = [" ".join(unicodedata.normalize("NFKC", str(cell)).split()) for cell in column.cells]
    missing = _spellings_of_missing(set(texts))
    return [None if text in missing else text for text in texts]


def spelled_alike(column: Column, known: Sequence[str]) -> list[str | None]:
    """Each cell as a level, in a ``known`` spelling or else in the commonest."""
    cells = words(column)
    by_count = [word for word, _ in Counter(filter(None, cells)).most_common()]
    spellings = {_folded(word, column): word for word in reversed([*known, *by_count])}
    return [cell and spellings[_folded(cell, column)] for cell in cells]


def _spellings_of_missing(texts: set[str]) -> set[str]:
    """Those of a column's different cells that mean "missing", and are not one of its levels."""
    missing = {text for text in texts if is_missing(text) and text.lower() not in ANSWERS}
    others = texts - missing
    if "+" in others:
        missing.discard("-")
    are_codes = all(re.fullmatch("[A-Z]{2,5}", text) for text in others)
    if are_codes and not others <= {"YES", "NO", "TRUE", "FALSE", "MALE"} and len(others) > 0:
        missing.discard("NA")  # North America, or Namibia
    return missing


def _kind(column: Column, sheet: Sheet, asked: bool) -> str:
    """The column's kind, or else why it is of no use. One that was ``asked`` for is used."""
    if column.name in sheet.vectors:
        return "number"
    if sheet.vectors and not asked:
        return "the file has vectors"
    reason = column.reason_to_skip()
    if reason == CODES and labels.is_scale(column.name, column.values[~np.isnan(column.values)]):
        return "number"
    is_text = reason in ("text", CODES) or (reason == "dates" and len(column.unreadable) > 0)
    if not is_text:
        return "number" if reason is None or (asked and reason != "empty") else reason
    if asked and _is_prose(column):
        raise ValueError(f"Column {column.name!r} is free text; leave it out. {HOW_TO_EMBED}")
    if asked:
        return "category"
    return "dates" if reason == "dates" else _kind_of_text(column)


def _kind_of_text(column: Column) -> str:
    counts = Counter(_folded(word, column) for word in words(column) if word is not None)
    if len(counts) == 1:
        return "one value only"
    most_levels = min(TEXT_LEVELS, counts.total() / 3)
    if column.declared == "category":
        most_levels = min(MOST_LEVELS, counts.total() / 2)
    elif _mean_words(counts) <= LABEL_WORDS and len(counts) > TEXT_LEVELS / 2:
        most_levels = min(LABEL_LEVELS, counts.total() / 2)
    if len(counts) <= most_levels:
        return "category"
    return "ids" if _is_name(column) else f"free text, with {len(counts):,} different values"


def _is_prose(column: Column) -> bool:
    """Whether the cells are sentences, too many to be the answers to a question."""
    texts = {word for word in words(column) if word is not None}
    is_varied = len(texts) > min(TEXT_LEVELS, len(column.values) / 2)
    return column.declared != "category" and is_varied and _mean_words(texts) > LABEL_WORDS


def _mean_words(texts: Collection[str]) -> float:
    return sum(len(text.split()) for text in texts) / max(len(texts), 1)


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
    levels = list({_folded(word, column): word for word, _ in reversed(spellings)}.values())
    if not 0 < len(levels) <= MOST_LEVELS:
        raise ValueError(
            f"Column {column.name!r} has {len(levels):,} levels, and a category may have 1 to "
            f"{MOST_LEVELS:,}. Leave it out with --exclude."
        )
    are_numbers = all(re.fullmatch(r"-?\d+(\.\d+)?", level) for level in levels)
    return sorted(levels, key=float if are_numbers else str.casefold)


def _coded(column: Column, kind: Kind) -> Column:
    if not isinstance(kind, list):
        return column
    codes = {_folded(level_key(level), column): float(code) for code, level in enumerate(kind)}
    cells = words(column)
    if column.declared == "text":  # a model fitted on a CSV file knows "01" as the level 1
        pairs = zip(cells, column.values.tolist(), strict=True)
        cells = [
            level_key(value)
            if word and _folded(word, column) not in codes and value == value
            else word
            for word, value in pairs
        ]
    if unseen := sorted({word for word in cells if word and _folded(word, column) not in codes}):
        listing = ", ".join(unseen[:5])
        checks.warn(
            f"Levels of {column.name} that were not in the fit count as missing: {listing}."
        )
    values = np.array(
        [codes.get(_folded(word, column), np.nan) if word else np.nan for word in cells]
    )
    return dataclasses.replace(column, values=values, unreadable=np.zeros(0, int))


def _folded(word: str, column: Column) -> str:
    """The same for spellings of one level. Levels that a file declares are taken as they are."""
    return word if column.declared == "category" else word.casefold().removesuffix(".")
