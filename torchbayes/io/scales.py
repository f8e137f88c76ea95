"""Answers on a scale whose points are worded, read as the numbers that they stand for."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from torchbayes.io.columns import Column

#: A scale has at most this many points, as from 0 to 10.
MOST_POINTS = 11
_NUMBERED = re.compile(r"(\d{1,2})\s*[-\u2013=:.)( ]\s*[^\W\d]\D*|[^\W\d]\D*[(=]\s*(\d{1,2})\)?")
_LOW_END = re.compile(r"(?i)\b(dis|un|not\b|no\b|never|none|poor|bad|low|worst|least|terrible)")
_AGREEMENT = {
    "strongly disagree": 1,
    "disagree": 2,
    "neutral": 3,
    "neither agree nor disagree": 3,
    "agree": 4,
    "strongly agree": 5,
}


def with_numbered_points(column: Column, notes: list[str]) -> Column:
    """The column as numbers if it holds a scale such as "1 - Poor", 2, 3, 4, "5 - Good"."""
    words = {str(column.cells[row]) for row in column.unreadable}
    numbers = np.unique(column.values[~np.isnan(column.values)])
    if not words or column.declared == "category" or len(words) + len(numbers) > MOST_POINTS:
        return column
    points = _numbered(words, numbers) or _ends(words, numbers) or _agreement(words, numbers)
    if not points:
        return column
    values = column.values.copy()
    values[column.unreadable] = [points[str(column.cells[row])] for row in column.unreadable]
    lowest = min(points, key=points.__getitem__)
    notes.append(f"Reading {column.name} as a scale on which {lowest!r} is {points[lowest]:g}.")
    return dataclasses.replace(
        column, values=values, unreadable=np.zeros(0, int), declared="number"
    )


def _numbered(words: set[str], numbers: np.ndarray) -> dict[str, float]:
    """Words that carry their own numbers, beside bare numbers."""
    matches = {word: _NUMBERED.fullmatch(word) for word in words}
    points = {word: float(match[1] or match[2]) for word, match in matches.items() if match}
    is_scale = len(points) == len(words) and _is_run(np.sort([*points.values(), *numbers]))
    return points if is_scale and len(numbers) > 0 else {}


def _ends(words: set[str], numbers: np.ndarray) -> dict[str, float]:
    """Two words around a run of numbers, of which just one reads as the low end."""
    low = {word for word in words if _LOW_END.search(word)}
    if len(words) != 2 or len(low) != 1 or len(numbers) < 2 or not _is_run(numbers):
        return {}
    return {word: numbers[0] - 1 if word in low else numbers[-1] + 1 for word in words}


def _agreement(words: set[str], numbers: np.ndarray) -> dict[str, float]:
    if len(numbers) or len(words) < 3 or not all(word.lower() in _AGREEMENT for word in words):
        return {}
    return {word: _AGREEMENT[word.lower()] for word in words}


def _is_run(numbers: np.ndarray) -> bool:
    return bool((np.diff(numbers) == 1).all())
