"""ARFF files, whose header declares each column's type and in which only ``?`` is missing."""

from __future__ import annotations

import re
from typing import NamedTuple

from torchbayes.io.columns import Column

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"""{_QUOTED}|%.*|[{{}},]|[^\s,%{{}}]+(?: +[^\s,%{{}}'"]+)*""")
_NUMERIC = ("numeric", "real", "integer")


class Attribute(NamedTuple):
    """A column's name, and what it is declared as: "number", "category", "dates" or "text"."""

    name: str
    declared: str


def is_arff(text: str) -> bool:
    return bool(re.match(r"(\s*%[^\n]*\n)*\s*@relation", text, re.IGNORECASE))


def read(text: str, notes: list[str]) -> tuple[list[Column], list[int]]:
    """The columns, and the line of each row."""
    attributes: list[Attribute] = []
    rows: dict[int, list[str | None]] = {}
    in_data = has_weights = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("%"):
            continue
        if in_data:
            rows[number], is_weighted = _row(line, number, len(attributes))
            has_weights = has_weights or is_weighted
        elif match := _ATTRIBUTE.match(line):
            attributes.append(Attribute(_unquoted(match[1]) or match[1], _declared(match[2])))
        else:
            in_data = line.lower().startswith("@data")
    if not in_data:
        raise ValueError("This ARFF file has no @data line; mend it.")
    if not rows:
        raise ValueError("The file has no rows below its header.")
    if has_weights:
        notes.append("Ignoring the file's instance weights; every row counts once.")
    cells = zip(*rows.values(), strict=True)
    return [_column(*pair) for pair in zip(attributes, cells, strict=True)], list(rows)


def _declared(kind: str) -> str:
    if kind.startswith("{"):
        return "category"
    if kind.lower().startswith(_NUMERIC):
        return "number"
    return "dates" if kind.lower().startswith("date") else "text"


def _row(line: str, number: int, width: int) -> tuple[list[str | None], bool]:
    """A line's cells, and whether an instance weight follows them."""
    if line.startswith("{"):
        raise ValueError(f"Line {number} is sparse ARFF; save the file with all its cells.")
    tokens = [token for token in _TOKEN.findall(line) if not token.startswith("%")]
    is_weighted = tokens[-3:-2] == ["{"] and tokens[-1] == "}"
    tokens = tokens[:-3] if is_weighted else tokens
    cells = [token for token in tokens if token != ","]
    if len(cells) < width and "," not in tokens:  # spaces alone part the cells
        cells = re.findall(rf"{_QUOTED}|\S+", " ".join(cells))
    if len(cells) != width:
        raise ValueError(
            f"Line {number} has {len(cells)} cells where the header declares {width}; mend it."
        )
    return [_unquoted(cell) for cell in cells], is_weighted


def _unquoted(cell: str) -> str | None:
    if len(cell) > 1 and cell[0] in "'\"" and cell[-1] == cell[0]:
        return re.sub(r"\\(.)", r"\1", cell[1:-1])
    return None if cell == "?" else cell


def _column(attribute: Attribute, cells: tuple[str | None, ...]) -> Column:
    if attribute.declared == "number":
        return Column.of_text(attribute.name, [cell or "" for cell in cells], ".")
    return Column.of_declared(attribute.name, cells, attribute.declared)
