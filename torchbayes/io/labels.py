"""Telling whole numbers that only label a row, such as keys and dates, from measurements.

The values decide. A column's name lowers the evidence that they must give.
"""

from __future__ import annotations

import re

import numpy as np


def _word(alternatives: str) -> str:
    return rf"(^|[\W_])(?i:{alternatives})($|[\W_\d])"


_ID = re.compile(
    _word("id|unnamed|uuid") + r"|[a-z](Id|ID)$|^(?i:idx|index|key|row|no\.?|nr\.?|#)$"
)
_POSTCODE = re.compile(_word("zip|zipcode|post_?code|postal|plz|cep|phone|fax|sku|ean|isbn|fips"))
_MAYBE_KEY = re.compile(_word("idx|index|key|row|code|no|nr|num|number"))
_COUNTED = re.compile(_word("of|per|count|total") + r"|^(?i:num|number|no|n)[\W_]")
_DATE = re.compile(_word("date|timestamp|time|year|month|day|period") + "|_at$")
_CATEGORY = re.compile(_word("code|type|class|category|group|region|kind|status"))

#: Seconds since 1970, from 2001 to 2036.
EPOCH_SECONDS = (1e9, 2.1e9)
YEARS = (1800, 2100)
#: A column is a key if it never repeats where chance would give this many repeats.
EXPECTED_REPEATS = 8
#: Keys in order rise by at most this much a row, on average.
KEY_STEP = 10
#: Distinct numbers that all have the same digits, at least this many, are keys whatever the name.
LONG_KEY_DIGITS = 8
#: Ratings and small counts have at least this many values. Two or three are as likely to be codes.
FEWEST_RATINGS = 4


def is_named_id(name: str) -> bool:
    return bool(_ID.search(name))


def is_scale(name: str, values: np.ndarray) -> bool:
    """Whether a few whole numbers are ordered, as ratings are, rather than codes of categories."""
    levels = np.unique(values)
    is_run = np.ptp(levels) < 2 * len(levels) and np.abs(levels).min() < YEARS[0]
    return bool(len(levels) >= FEWEST_RATINGS and is_run and not _CATEGORY.search(name))


def are_dates(name: str, values: np.ndarray) -> bool:
    """Whether the numbers read as 20230107 or as epoch times; given a hint, as years or months."""
    is_hinted = bool(_DATE.search(name))
    is_whole = bool((values == values.round()).all())
    if any(_within(values / 1000**power, *EPOCH_SECONDS) for power in range(4)):
        return is_hinted or (is_whole and np.ptp(values) < values.mean() / 4)
    if not is_whole:
        return False
    if _are_months(values // 100) and _within(values % 100, 1, 31):
        return True
    return is_hinted and (_within(values, *YEARS) or _are_months(values))


def are_keys(name: str, values: np.ndarray, n_rows: int) -> bool:
    """Whether whole numbers, which ``n_rows`` rows may hold, are keys or postcodes."""
    if values.min() < 0:
        return False
    n_distinct = len(np.unique(values))
    fewest_digits, most_digits = (len(f"{end:.0f}") for end in (values.min(), values.max()))
    is_one_length = fewest_digits == most_digits
    is_rising = bool((np.diff(values) > 0).all())
    if not _COUNTED.search(name):
        if _POSTCODE.search(name) and most_digits >= 3:
            return True
        if _MAYBE_KEY.search(name) and (is_rising or (is_one_length and most_digits >= 4)):
            return True
    if n_distinct < n_rows or n_distinct < 20:
        return False
    if n_distinct**2 / (2 * np.ptp(values)) > EXPECTED_REPEATS:
        return True
    is_sequence = is_rising and np.ptp(values) < KEY_STEP * n_rows
    return bool(is_one_length and (is_sequence or most_digits >= LONG_KEY_DIGITS))


def _are_months(values: np.ndarray) -> bool:
    return _within(values // 100, *YEARS) and _within(values % 100, 1, 12)


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= values.min() and values.max() <= high)
