"""``report.html``: one page that needs no other file and no network, made from plain values."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import NamedTuple


class Card(NamedTuple):
    """One cluster.

    Attributes:
        stability: NaN if it was not measured.
        reasons: sentences on what sets it apart.
        examples: its most typical rows, as text.
        columns: each column's name, value here, value in the rest, and the gap in deviations.
    """

    name: str
    colour: str
    size: int
    share: float
    stability: float
    reasons: list[str]
    examples: list[str]
    columns: list[tuple[str, str, str, float]]


class Level(NamedTuple):
    """One number of clusters. ``labels`` gives each point's place among the ``cards``."""

    verdict: str
    sentence: str
    cards: list[Card]
    labels: list[int]


class Points(NamedTuple):
    """The rows on the map, with places from 0 to 1, and the ``cells`` of some ``columns``."""

    x: list[float]
    y: list[float]
    rows: list[int]
    is_outlier: list[int]
    columns: list[str]
    cells: list[list[str]]


class Listing(NamedTuple):
    """A table whose cells are text or numbers."""

    header: list[str]
    rows: list[list[object]]


class Report(NamedTuple):
    """All that the page shows. The first of the ``levels`` is the answer."""

    title: str
    n_rows: int
    levels: list[Level]
    points: Points
    warnings: list[str]
    changes: list[str]
    comparison: str
    rules: list[str]
    rule_agreement: float | None
    n_outliers: int
    outliers: Listing
    method: list[str]
    reading: list[str]
    axes: str


#: Clusters that get a card.
MOST_CARDS = 100


def render(report: Report) -> str:
    assets = files("torchbayes.report")
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        _tag("title", report.title),
        f"<style>{(assets / 'page.css').read_text('utf-8')}</style>\n<body>",
        *(_level(report, index) for index in range(len(report.levels))),
        _level_switch(report),
        _explorer(report),
        _rules(report),
        _outliers(report),
        _tag("h2", "Compared with a known grouping") + _tag("pre", report.comparison)
        if report.comparison
        else "",
        _tag("h2", "The rows in this page") + _tag("p", _rows_held(report)),
        _tag("h2", "What was read") + _list(report.reading),
        _tag("h2", "The method") + _list(report.method),
        f'<script type="application/json" id="data">{_data(report)}</script>',
        f"<script>{(assets / 'page.js').read_text('utf-8')}</script>\n</body></html>\n",
    ]
    return "\n".join(filter(None, parts))


def without_rows(report: Report) -> Report:
    """The report with its summaries alone: no typical rows, no map and no list of outliers."""
    levels = [
        level._replace(cards=[card._replace(examples=[]) for card in level.cards], labels=[])
        for level in report.levels
    ]
    no_points = Points([], [], [], [], [], [])
    return report._replace(levels=levels, points=no_points, outliers=Listing([], []))


def _rows_held(report: Report) -> str:
    if not report.points.rows:
        return "This page holds summaries of the clusters, and no single row."
    columns = ", ".join(report.points.columns)
    return (
        f"This page holds {len(report.points.rows):,} of the {report.n_rows:,} rows for the map, "
        f"and {len(report.outliers.rows):,} of the outliers. It has each one's row number"
        + (f" and its cells in these columns: {columns}. " if columns else ". ")
        + ("An outlier also comes with its most unusual cell. " if report.outliers.rows else "")
        + "To make a page without them, run again with --no-rows."
    )


