"""Taking from a grid of cells what people add for readers: units, fences, totals and footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchbayes.io.columns import Column
from torchbayes.io.delimited import SAMPLE_LINES, Line
from torchbayes.io.numbers import is_missing, is_number, number_and_unit

_FENCED = re.compile(r"(?ms)^ *(```|~~~)[^\n]*\n(.*?)^ *\1")
_RULER = re.compile(r"(?m)^ *\|? *:?-{2,}:? *(\| *:?-+:? *)+\|? *$")
_SYMBOL = re.compile(r"[%$\u00a2-\u00a5\u20a0-\u20bf]|")


def without_markdown(text: str, notes: list[str]) -> str:
    """The table in a Markdown fence, or one drawn with bars. Lines keep their numbers."""
    if match := _FENCED.search(text):
        text = "\n" * text.count("\n", 0, match.start(2)) + match[2]
        notes.append("Reading the table inside the Markdown fence.")
    if _RULER.search(text):
        lines = _RULER.sub("", text).split("\n")
        text = "\n".join(
            line.strip().removeprefix("|").removesuffix("|") * ("|" in line) for line in lines
        )
    return text


def without_units(lines: list[Line]) -> tuple[list[Line], dict[int, str]]:
    """The lines with bare numbers in each column that has one unit throughout, and those units."""
    units = {}
    for place in range(max((len(cells) for _, cells in lines[:SAMPLE_LINES]), default=0)):
        head = [
            c[place] for _, c in lines[:SAMPLE_LINES] if place < len(c) and not is_missing(c[place])
        ]
        plain = sum(map(is_number, head))
        dressed = [parts for c in head if not is_number(c) and (parts := number_and_unit(c))]
        if not dressed or 2 * (plain + len(dressed)) <= len(head):
            continue
        tally = Counter(unit for _, unit in dressed if unit).most_common()
        unit, count = tally[0] if tally else ("", 0)
        # A stray letter after one number is a slip, and 1st, 2nd and 3rd are words.
        if _SYMBOL.fullmatch(unit) or (count > plain and count >= 0.9 * len(dressed)):
            units[place] = unit
    if not units:
        return lines, units

    def bare(place: int, cell: str) -> str:
        parts = number_and_unit(cell) if place in units and not is_number(cell) else None
        return parts[0] if parts and parts[1] in ("", units[place]) else cell

    return [(number, [bare(*pair) for pair in enumerate(cells)]) for number, cells in lines], units


def is_total(columns: Sequence[Column]) -> bool:
    """Whether the last row is the sum of those above in at least half of its numbers."""
    votes = []
    for column in columns:
        above = column.values[:-1][np.isfinite(column.values[:-1])]
        last = column.values[-1]
        if len(above) >= 3 and np.isfinite(last) and above.any():
            # The cells may be rounded, and the total made from their exact values.
            digits = re.search(r"[.,](\d+)$", str(column.cells[-1]))
            slack = 10.0 ** -len(digits[1]) * len(above) ** 0.5 if digits else 0.5
            slack = min(slack, 0.01 * abs(last)) + 1e-9 * abs(last)
            if abs(last - above.sum()) > slack:
                votes.append(False)
            elif abs(last) > np.abs(above).max():  # a small sum could be a row like any other
                votes.append(True)
    return 2 * sum(votes) >= max(len(votes), 1)
