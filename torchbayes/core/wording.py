"""Small pieces of the sentences that users read."""

from __future__ import annotations

from collections.abc import Sequence


def count_of(number: int, noun: str) -> str:
    """As "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def list_first(items: Sequence[str], most: int) -> str:
    """Up to so many items with commas between them, and an ellipsis for any others."""
    return ", ".join([*items[:most], "..."] if len(items) > most else items)
