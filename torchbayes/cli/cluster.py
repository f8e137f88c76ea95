"""``torchbayes cluster``."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchbayes import models
from torchbayes.cli import job, outputs, parsers, report, session
from torchbayes.clustering.model import Clustering
from torchbayes.core import checks
from torchbayes.diagnostics.agreement import adjusted_rand_index
from torchbayes.io import kinds, tables
from torchbayes.io.tables import Table
from torchbayes.io.writing import write_csv
from torchbayes.report import reporting

#: Names that a known class often goes by.
_CLASS = re.compile(
    r"(^|[\W_])(class|label|target|species|outcome|diagnosis|cluster|segment|variety)s?($|[\W_])",
    re.IGNORECASE,
)
#: Values that a printed cross-table shows.
COMPARED = 12


class Cluster(session.Command):
    def __init__(self) -> None:
        self.parser = parsers.cluster()

    def model(self, options: Any) -> Clustering:
        count = None if options.clusters is None else checks.whole("--clusters", options.clusters)
        seed = checks.whole("--seed", options.seed, 0)
        return Clustering(n_clusters=count, metric=options.metric, seed=seed)

    def table(self, model: models.Model, path: Path, options: Any) -> Table:
        def names(option: str) -> list[str]:
            return [tables.tidy_name(name) for name in parsers.listed(options[option]) or ()]

        wanted, left_out = names("columns") or None, dict.fromkeys(names("exclude"), "excluded")
        told = {name: kind for option, kind in parsers.KINDS.items() for name in names(option)}
        if options.get("data") is None and not (wanted or left_out or told):
            wanted = tables.read_table(path).names  # the penguins' measurements
        left_out |= dict.fromkeys(
            filter(None, [self._compared(options)]), "compared with the clusters"
        )
        if tables.is_array(path) and not (left_out or told):
            return tables.read_table(path, wanted)
        with tables.reading(path):
            table = kinds.mixed_table(
                tables.read_sheet(path, parsers.form(options)), wanted, left_out, told
            )
        hints = [
            f"{name} looks like a known class. If it is, add --exclude {name} or --compare {name}."
            for name in table.names
            if _CLASS.search(name) and wanted is None
        ]
        return job.with_notes(table, hints)

    def further_files(self, model: models.Model) -> list[str]:
        return ["clusters.csv", "report.html"]

    def more(self, model: Any, table: Table, options: Any, folder: Path) -> tuple[list[str], str]:
        described = model.describe().reset_index()
        write_csv(folder / "clusters.csv", list(described), described.itertuples(index=False))
        name = self._compared(options)
        comparison = "" if name is None else _comparison(model, table, name)
        title = Path(str(options.get("data") or tables.PENGUINS)).name
        report.write(folder / "report.html", title, model, table, comparison)
        said = (
            f"\n{comparison}" * bool(comparison) + f"\nThe page to read is {folder / 'report.html'}"
        )
        return ["clusters.csv", "report.html"], said

    def _compared(self, options: Any) -> str | None:
        if options.compare is not None:
            return tables.tidy_name(options.compare)
        plain = not any(options[name] for name in ("columns", "exclude", *parsers.KINDS))
        return "species" if options.get("data") is None and plain else None


def _comparison(model: Clustering, table: Table, name: str) -> str:
    """The cross-table of the clusters and a column, and their adjusted Rand index."""
    import pandas as pd

    labels = np.concatenate(
        [
            results["cluster"].where(usable, -1).cpu()
            for results, usable in outputs.results(model, table)
        ]
    )
    classes = kinds.words(next(column for column in table.everything if column.name == name))
    crossed = pd.crosstab(pd.Series(labels).where(labels >= 0), pd.Series(classes, dtype=object))
    if crossed.empty:
        return f"{name} has no value to compare with."
    shown = crossed[crossed.sum().nlargest(COMPARED).index]
    rows = [[int(cluster), *counts] for cluster, *counts in shown.itertuples()]
    listing = reporting.table(["cluster", *shown.columns], rows)
    return f"Against {name}: ARI {adjusted_rand_index(crossed.to_numpy()):.3f}\n{listing}"


def run(arguments: list[str]) -> None:
    session.run(Cluster(), arguments)
