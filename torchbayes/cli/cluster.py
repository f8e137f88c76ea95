"""``torchbayes cluster``."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

from torchbayes.cli import job, parsers, report, session
from torchbayes.cli.outputs import RowResults
from torchbayes.cli.sources import sources_of
from torchbayes.clustering.explain import overview, sql
from torchbayes.clustering.model import Clustering
from torchbayes.core import checks
from torchbayes.data.prepared import Data
from torchbayes.diagnostics.partitions import adjusted_rand_index
from torchbayes.io import kinds, saving, tables, writing
from torchbayes.io.columns import Column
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


class Cluster(session.Command[Clustering]):
    def __init__(self) -> None:
        self.parser = parsers.cluster()

    def model(self, options: Namespace) -> Clustering:
        _splits(options)  # a slip in these is to show before the fit
        _merges(options)
        checks.choice("--dialect", options.dialect, sql.DIALECTS)
        return Clustering(
            n_clusters=_count(options.clusters),
            min_cluster_size=_size(options.min_size),
            resamples=checks.whole("--resamples", options.resamples, 0),
            metric=options.metric,
            seed=checks.whole("--seed", options.seed, 0),
        )

    def table(self, model: Clustering, path: Path, options: Namespace) -> Table:
        def names(option: str) -> list[str]:
            return [tables.tidy_name(name) for name in parsers.split_names(options[option]) or ()]

        wanted = names("columns") or None
        left_out = dict.fromkeys(names("exclude"), kinds.EXCLUDED)
        told = {name: kind for option, kind in parsers.KINDS.items() for name in names(option)}
        is_demonstration = options.get("data") is None and not (wanted or left_out or told)
        if is_demonstration:
            wanted = tables.read_table(path).names  # the penguins' measurements
        if (compared := self._compared(options)) is not None:
            left_out.setdefault(compared, "compared with the clusters")
        if options.labels is not None:
            left_out.setdefault(tables.tidy_name(options.labels), "the known classes")
        if tables.is_array(path) and not (left_out or told):
            return tables.read_table(path, wanted)
        if (
            previous := _previous(options.previous)
        ) is not None:  # the columns as they were read then
            earlier_kinds = previous.fitted["kinds"] or ["number"] * len(previous.columns or ())
            pairs = zip(previous.columns or (), earlier_kinds, strict=False)
            told = {
                **{name: "category" if isinstance(kind, list) else kind for name, kind in pairs},
                **told,
            }
            if wanted and previous.columns and set(wanted) != set(previous.columns):
                raise ValueError(
                    f"--previous was fitted on {', '.join(previous.columns)}, and needs the same "
                    "columns. Leave out --columns, or --previous."
                )
            wanted = previous.columns or wanted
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

    def sources(self, options: Namespace) -> list[Path]:
        return [] if options.previous is None else [_model_file(options.previous)]

    def guided(self, model: Clustering, data: Data, table: Table, options: Namespace) -> Data:
        previous = _previous(options.previous)
        names = [] if previous is None else overview.Overview(previous).names_so_far()
        classes = None
        if options.labels is not None:
            column = _column(table, tables.tidy_name(options.labels))
            cells = [None if cell == "-1" else cell for cell in kinds.spelled_alike(column, names)]
            names = names + sorted({cell for cell in cells if cell is not None} - set(names))
            numbers = {name: number for number, name in enumerate(names)}
            classes = np.array([-1 if cell is None else numbers[cell] for cell in cells])
        elif previous is not None:
            names = overview.Overview(previous).class_names
        return overview.guide(model, data, classes, names, previous)

    def edited(self, model: Clustering, data: Data, options: Namespace) -> Clustering:
        edited = model
        for name, parts in _splits(options):
            edited = edited.split(overview.Overview(edited).number_of(name), parts)
        for names in _merges(options):
            edited = edited.merge(*map(overview.Overview(edited).number_of, names))
        return model if edited is model else overview.recount(edited, data, model)

    def further_files(self, model: Clustering, options: Namespace) -> list[str]:
        return ["clusters.csv", "report.html", "rules.sql"]

    def more(
        self,
        model: Clustering,
        table: Table,
        options: Namespace,
        results: RowResults | None,
        folder: Path,
    ) -> str:
        assert results is not None
        view = overview.Overview(model)
        described = model.describe().rename(index=view.label).reset_index()
        write_csv(folder / "clusters.csv", list(described), described.itertuples(index=False))
        if (rules := view.rules()) is not None:
            with writing.replacing(folder / "rules.sql", text=True) as file:
                file.write(
                    sql.case_expression(rules, options.dialect, sources_of(table), view.label)
                )
                file.write("\n")
        name = self._compared(options)
        comparison = "" if name is None else _comparison(view, results, _column(table, name))
        title = Path(str(options.get("data") or tables.PENGUINS)).name
        page = folder / "report.html"
        report.write(page, title, view, table, results, comparison, with_rows=not options.no_rows)
        lines = [comparison, f"The page to read is {Path(options.out) / page.name}"]
        return "".join(f"\n{line}" for line in lines if line)

    def _compared(self, options: Namespace) -> str | None:
        if options.compare is not None:
            return tables.tidy_name(options.compare)
        is_plain = not any(
            options[name] for name in ("columns", "exclude", "labels", *parsers.KINDS)
        )
        return "species" if options.get("data") is None and is_plain else None


def _count(argument: int | str | None) -> int | tuple[int, int] | None:
    if argument is None or isinstance(argument, int):
        return None if argument is None else checks.whole("--clusters", argument)
    ends = re.fullmatch(r"([1-9]\d*)\s*-\s*(\d+)", argument.strip())
    if ends is None or int(ends[1]) > int(ends[2]):
        raise ValueError(
            f"--clusters takes a number such as 5 or a range such as 4-8, not {argument!r}."
        )
    return int(ends[1]), int(ends[2])


def _size(argument: float | str | None) -> float | None:
    if not isinstance(argument, str):
        return argument
    share = re.fullmatch(r"(\d{1,2}(?:\.\d+)?)\s*%", argument.strip())
    if share is None:
        raise ValueError(
            f"--min-size takes a number of rows such as 50 or a share such as 5%, not {argument!r}."
        )
    return float(share[1]) / 100


def _name_pattern(options: Namespace) -> str:
    """Clusters have names only if classes are known."""
    return r"\d+" if options.labels is None and options.previous is None else r"[^+/]+"


def _splits(options: Namespace) -> list[tuple[str, int | None]]:
    """Each cluster to divide, as it is printed, and any number of parts."""
    splits = []
    for item in [] if options.split is None else str(options.split).split(","):
        parts = re.fullmatch(rf"({_name_pattern(options)})(?:/(\d+))?", item.strip())
        if parts is None:
            raise ValueError(
                f"--split takes a cluster such as 2, or 2/3 for three parts, not {item!r}."
            )
        splits.append((parts[1], None if parts[2] is None else int(parts[2])))
    return splits


def _merges(options: Namespace) -> list[list[str]]:
    items = [] if options.merge is None else options.merge.split(",")
    merges = [[name.strip() for name in item.split("+")] for item in items]
    for names in merges:
        if len(names) < 2 or not all(re.fullmatch(_name_pattern(options), one) for one in names):
            raise ValueError(
                f"--merge takes clusters joined by a plus, such as 1+4, not {options.merge!r}."
            )
    return merges


def _model_file(argument: str) -> Path:
    return Path(argument) / "model.pt" if Path(argument).is_dir() else Path(argument)


def _previous(argument: str | None) -> Clustering | None:
    if argument is None:
        return None
    if not _model_file(argument).is_file():
        raise ValueError(
            f"There is no {_model_file(argument)}; give --previous the folder of an earlier run."
        )
    model = saving.load(_model_file(argument))
    if not isinstance(model, Clustering):
        raise ValueError(
            f"{argument} holds a {type(model).__name__}; --previous needs a run of cluster."
        )
    return model


def _column(table: Table, name: str) -> Column:
    return next(column for column in table.everything if column.name == name)


def _comparison(view: overview.Overview, results: RowResults, column: Column) -> str:
    """The cross-table of the clusters and a column, and their adjusted Rand index."""
    import pandas as pd

    name, classes = column.name, kinds.spelled_alike(column, ())
    labels = pd.Series(results.columns["cluster"]).where(results.is_usable)
    crossed = pd.crosstab(labels, pd.Series(classes, dtype=object))
    if crossed.empty:
        return f"{name} has no value to compare with."
    shown = crossed[crossed.sum().nlargest(COMPARED).index]
    rows = [[view.label(int(cluster)), *counts] for cluster, *counts in shown.itertuples()]
    listing = reporting.table(["cluster", *shown.columns], rows)
    return f"Against {name}: ARI {adjusted_rand_index(crossed.to_numpy()):.3f}\n{listing}"


def run(arguments: list[str]) -> None:
    session.run(Cluster(), arguments)
