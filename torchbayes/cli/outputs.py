"""The files that a run writes."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchbayes import models
from torchbayes.data import sources
from torchbayes.io.atomic import replacing
from torchbayes.io.kinds import id_columns
from torchbayes.io.tables import Table
from torchbayes.io.writing import write_csv
from torchbayes.models import Handle

#: Everything that a run may write, apart from its logs and its checkpoint.
PATTERNS = (
    "summary.json",
    "model.pt",
    "config.yaml",
    "labels.csv",
    "clusters.csv",
    "report.html",
    "tree.png",
    "scores.csv",
    "predictions.csv",
    "draws.csv",
    "imputed_[0-9]*.csv",
    "fit.png",
    "trace.png",
    "density.png",
    "n_clusters.png",
    "co_clustering.png",
)
PARAMETERS = (
    "n_clusters",
    "weights",
    "means",
    "loc",
    "df",
    "coef",
    "intercept",
    "scale",
    "log_likelihood",
)


def earlier(folder: Path) -> list[Path]:
    return [path for pattern in PATTERNS for path in folder.glob(pattern)]


def results(model: Any, table: Table) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
    """The model's results and the usable rows, block by block."""
    device = next(model.buffers()).device
    return (Handle(model).results(x.to(device).double()) for x in sources.mapped(table.values))


def write_rows(model: Any, table: Table, path: Path) -> None:
    """A line for each input row, in order; a row with nothing to go on keeps only its number."""
    if path.name == "draws.csv":
        theta = model.trace["theta"].flatten(0, 1)
        theta = theta.reshape(len(theta), -1)
        write_csv(path, [f"theta_{index}" for index in range(theta.shape[1])], theta.tolist())
        return
    blocks = results(model, table)
    first = next(blocks)
    ids = id_columns(table.everything, table.names) if Handle(model).table_use.names_rows else []
    header = ["row", *first[0]]

    def lines() -> Iterator[tuple[Any, ...]]:
        places = itertools.count()
        for found, usable in itertools.chain([first], blocks):
            columns = (column.tolist() for column in found.values())
            for good, *cells in zip(usable.tolist(), *columns, strict=True):
                place = next(places)
                names = [_id(column.cells[place]) for column in ids]
                yield place + 1, *(cells if good else [None] * len(cells)), *names

    write_csv(
        path, header + [f"input_{c.name}" if c.name in header else c.name for c in ids], lines()
    )


def _id(cell: object) -> object:
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def write_imputations(model: Any, table: Table, count: int, folder: Path) -> list[str]:
    """Copies of the whole table, with the missing measurements drawn."""
    names = [f"imputed_{number + 1}.csv" for number in range(count)]
    for name, filled in zip(names, model.impute(np.array(table.values), count), strict=True):
        columns = {column.name: column.cells for column in table.everything}
        columns.update(zip(table.names, filled.mT.tolist(), strict=True))
        write_csv(folder / name, list(columns), zip(*columns.values(), strict=True))
    return names


def write_summary(model: models.Model, table: Table, path: Path) -> None:
    summary: dict[str, Any] = {
        "model": type(model).__name__,
        "n_rows": len(table.values),
        "columns": table.names,
        "skipped": table.skipped,
        **{
            name: getattr(model, name).tolist() for name in PARAMETERS if hasattr(type(model), name)
        },
        **({"alternatives": model.alternatives} if hasattr(model, "alternatives") else {}),
        **Handle(model).final_scalars(),
        "warnings": Handle(model).state["notes"],
    }
    with replacing(path, text=True) as file:
        json.dump(summary, file, indent=2, ensure_ascii=False)
        file.write("\n")
