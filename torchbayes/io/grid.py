"""From lines of cells to named columns: titles are passed over and the header is found."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import dataclass

from torchbayes.io.delimited import SAMPLE_LINES, Line
from torchbayes.io.numbers import is_missing, is_number

_UNIT = re.compile(
    r"[(\[].{1,20}[)\]]|(in )?[^\d\s]{1,5}([23]|/\w{1,4})?|(?i:years|months|percent|euros|dollars)"
)


@dataclass(frozen=True)
class Grid:
    """The ``names`` (None without a header), each column's cells, and each row's line number."""

    names: list[str] | None
    columns: list[tuple[str, ...]]
    lines: list[int]


def grid(lines: list[Line], header: int | None, notes: list[str]) -> Grid:
    """``header`` is the line of the names, 0 if there is none, or None to work it out."""
    filled = [index for index, (_, cells) in enumerate(lines) if any(cells)]
    if not filled:
        raise ValueError("The file is empty; give it a row for each observation.")
    lines = lines[filled[0] : filled[-1] + 1]
    sample = [cells for _, cells in lines[:SAMPLE_LINES] if any(cells)]
    sample = sample[len(sample) // 4 :]
    width = max(Counter(map(len, sample)).items(), key=lambda item: item[::-1])[0]
    if header is None:
        names, body = _found(
            lines, [cells for cells in sample if len(cells) == width], width, notes
        )
    else:
        names = dict(lines).get(header)
        body = [line for line in lines if line[0] > header]
        if header and names is None:
            raise ValueError(f"Line {header} is blank or absent, so it cannot be the --header.")
    if names is not None:
        names = _fitted_names(names, width)
        width = len(names)
    body = [(number, cells) for number, cells in body if not _is_comment(cells, width)]
    while body and not any(body[0][1]):
        del body[0]
    while width > 1 and len(body) > 1 and _is_footnote(body[-1][1], body[:SAMPLE_LINES], width):
        number, cells = body.pop()
        notes += [f"Leaving out line {number}, a note under the table."] * any(cells)
    if names is not None and len(body) > 3 and _is_units(body[0][1], body[1:SAMPLE_LINES]):
        notes.append(f"Leaving out line {body.pop(0)[0]}, a row of units.")
    repeats = [number for number, cells in body if cells == names]
    if repeats:
        notes.append(
            f"Leaving out {len(repeats)} repeat(s) of the header, first in line {repeats[0]}."
        )
        body = [line for line in body if line[1] != names]
    if not body:
        raise ValueError("The file has no rows below its header.")
    for number, cells in body:
        if any(cells[width:]) or (len(cells) < width and any(cells)):
            raise ValueError(
                f"Line {number} has {len(cells)} cells where the others have {width}; mend it, or "
                "name the separator with --separator."
            )
    rows = (cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body)
    return Grid(names, list(zip(*rows, strict=True)), [number for number, _ in body])


def _numeric(sample: list[list[str]]) -> list[int]:
    """The places of the columns that hold mostly numbers."""
    return [
        index
        for index, column in enumerate(zip(*sample, strict=False))
        if 2 * sum(map(is_number, column)) >= max(sum(not is_missing(cell) for cell in column), 1)
    ]


def _is_footnote(cells: list[str], body: list[Line], width: int) -> bool:
    """A blank line, or a phrase on its own."""
    filled = [cell for cell in cells if cell]
    if len(filled) != 1 or is_number(filled[0]) or is_missing(filled[0]):
        return not filled
    in_numbers = cells.index(filled[0]) in _numeric(
        [line_cells for _, line_cells in body if len(line_cells) == width]
    )
    return len(cells) < width or in_numbers or ":" in filled[0] or filled[0].count(" ") > 2


def _is_units(cells: list[str], below: list[Line]) -> bool:
    """Whether a line has a short word, a dash or nothing over every column of numbers."""
    places = _numeric([line_cells for _, line_cells in below if len(line_cells) == len(cells)])
    line_cells = [cells[place] for place in places if not is_missing(cells[place])]
    dashes = sum(cells[place] in ("-", "\u2013", "\u2014") for place in places)
    return (
        (bool(line_cells) or 1 < dashes == len(places))
        and 2 * (len(line_cells) + dashes) >= len(places)
        and all(map(_UNIT.fullmatch, line_cells))
    )


def _is_comment(cells: list[str], width: int) -> bool:
    return (
        cells[0].startswith("#")
        and not is_missing(cells[0])
        and (len(cells) != width or cells[0] == "#")
    )


def _fitted_names(names: list[str], width: int) -> list[str]:
    if names[0].startswith("# ") or (names[0] == "#" and len(names) > width):  # as NumPy writes it
        names = [names[0][2:], *names[1:]] if names[0] != "#" else names[1:]
    if len(names) == width - 1:  # R leaves out the name of the row names
        return ["", *names]
    while len(names) > width and not names[-1]:
        names = names[:-1]
    return names + [""] * (width - len(names))


def _found(
    lines: list[Line], sample: list[list[str]], width: int, notes: list[str]
) -> tuple[list[str] | None, list[Line]]:
    numeric = _numeric(sample)
    if not numeric and len(sample) > 1:  # categories alone, under the first full line
        top = next((i for i, (_, c) in enumerate(lines) if len(c) == width and all(c[1:])), 0)
        return lines[top][1], lines[top + 1 :]

    def is_data(cells: list[str]) -> bool:
        values = [cells[index] for index in numeric if index < len(cells)]
        numbers = sum(map(is_number, values))
        words = sum(not is_missing(cell) for cell in values) - numbers
        return (
            len(cells) >= width
            and numbers > 0
            and numbers >= words
            and not _is_comment(cells, width)
        )

    start = next((index for index, (_, cells) in enumerate(lines) if is_data(cells)), None)
    if start is None:
        raise ValueError(
            "No column holds numbers. If some should, name the separator with --separator."
        )
    used = max(index + 1 for cells in sample for index, cell in enumerate(cells) if cell)

    def is_header(index: int) -> bool:
        cells = lines[index][1]
        named = [cell for cell in cells if not is_missing(cell)]
        return (
            len(named) >= max(used - 1, min(used, 2))
            and len(cells) <= width + 1
            and not all(is_missing(cells[i]) for i in numeric if i < len(cells))
        )

    for index in filter(is_header, reversed(range(start))):
        under_names = index and is_header(index - 1) and len(lines[index - 1][1]) == width
        if under_names and _is_units(lines[index][1], lines[start:SAMPLE_LINES]):
            index -= 1
        if index > 0:
            notes.append(f"Passing over {index} line(s) above the header.")
        return lines[index][1], lines[index + 1 :]
    above = lines[start - 1][1] if start else []
    if len(above) == width and any(not is_missing(above[i]) for i in numeric if i):
        return above, lines[start:]  # a header with blanks; a title would stand in the first cell
    while (
        start
        and len(lines[start - 1][1]) == width
        and all(is_missing(lines[start - 1][1][i]) for i in numeric)
        and lines[start - 1][1][-1]
    ):
        start -= 1  # rows of missing values, not a title
    first = lines[start][1]
    rest = [cells for _, cells in lines[start + 1 : start + 30]]
    if (
        width > 1
        and [cell for cell in first if cell] == [str(i) for i in range(sum(map(bool, first)))]
        and not all(cell.isdigit() for cells in rest for cell in cells)
    ):
        return first, lines[start + 1 :]  # the numbers that pandas gives unnamed columns
    if _is_numbered(first, rest, numeric):
        notes.append(
            f"Taking the numbers in line {lines[start][0]} for names; --header 0 keeps them."
        )
        return first, lines[start + 1 :]
    wholes = [
        all(cells[i].isdigit() for i in numeric[-2:] if i < len(cells)) for cells in [first, *rest]
    ]
    if (
        len(rest) > 20
        and len(numeric) > 1
        and wholes[0]
        and sum(wholes) == 1
        and all(len(first[i]) == 4 for i in numeric[-2:])
    ):
        raise ValueError(
            f"Line {lines[start][0]} could be a header of years or a row of data; settle it with "
            f"--header {lines[start][0]} or --header 0"
        )
    return None, lines[start:]


def _is_numbered(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether a line counts 1, 2, 3 or 2019, 2020 over columns whose own values never would."""
    places = [i for i in numeric if first[i].isdigit()]
    values = [int(first[i]) for i in places]
    steps = {b - a for a, b in itertools.pairwise(values)}
    years = all(1800 <= value <= 2100 for value in values) and min(steps, default=0) > 0
    if len(rest) < 10 or len(places) < max(len(numeric) - 1, 2) or not (years or steps == {1}):
        return False
    below = [[cells[i] for i in places] for cells in rest if len(cells) == len(first)]
    if not any(all(map(str.isdigit, cells)) for cells in below):
        return True
    return years and not any(c.isdigit() and 1800 <= int(c) <= 2100 for c in below[0] + below[-1])
