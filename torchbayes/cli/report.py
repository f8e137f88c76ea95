"""Gathering what ``report.html`` shows, from the model and from the file that it was fitted on."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch

from torchbayes.cli import job
from torchbayes.cli.outputs import RowResults
from torchbayes.clustering.explain import text
from torchbayes.clustering.explain.description import NAMED, Description
from torchbayes.clustering.explain.overview import Level, Overview
from torchbayes.io import kinds
from torchbayes.io.columns import Column
from torchbayes.io.tables import Table
from torchbayes.io.writing import replacing
from torchbayes.plots.canvas import hex_colour, view
from torchbayes.report import page

Array = np.ndarray
#: Rows on the map, which with the next two keeps the page small at any number of rows.
MAP_ROWS = 2500
SHOWN_COLUMNS = 8
LONGEST_CELL = 60
#: The cells shown of each typical row on a card.
TYPICAL_CELLS = 4
#: Outliers that are listed, and those among which the most extreme are looked for.
LISTED_OUTLIERS = 30
RANKED_OUTLIERS = 50_000
#: Columns in which a cluster is set against the rest.
CONTRASTED_COLUMNS = 12
METHOD = [
    "Several methods proposed partitions of the rows. The one chosen agrees best with the "
    "others, and is compact and well separated.",
    "The rows were compared with draws from a single population that has the same correlations "
    "and skew.",
    "Stability is a cluster's overlap with its best match when a fifth of the rows are left out "
    "and the clusters are found again. It is 1 if the cluster always comes back whole.",
    "An outlier lies much further from its nearest rows than the others of its cluster do.",
]
#: Rows on a card, and the densest rows that they are chosen among.
TYPICAL_ROWS = 3
TYPICAL_CANDIDATES = 40


def write(
    path: Path,
    title: str,
    overview: Overview,
    table: Table,
    results: RowResults,
    comparison: str,
    *,
    with_rows: bool,
) -> None:
    """Write the page. Unless it is ``with_rows``, it holds nothing of any single row."""
    usable = np.flatnonzero(results.is_usable)
    places = usable[np.linspace(0, len(usable) - 1, min(MAP_ROWS, len(usable))).astype(int)]
    x = _rows(overview, table, places)
    levels = overview.levels()
    columns = _shown_columns(overview, table)
    rules = overview.rules()
    names = dict(zip(levels[0].description.numbers, levels[0].names, strict=True))
    report = page.Report(
        title=title,
        n_rows=len(usable),
        levels=[_level(level, x, places, columns) for level in levels],
        points=_points(overview, x, places, results, columns),
        warnings=overview.notes,
        changes=[str(change) for change in overview.model.changes],
        comparison=comparison,
        rules=[
            f"{names[leaf.cluster]}: {words} (about {leaf.takes * len(usable):,.0f} rows, of which "
            f"{leaf.right / leaf.takes:.0%} are in it)"
            for leaf, words in (rules.sentences() if rules else [])
        ],
        rule_agreement=rules.agreement if rules else None,
        n_outliers=int(results.columns["outlier"][usable].sum()),
        outliers=_outliers(overview, table, results, columns, names),
        method=[*METHOD, f"The model: {overview.headline}."],
        reading=job.account(table),
        axes=overview.axes(x, table.names),
    )
    with replacing(path, text=True) as file:
        file.write(page.render(report if with_rows else page.without_rows(report)))


def _rows(overview: Overview, table: Table, places: Array) -> torch.Tensor:
    return torch.from_numpy(np.array(table.values[places], np.float64)).to(
        overview.model.weights.device
    )


def _shown_columns(overview: Overview, table: Table) -> list[Column]:
    """Whatever names a row, unless the user left it out, and then the columns that matter most."""
    unused = [
        column
        for column in table.everything
        if column.name not in table.names and table.skipped.get(column.name) not in kinds.WITHHELD
    ]
    if overview.has_vectors and overview.rules() is None:
        return unused[:SHOWN_COLUMNS]
    by_name = {column.name: column for column in table.everything}
    order = overview.model.feature_importances.argsort(descending=True, stable=True)[
        :SHOWN_COLUMNS
    ].tolist()
    used = [
        by_name.get(table.names[i]) or Column.of_numbers(table.names[i], table.values[:, i])
        for i in order
    ]
    return [*kinds.id_columns(unused, ())[:1], *used][:SHOWN_COLUMNS]


def _value(column: Column, place: int) -> float | str:
    """A measurement as a number, and anything else as the file spells it."""
    is_measurement = len(column.unreadable) == 0 and not column.names_rows
    return float(column.values[place]) if is_measurement else column.text(place)[:LONGEST_CELL]


def _text(column: Column, place: int) -> str:
    value = _value(column, place)
    return value if isinstance(value, str) else page.number_text(value)


def _example(place: int, columns: list[Column]) -> str:
    cells = ", ".join(f"{column.name} {_text(column, place)}" for column in columns)
    return f"row {place + 1:,}" + (f": {cells}" if cells else "")


def _level(level: Level, x: torch.Tensor, places: Array, columns: list[Column]) -> page.Level:
    described = level.description
    exemplars = level.model.exemplars(x, TYPICAL_CANDIDATES).tolist()

    def examples(index: int, number: int) -> list[str]:
        rows = [row for row in exemplars[number][:TYPICAL_ROWS] if row >= 0]
        shown = columns
        if level.has_columns and index < page.MOST_CARDS:
            rows = _typical_rows(x.cpu().numpy(), exemplars[number], described, index)
            named = [described.names[i] for i in _named_columns(described, index)]
            shown = sorted(columns, key=lambda one: not (one.names_rows or one.name in named))
        return [_example(places[row], shown[:TYPICAL_CELLS]) for row in rows]

    cards = [
        page.Card(
            name=level.names[index],
            colour=hex_colour(number),
            size=int(described.size[index]),
            share=float(described.share[index]),
            stability=float(described.stability[index]),
            reasons=described.reasons[index],
            examples=examples(index, number),
            columns=described.contrasts(index, CONTRASTED_COLUMNS)
            if level.has_columns and index < page.MOST_CARDS
            else [],
        )
        for index, number in enumerate(described.numbers)
    ]
    labels = np.searchsorted(described.numbers, level.model.predict(x).cpu().numpy())
    verdict = str(level.model.verdict)
    if verdict == "clear" and (described.stability < text.UNSTABLE).any():
        verdict = "weak"  # only the colour, which must not outshine the sentence
    return page.Level(verdict, level.sentence, cards, labels.tolist())


def _points(
    overview: Overview, x: torch.Tensor, places: Array, results: RowResults, columns: list[Column]
) -> page.Points:
    labels, is_outlier = (
        torch.from_numpy(results.columns[name][places]) for name in ("cluster", "outlier")
    )
    axes = []
    for values in overview.map(x, labels, is_outlier > 0).T:
        # A far outlier stands at the edge, so that it does not squeeze the clusters.
        low, high = view(values if is_outlier.all() else values[is_outlier.numpy() == 0])
        axes.append(((values - low) / (high - low)).clip(0, 1).round(3).tolist())
    cells = [[_text(column, place) for column in columns] for place in places]
    return page.Points(
        axes[0],
        axes[1],
        (places + 1).tolist(),
        is_outlier.tolist(),
        [c.name for c in columns],
        cells,
    )


def _outliers(
    overview: Overview,
    table: Table,
    results: RowResults,
    columns: list[Column],
    names: dict[int, str],
) -> page.Listing:
    flagged = np.flatnonzero(results.is_usable & (results.columns["outlier"] > 0))
    flagged = np.sort(
        flagged[
            results.columns["outlier_p_value"][flagged].argsort(kind="stable")[:RANKED_OUTLIERS]
        ]
    )
    header = [
        "row",
        "nearest cluster",
        "times as isolated",
        "most unusual",
        *(column.name for column in columns),
    ]
    if not len(flagged):
        return page.Listing(header, [])
    x = _rows(overview, table, flagged)
    isolation = overview.isolation(x)
    by_name = {column.name: column for column in table.everything}
    rows: list[list[object]] = []
    for index in np.argsort(-isolation)[:LISTED_OUTLIERS]:
        place = int(flagged[index])
        cluster = names[results.columns["cluster"][place]]
        odd = overview.most_unusual_column(x[index])
        cause = ""
        if odd is not None:
            name = table.names[odd]
            cell = _text(by_name.get(name) or Column.of_numbers(name, table.values[:, odd]), place)
            cause = f"{name} {cell}"
        rows.append(
            [
                place + 1,
                cluster,
                round(float(isolation[index]), 1),
                cause,
                *(_value(c, place) for c in columns),
            ]
        )
    return page.Listing(header, rows)


def _named_columns(described: Description, cluster: int) -> np.ndarray:
    """The columns that most set the cluster apart, from the strongest."""
    return np.argsort(-np.abs(described.effects[cluster]), kind="stable")[:NAMED]


def _typical_rows(
    x: np.ndarray, candidates: list[int], described: Description, cluster: int
) -> list[int]:
    """The ``candidates`` among rows ``x`` that lie nearest the cluster in its named columns."""
    rows = np.array([row for row in candidates if row >= 0], int)
    gaps = np.zeros(len(rows))
    for column in _named_columns(described, cluster) if len(rows) else ():
        cells = x[rows, column]
        if described.levels[cluster][column] is None:
            spread = np.nanstd(x[:, column]) if np.isfinite(cells).any() else 0.0
            gap = np.abs(cells - described.own[cluster, column]) / (spread or 1.0)
        else:
            codes, counts = np.unique(cells, return_counts=True)
            gap = cells != codes[counts.argmax()]
        gaps += np.nan_to_num(gap, nan=1.0)  # a missing cell bears out nothing
    return [int(row) for row in rows[gaps.argsort(kind="stable")[:TYPICAL_ROWS]]]
