"""The files that a run writes."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes import models
from torchbayes.cli.uses import use_of
from torchbayes.clustering.explain.overview import Overview
from torchbayes.clustering.model import Clustering
from torchbayes.data import sources
from torchbayes.data.rows import spans
from torchbayes.io.kinds import id_columns
from torchbayes.io.tables import Table
from torchbayes.io.writing import replacing, write_csv
from torchbayes.models.bases.sampler import Sampler

LATER_COLUMNS = ("confidence", "outlier_p_value")
#: Rows that are turned into text at a time.
WRITTEN_ROWS = 2**16
PARAMETERS = (
    "n_clusters",
    "n_states",
    "transitions",
    "weights",
    "means",
    "loc",
    "df",
    "coef",
    "intercept",
    "scale",
    "log_likelihood",
)


class RowResults(NamedTuple):
    """The model's results (N,) by name, and which rows had anything to go on."""

    columns: dict[str, np.ndarray]
    is_usable: np.ndarray


def blocks(model: models.Model, table: Table) -> Iterator[Tensor]:
    device = next(model.buffers()).device
    return (x.to(device).double() for x in sources.read_blocks(table.values))


def row_results(model: models.Model, table: Table) -> RowResults | None:
    """None for a model whose results are draws, and not rows."""
    if use_of(model).results_file == "draws.csv":
        return None
    use, rows = use_of(model), blocks(model, table)
    rows = iter([torch.cat(list(rows))]) if use.is_ordered else rows
    parts, usable = zip(*map(use.results, rows), strict=True)
    columns = {name: torch.cat([part[name] for part in parts]).cpu().numpy() for name in parts[0]}
    return RowResults(columns, torch.cat(usable).cpu().numpy())


def write_rows(model: models.Model, table: Table, results: RowResults | None, path: Path) -> None:
    """A line for each input row, in order; a row with nothing to go on keeps only its number."""
    if results is None:
        assert isinstance(model, Sampler)
        theta = model.trace["theta"].flatten(0, 1)
        theta = theta.reshape(len(theta), -1)
        write_csv(path, [f"theta_{index}" for index in range(theta.shape[1])], theta.tolist())
        return
    ids = id_columns(table.everything, table.names) if use_of(model).names_rows else []
    label = Overview(model).label if isinstance(model, Clustering) else None
    # Columns that later releases added come last, so that the others keep their places.
    later = [name for name in LATER_COLUMNS if name in results.columns]
    names = [name for name in results.columns if name not in later]
    taken = ["row", *results.columns]

    def cells(name: str, part: slice) -> list[object]:
        values = results.columns[name][part].tolist()
        values = list(map(label, values)) if label and name == "cluster" else values
        return [
            value if usable else None
            for value, usable in zip(values, results.is_usable[part], strict=True)
        ]

    def lines() -> Iterator[tuple[object, ...]]:
        for part in spans(len(results.is_usable), WRITTEN_ROWS):
            places = range(part.start, part.stop)
            yield from zip(
                (place + 1 for place in places),
                *(cells(name, part) for name in names),
                *(map(column.text, places) for column in ids),
                *(cells(name, part) for name in later),
                strict=True,
            )

    id_names = [f"input_{column.name}" if column.name in taken else column.name for column in ids]
    write_csv(path, ["row", *names, *id_names, *later], lines())


def imputation_files(count: int) -> list[str]:
    return [f"imputed_{number + 1}.csv" for number in range(count)]


def write_imputations(
    model: models.IncompleteNormal, table: Table, count: int, folder: Path
) -> None:
    """Copies of the whole table, with the missing measurements drawn."""
    names = imputation_files(count)
    for name, filled in zip(names, model.impute(np.array(table.values), count), strict=True):
        columns = {column.name: column.cells for column in table.everything}
        columns.update(zip(table.names, filled.mT.tolist(), strict=True))
        write_csv(folder / name, list(columns), zip(*columns.values(), strict=True))


def _cluster_summary(model: Clustering) -> dict[str, object]:
    importances = dict(zip(model.columns or (), model.feature_importances.tolist(), strict=False))
    return {
        "alternatives": model.alternatives,
        "verdict": model.verdict,
        "changes": [change._asdict() for change in model.changes],
        **({} if Overview(model).has_vectors else {"feature_importances": importances}),
    }


def write_summary(model: models.Model, table: Table, path: Path) -> None:
    summary: dict[str, object] = {
        "model": type(model).__name__,
        "n_rows": len(table.values),
        "columns": table.names,
        "skipped": table.skipped,
        **{
            name: getattr(model, name).tolist() for name in PARAMETERS if hasattr(type(model), name)
        },
        **(_cluster_summary(model) if isinstance(model, Clustering) else {}),
        **model.final_scalars(),
        "warnings": model.fitted["notes"],
    }
    with replacing(path, text=True) as file:
        json.dump(summary, file, indent=2, ensure_ascii=False)
        file.write("\n")
