"""How the file spells the columns that a model was fitted on, for rules that must run on it."""

from __future__ import annotations

import numpy as np

from torchbayes.clustering.explain.sql import Source
from torchbayes.io.columns import Column
from torchbayes.io.scales import MOST_POINTS
from torchbayes.io.tables import Table


def sources_of(table: Table) -> list[Source]:
    columns = {column.name: column for column in table.everything}
    kinds = table.kinds or ["number"] * len(table.names)
    return [
        _source(columns[name], table.values[:, place], isinstance(kind, list))
        if name in columns
        else Source(name)
        for place, (name, kind) in enumerate(zip(table.names, kinds, strict=True))
    ]


def _source(column: Column, values: np.ndarray, is_category: bool) -> Source:
    name = column.spelling or column.name
    if column.has_unit:
        return Source(name, is_converted=True)
    if not is_category and isinstance(column.cells, np.ndarray):
        return Source(name)
    pairs = dict(zip(column.cells, values.tolist(), strict=True))
    present = {cell: value for cell, value in pairs.items() if not np.isnan(value)}
    is_worded = not all(map(_is_plain_number, present))
    if is_category or (is_worded and len(present) <= MOST_POINTS):
        # A database would refuse to compare a column of numbers with a word for "missing".
        cells = pairs if is_worded else present
        return Source(name, {_plain(cell): cells[cell] for cell in cells if cell is not None})
    return Source(name, is_converted=is_worded)


def _is_plain_number(cell: object) -> bool:
    try:
        float(str(cell))
    except ValueError:
        return False
    return True


def _plain(cell: object) -> object:
    return cell.item() if isinstance(cell, np.generic) else cell
