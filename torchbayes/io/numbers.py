"""Cells of text as numbers, in either decimal convention."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "null",
        "none",
        "nil",
        "missing",
        "<na>",
        "#n/a",
        "#na",
        "#div/0!",
        "#value!",
        "#ref!",
        "#name?",
        "#num!",
        "#null!",
        "#spill!",
        "#calc!",
        "#error!",
        "#nv",
        "#wert!",
        "n.a",
        "n/d",
        "\\n",
        "?",
        ".",
        "-",
        "--",
        "\u2013",
        "\u2014",
    ]
)
_GAPS = " '\u00a0\u2009\u202f\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}{_GAPS}]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+\-\u2212]?(?:{digits}|inf|infinity)", re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-", **dict.fromkeys(thousands + _GAPS)})
    for decimal, thousands in (".,", ",.")
}
_NARROWED = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


_MONEY = (
    r"(?:[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?|Rs\.?)"
)
_UNIT = r"(?:[^\W\d_]|[%\u2030\u00b0$\u00a2-\u00a5\u20a0-\u20bf])[\w/%.]{0,9}"
_ACCOUNTING_ZERO = re.compile(rf"({_MONEY})\s*[-\u2013\u2014]\??\??|[-\u2013\u2014]\s*({_MONEY})")
_SYMBOL_OUTSIDE = re.compile(rf"({_MONEY})\s*\(\s*([^()]*?)\s*\)|\(([^()]*)\)\s*({_MONEY})")
_DRESSED = re.compile(
    rf"'?(?P<open>\()?(?P<sign>[+\-\u2212])?(?P<before>{_MONEY})?\s*"
    rf"(?P<number>[+\-\u2212]?[.,]?\d(?:[\d.,{_GAPS}]*\d)?(?:[eE][+-]?\d+)?)"
    rf"(?P<minus>-)?\s*(?P<after>{_UNIT})?(?(open)\))"
)


def number_and_unit(cell: str) -> tuple[str, str] | None:
    """The number in a cell such as "$1,200", "(3.5)" or "12 kg", and its unit; else None."""
    if zero := _ACCOUNTING_ZERO.fullmatch(cell):
        return "0", zero[1] or zero[2]
    if debit := _SYMBOL_OUTSIDE.fullmatch(cell):
        cell = f"({debit[1] or debit[4]}{debit[2] or debit[3]})"
    match = _DRESSED.fullmatch(cell)
    if match is None or not is_number(match["number"]):
        return None
    negative = match["open"] or match["minus"] or match["sign"] in ("-", "\u2212")
    number = match["number"].lstrip("+-\u2212") if negative else match["number"]
    return f"-{number}" if negative else number, (match["before"] or "") + (match["after"] or "")


def parse(cell: str, decimal: str) -> float | None:
    """The value, NaN if it is missing, or None if the cell is no number."""
    cell = cell if cell.isascii() else cell.translate(_NARROWED)
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return math.nan if is_missing(cell) else None


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """The convention that the cells show. Where they could be read both ways, that is an error."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and ("," in cell or separator == ";"):
                doubtful = cell
        if max(votes.values()) > 1000:
            break
    if doubtful is not None and not any(votes.values()):
        raise ValueError(
            f"{doubtful!r} could have a decimal mark or a thousands separator; settle it with "
            "--decimal . or --decimal ,"
        )
    return "," if votes[","] > votes["."] else "."


def has_thousands_points(cells: Iterable[str], unit: str) -> bool:
    """Whether a column's points part thousands, as in "1.913" beside "813".

    Three fixed decimals would be written for 813 too. They are ruled out by a currency, or by a
    final 0, which free decimals would drop.
    """
    present = {cell.lstrip("-") for cell in cells if not is_missing(cell)}
    pointed = [cell for cell in present if not cell.isdigit()]
    is_grouped = all(re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", cell) for cell in pointed)
    has_hundreds = any(cell.isdigit() and len(cell) == 3 for cell in present)
    is_fixed = re.fullmatch(_MONEY, unit) or any(cell.endswith("0") for cell in pointed)
    return bool(pointed and is_grouped and has_hundreds and is_fixed)


def as_text(value: object) -> str:
    """A typed cell as text that only the decimal point can read."""
    if isinstance(value, float) and not value.is_integer():
        return f"{value!r}0000" if "e" not in repr(value) and value == value else repr(value)
    return "" if value is None else str(int(value) if isinstance(value, float) else value).strip()
