"""Small pieces of the sentences that users read."""

from __future__ import annotations

from collections.abc import Sequence

#: Data sets that a warning names.
NAMED_SETS = 10


def count_of(number: int, noun: str) -> str:
    """As "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def list_first(items: Sequence[str], most: int) -> str:
    """Up to so many items with commas between them, and an ellipsis for any others."""
    return ", ".join([*items[:most], "..."] if len(items) > most else items)


def naming_sets(places: Sequence[Sequence[int]]) -> str:
    """As " in data sets 3, 17", from their places in a batch."""
    names = [str(place[0] if len(place) == 1 else tuple(place)) for place in places]
    return f" in data set{'s' * (len(names) > 1)} {list_first(names, NAMED_SETS)}"