def number_text(value: float) -> str:
    """A number as people write it: 57,480 or 3.142, and with an exponent only if it is tiny."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _level(report: Report, index: int) -> str:
    level = report.levels[index]
    count = len(level.cards)
    parts = [
        _tag("h1", f"{count} cluster{'' if count == 1 else 's'} in {report.title}"),
        f'<p class="verdict {level.verdict}">{escape(level.sentence)}</p>',
        *(f'<p class="warning">{escape(warning)}</p>' for warning in report.warnings),
    ]
    if index:
        parts.append(
            _tag(
                "p",
                f"This is an alternative. To write its labels, run again with --clusters {count}.",
                "soft",
            )
        )
    elif report.changes:
        parts.append(_tag("p", f"Since the previous fit: {'; '.join(report.changes)}."))
    parts.append(
        '<div class="cards">'
        f"{''.join(_card(card, count) for card in level.cards[:MOST_CARDS])}</div>"
    )
    if count > MOST_CARDS:
        parts.append(_tag("p", f"clusters.csv has the other {count - MOST_CARDS}.", "soft"))
    return f'<section data-level="{index}"{" hidden" if index else ""}>{"".join(parts)}</section>'


def _card(card: Card, count: int) -> str:
    facts = f"{card.size:,} rows ({card.share:.0%})"
    if count > 1 and not math.isnan(card.stability):
        word = (
            "solid"
            if card.stability >= 0.85
            else "fairly stable"
            if card.stability >= 0.6
            else "unstable"
        )
        facts += f" · stability {card.stability:.2f}, {word}"
    reasons = "".join(f"<li>{_with_sides(reason)}</li>" for reason in card.reasons)
    examples = f'<div class="examples">Typical rows{_list(card.examples)}</div>'
    return (
        f'<article class="card" style="border-top-color: {card.colour}">{_tag("h3", card.name)}'
        f"{_tag('p', facts)}<ul>{reasons}</ul>"
        f"{examples if card.examples else ''}</article>"
    )


def _with_sides(reason: str) -> str:
    return re.sub(r" is (high|low):", r' is <span class="\1">\1</span>:', escape(reason))


def _level_switch(report: Report) -> str:
    if len(report.levels) == 1:
        return ""
    buttons = "".join(_tag("button", len(level.cards)) for level in report.levels)
    return f'<p id="levels">Number of clusters, the best first: {buttons}</p>'


def _explorer(report: Report) -> str:
    shown = len(report.points.rows)
    which = (
        "Each point is a row" if shown >= report.n_rows else f"The points are {shown:,} of the rows"
    )
    has_columns = any(card.columns for level in report.levels for card in level.cards)
    columns = (
        '<div class="wide"><table id="columns"><thead><tr><th>column</th><th class="number" '
        'id="picked"></th>'
        '<th class="number">the rest</th><th><span class="low">low</span> / <span class="high">'
        "high</span></th>"
        "</tr></thead><tbody></tbody></table></div>"
    )
    if not shown:
        heading = _tag("h2", "Each cluster beside the rest")
        return f'{heading}<div id="pick"></div>{columns}' if has_columns else ""
    return (
        f'{_tag("h2", "A map of the rows")}<div id="pick"></div><div class="explore"><div>'
        '<canvas id="map" width="1000" height="750" tabindex="0" role="img" '
        'aria-label="The rows, coloured by cluster. The arrow keys step through them."></canvas>'
        f'<p id="hovered" class="soft" aria-live="polite">{which}, and a ring is an outlier. '
        "Point at one, or use the arrow keys, to see it.</p>"
        f'<p class="soft">{escape(report.axes)}</p></div>'
        f"{columns if has_columns else ''}</div>"
    )


def _rules(report: Report) -> str:
    if report.rule_agreement is None or len(report.levels[0].cards) == 1:
        return ""
    lead = (
        f"These rules give {report.rule_agreement:.1%} of the rows their cluster. rules.sql has "
        "them for a database."
    )
    return _tag("h2", "Rules of thumb") + _tag("p", lead) + _list(report.rules)


def _outliers(report: Report) -> str:
    header, rows = report.outliers
    if not report.n_outliers:
        return _tag("h2", "Outliers") + _tag("p", "There are none.")
    lead = (
        f"{report.n_outliers:,} of the {report.n_rows:,} rows lie far from the others of their "
        "cluster."
    )
    if not rows:
        return _tag("h2", "Outliers") + _tag("p", f"{lead} labels.csv flags them.")
    lead += " The most extreme come first" + (
        ", and labels.csv flags them all." if len(rows) < report.n_outliers else "."
    )
    is_number = [
        all(isinstance(cell, int | float) for cell in column) for column in zip(*rows, strict=True)
    ]
    heads = "".join(
        f'<th class="{"number" if flag else "text"}">{_tag("button", name)}</th>'
        for name, flag in zip(header, is_number, strict=True)
    )
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
    table = f'<table id="outliers"><thead><tr>{heads}</tr></thead><tbody>{body}</tbody></table>'
    return f'{_tag("h2", "Outliers")}{_tag("p", lead)}<div class="wide">{table}</div>'


def _cell(value: object) -> str:
    if isinstance(value, int | float):
        return f'<td class="number" data-value="{value}">{number_text(value)}</td>'
    return _tag("td", value)


def _data(report: Report) -> str:
    """What the script needs, with no character that could end its element."""
    points = report.points._asdict()
    points["isOutlier"] = points.pop("is_outlier")
    levels = [
        {
            "labels": level.labels,
            "clusters": [
                {"name": card.name, "colour": card.colour, "columns": card.columns}
                for card in level.cards
            ],
        }
        for level in report.levels
    ]
    return json.dumps(
        {"points": points, "levels": levels}, ensure_ascii=False, separators=(",", ":")
    ).replace("<", "\\u003c")


def _tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(str(text))}</{name}>"


def _list(items: Iterable[str] | Sequence[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"
