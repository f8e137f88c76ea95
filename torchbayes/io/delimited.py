"""Text files as lines of cells: the separator is worked out."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from torchbayes.io.numbers import is_number, number_and_unit

#: A line's number in the file, and its cells.
Line = tuple[int, list[str]]
SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "none": "\0"}
SAMPLE_LINES = 200
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\ufeff"))


def decoded(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Without an ``encoding`` it is that of a byte-order mark, or else UTF-8, or Windows-1252."""
    from bs4 import UnicodeDammit

    if not raw:
        return ""
    named = [] if encoding is None else [encoding]
    reading = UnicodeDammit(raw, named, user_encodings=["utf-8", "cp1252"])
    text, used = reading.unicode_markup or "", reading.original_encoding or "utf-8"
    if encoding is not None and used != encoding.lower():
        raise ValueError(f"The text cannot be decoded as {encoding}; give another --encoding.")
    if encoding is None and not used.startswith("utf"):
        notes.append(f"Reading the text as {used}; if names look garbled, give --encoding.")
    if "\0" in text:
        raise ValueError(
            "This is not a text table. Use CSV, TSV, .xlsx, .parquet, .npy or .pt, or name the "
            "text's encoding with --encoding."
        )
    return re.sub("\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")).translate(_INVISIBLE)


def lines(text: str, separator: str | None) -> tuple[list[Line], str]:
    """The lines that are not blank, and the separator between their cells."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
        separator = separator or declared[1]
    separator = _separator(text) if separator is None else SEPARATORS.get(separator, separator)
    if len(separator) != 1:
        raise ValueError(
            f"--separator must be one character, tab, space or none, not {separator!r}."
        )
    return list(_split(text, separator)), separator


def _split(text: str, separator: str) -> Iterator[Line]:
    source: Iterator[str] = io.StringIO(re.sub("(?m)^ +$", "", text))
    if separator == " ":
        source = (line.replace("\t", " ").strip() + "\n" for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if len(cells) > 1 or any(cells) or raw == [""]:
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"Line {start} opens a quotation mark that never closes; mend that line."
        ) from None


def _separator(text: str) -> str:
    """The one that gives the most even lines and the most numbers."""
    scores, samples = {}, {}
    for candidate in "\t;,| \0":
        try:
            sample = [
                cells
                for _, cells in itertools.islice(_split(text, candidate), SAMPLE_LINES)
                if any(cells)
            ]
        except ValueError:
            continue
        body = sample[len(sample) // 4 :]
        width, even = Counter(map(len, body)).most_common(1)[0] if body else (0, 0)
        numbers = sum(
            is_number(cell) or bool(number_and_unit(cell)) for cells in body for cell in cells
        )
        words = candidate in "\t;,|" and even == len(body)  # a table of categories alone
        if (numbers or words) and (width > 1 or candidate == "\0"):
            scores[candidate] = even / len(body) * (1 + numbers / sum(map(len, body)))
            samples[candidate] = sample
    if " " in scores:
        for mark in set("\t;,|") & set(scores):
            # Words with such a mark inside, line after line, are cells that the spaces failed to
            # part.
            is_inside = (
                any(mark in c[:-1] and not is_number(c) for c in cells) for cells in samples[" "]
            )
            if all(is_inside):
                scores.pop(" ", None)
    if " " in scores and _is_prose(samples[" "]):
        return "\0"
    best = max(scores, key=scores.__getitem__, default=",")
    if (
        best == ","
        and scores.get("\0", 0) >= scores.get(",", 3)
        and not any(len(cells) > 1 for cells in samples[","][:1])
    ):
        raise ValueError(
            "The commas could separate two columns or be decimal marks in one; settle it with "
            "--separator , or --separator none"
        )
    return best


def _is_prose(sample: list[list[str]]) -> bool:
    """Whether lines that spaces would part are sentences: mostly words, under a heading of
    fewer.
    """
    cells = [cell for line in sample[1:] for cell in line]
    is_plain = not any(mark in "".join(sample[0]) for mark in "\t;,|")
    has_short_heading = len(sample[0]) == 1 and len(cells) > 3 * len(sample)
    return is_plain and has_short_heading and 4 * sum(map(is_number, cells)) < len(cells)
