"""Data frames with categories: their levels become codes, and codes become levels again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchbayes.core import checks, wording
from torchbayes.core.aliases import UserRows

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Level = str | int | float
#: What a column is: "number", "count", or the list of a category's levels.
Kind = str | list[Level]
Kinds = list[Kind]
#: A column with more levels than this is surely a name or a key.
MOST_LEVELS = 1000
_NUMBER_OBJECTS = ("decimal", "integer", "floating", "mixed-integer-float")


def is_frame(x: UserRows) -> bool:
    return hasattr(x, "iloc") and x.ndim == 2


def is_arrow_like(x: UserRows) -> bool:
    """Whether it is a table of another library than pandas: Arrow, polars or any other."""
    if isinstance(x, Tensor | np.ndarray | Sequence) or hasattr(x, "iloc"):
        return False
    import narwhals as nw

    return isinstance(nw.from_native(x, pass_through=True), nw.DataFrame | nw.LazyFrame)


def _from_arrow_like(x: UserRows) -> DataFrame:
    import narwhals as nw

    table = nw.from_native(x)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    too_wide = (nw.Int128, nw.UInt128)  # for Arrow
    names = [name for name, dtype in table.schema.items() if dtype in too_wide]
    return table.with_columns(*(nw.col(name).cast(nw.Float64) for name in names)).to_pandas()


def as_pandas(x: UserRows) -> UserRows:
    """A polars or Arrow table as a pandas frame, and columns of number objects as numbers.

    Anything else is returned as it is.
    """
    if isinstance(x, list | tuple) and x and is_arrow_like(x[0]):
        return [as_pandas(one) for one in x]
    if is_arrow_like(x):
        x = _from_arrow_like(x)
    if not is_frame(x):
        return x
    import pandas as pd

    for place, dtype in enumerate(x.dtypes):
        if "string_view" in str(getattr(dtype, "pyarrow_dtype", "")):  # pandas cannot compute on it
            x = x.copy(deep=False)
            cells = x.iloc[:, place].array.__arrow_array__().to_pylist()
            x.isetitem(place, pd.Series(cells, x.index, object))
            continue
        if dtype.kind != "O" or isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
            continue
        column = x.iloc[:, place].astype(object)
        holds = pd.api.types.infer_dtype(column.dropna())
        if holds in _NUMBER_OBJECTS:
            converted = column.where(column.notna(), np.nan).astype(np.float64)
        elif holds in ("date", "datetime"):
            converted = pd.to_datetime(column, utc=True)
        else:
            continue
        x = x.copy(deep=False)
        x.isetitem(place, converted)
    return x


def kinds_of(x: UserRows) -> Kinds | None:
    """What each column of a frame is, or None if there is nothing but numbers."""
    x = as_pandas(x)
    if not is_frame(x):
        return None
    kinds = [_kind(name, column) for name, column in x.items()]
    return kinds if any(kind != "number" for kind in kinds) else None


def _kind(name: object, column: Series) -> Kind:
    if column.dtype.kind not in "bOUST":
        return "number"
    declared = getattr(column.dtype, "categories", None)
    if declared is not None and len(declared) > MOST_LEVELS:  # a filter leaves unused ones behind
        declared = column.cat.remove_unused_categories().cat.categories
    try:
        seen = column.dropna().unique() if declared is None else declared
    except TypeError:
        raise ValueError(f"Column {name!r} holds lists; spread them over columns.") from None
    levels = list({level_key(level): _plain(level) for level in seen}.values())
    if not levels:
        raise ValueError(f"Column {name!r} has no value, only NaN; drop that column.")
    if len(levels) > MOST_LEVELS or (declared is None and len(levels) == len(column) > 30):
        raise ValueError(
            f"Column {name!r} has {len(levels):,} levels, which is a name or a key and not a "
            "category. Drop it, or join its rare levels into one."
        )
    return levels if declared is not None else sorted(levels, key=level_key)


def encode(x: UserRows, kinds: Kinds | None) -> UserRows:
    """A frame with codes in place of its levels. One that ``kinds`` lacks counts as missing."""
    if kinds is None or not is_frame(x) or x.shape[1] != len(kinds):
        return x
    import pandas as pd

    columns, unseen = [], []
    for (name, column), kind in zip(x.items(), kinds, strict=True):
        if isinstance(kind, list):
            places, seen = pd.factorize(column)
            known = {level_key(level): code for code, level in enumerate(kind)}
            codes = [known.get(level_key(level), np.nan) for level in seen]
            unseen += [f"{name}={v!r}" for v, code in zip(seen, codes, strict=True) if code != code]
            column = pd.Series(np.array([*codes, np.nan])[places], x.index)
        elif column.dtype == object:
            column = column.where(column.notna(), np.nan).infer_objects()
        columns.append(column)
    if unseen:
        checks.warn(
            f"{len(unseen)} level(s) were not in the fit and count as missing: "
            f"{wording.list_first(unseen, 5)}."
        )
    return pd.concat(columns, axis=1).set_axis(x.columns, axis=1)


def decode(x: Tensor, columns: Sequence[str] | None, kinds: Kinds | None) -> DataFrame:
    """Rows (N, D) as a frame, with the levels in the user's words."""
    import pandas as pd

    if x.ndim != 2:
        raise ValueError("A data frame holds one data set; leave as_frame out for a batch.")
    frame = pd.DataFrame(x.detach().cpu().double().numpy(), columns=columns)
    for name, kind in zip(frame.columns, kinds or (), strict=False):
        if isinstance(kind, list):
            frame[name] = pd.Categorical.from_codes(frame[name].fillna(-1).astype(int), kind)
    return frame


def _plain(level: object) -> Level:
    """A level as a value that a model file can hold."""
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def level_key(level: object) -> str:
    """The same for 1, 1.0 and "1", since a file does not tell them apart."""
    level = _plain(level)
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
