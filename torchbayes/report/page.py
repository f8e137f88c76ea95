"""``report.html``: one page that needs no other file and no network, from ``page.html``."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape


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
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("torchbayes.report", "."),
        autoescape=True,
        trim_blocks=True,
    )
    pages.filters.update(number=number_text, with_sides=_with_sides)
    pages.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    return pages.get_template("page.html").render(
        **report._asdict(),
        has_columns=any(card.columns for level in report.levels for card in level.cards),
        for_script=_for_script(report),
        MOST_CARDS=MOST_CARDS,
    )


def without_rows(report: Report) -> Report:
    """The report with its summaries alone: no typical rows, no map and no list of outliers."""
    levels = [
        level._replace(cards=[card._replace(examples=[]) for card in level.cards], labels=[])
        for level in report.levels
    ]
    no_points = Points([], [], [], [], [], [])
    return report._replace(levels=levels, points=no_points, outliers=Listing([], []))


def number_text(value: float) -> str:
    """A number as people write it: 57,480 or 3.142, and with an exponent only if it is tiny."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _with_sides(reason: str) -> Markup:
    marked = r' is <span class="\1">\1</span>:'
    return Markup(re.sub(r" is (high|low):", marked, str(escape(reason))))


def _for_script(report: Report) -> dict[str, object]:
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
    return {"points": points, "levels": levels}
