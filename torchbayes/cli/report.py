"""``report.html``: one page that needs no other file and no network."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbayes.cli import job
from torchbayes.clustering import profile_figure
from torchbayes.clustering.model import Clustering
from torchbayes.io import kinds
from torchbayes.io.atomic import replacing
from torchbayes.io.tables import Table
from torchbayes.plots.canvas import colour

#: Rows that the page draws on, and those that it lists for a cluster and of the outliers.
SAMPLE_ROWS, TYPICAL_ROWS, OUTLIER_ROWS = 5000, 3, 15
MOST_COLUMNS, MOST_CLUSTERS, LONGEST_CELL = 12, 100, 120
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; margin: 0 auto; padding: 1em;
  max-width: 60em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd } img { max-width: 100% }
.wide, pre { overflow-x: auto } table { border-collapse: collapse; font-size: 0.9em }
th, td { padding: 0.25em 0.7em; border-bottom: 1px solid #eee; text-align: left;
  vertical-align: top; white-space: pre; overflow-wrap: normal }
.cluster { border-left: 6px solid; padding-left: 0.8em; margin: 0.8em 0 } ul { margin: 0.2em 0 }
.warning { background: #fff3cd; padding: 0.5em 0.8em }
"""


def write(path: Path, title: str, model: Clustering, table: Table, comparison: str) -> None:
    found, count = model._description(0), int(model.n_clusters)
    places = np.linspace(0, len(table.values) - 1, min(SAMPLE_ROWS, len(table.values))).astype(int)
    x = torch.tensor(np.asarray(table.values[places], np.float64), device=model.weights.device)
    known = ~x.isnan().all(-1)
    x, places, wide = x[known], places[known.cpu().numpy()], model._is_projected()
    others = ", ".join(map(str, model.alternatives))
    idle = f"These columns separate nothing: {', '.join(found.idle[:50])}."
    parts = [
        _tag("h1", f"{count} cluster{'s' * (count != 1)} in {title}"),
        _tag(
            "p",
            f"{model._headline()}. "
            f"{float(model._fitted['outliers']):.1%} of the rows are outliers.",
        ),
        *(f'<p class="warning">{escape(note)}</p>' for note in model._fitted["notes"]),
        _tag("h2", "The clusters"),
        _picture(model._figure(x), "The rows, coloured by cluster"),
        *(_cluster(found, k, wide) for k in range(min(count, MOST_CLUSTERS))),
        _tag("p", idle) * bool(found.idle and not wide),
        _tag("pre", comparison) * bool(comparison),
    ]
    if count > 1 and not wide:
        parts += [
            _tag("h2", "Their profiles"),
            _picture(profile_figure.figure(found), "Typical values"),
        ]
    parts += [
        _tag("h2", "Other numbers of clusters"),
        _tag(
            "p",
            f"Worth a look, best first: {others}. Choose one with --clusters."
            if others
            else "The data suggest no other.",
        ),
        _picture(model.plot_tree(), "The tree and its cut"),
        *_rows(model, table, x, places),
        _tag("h2", "What was read"),
        _list(job.account(table)),
    ]
    with replacing(path, text=True) as file:
        file.write(
            '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            '<link rel="icon" href="data:,">\n'
            f"{_tag('title', title)}<style>{STYLE}</style>\n<body>\n"
        )
        file.write("\n".join(filter(None, parts)) + "\n</body></html>\n")


def _cluster(found: Any, k: int, wide: bool) -> str:
    from matplotlib.colors import to_hex

    head = (
        f"Cluster {k}: {found.size[k]:,} rows ({found.share[k]:.0%}), {found.certainty[k]:.0%} sure"
    )
    reasons = "" if wide else _list(found.reasons[k])
    style = f"border-color: {to_hex(colour(k))}"
    return f'<div class="cluster" style="{style}">{_tag("b", head)}{reasons}</div>'


def _rows(model: Clustering, table: Table, x: torch.Tensor, places: np.ndarray) -> list[str]:
    """The sections on the most typical rows and on the outliers."""
    labels, outlying = model.predict(x), model.outlier_probability(x)
    # Rows with gaps have fewer cells to be unlikely in, and so would seem the most typical.
    merit = model.log_prob(x) - 1e6 * x.isnan().sum(-1)
    order = merit.argsort(descending=True)
    typical = [
        order[labels[order] == k][:TYPICAL_ROWS]
        for k in range(min(int(model.n_clusters), MOST_CLUSTERS))
    ]
    worst = outlying.argsort(descending=True, stable=True)[
        : min(OUTLIER_ROWS, int((outlying > 0.5).sum()))
    ]
    unused = [c for c in table.everything if c.name not in table.names]
    shown = (
        unused
        if model._is_projected()
        else [
            *kinds.id_columns(unused, ()),
            *(c for c in table.everything if c.name in table.names),
        ]
    )
    shown = shown[:MOST_COLUMNS]

    def listing(chosen: torch.Tensor, first: str) -> str:
        rows = [
            [
                int(labels[i]),
                places[i] + 1,
                *(str(c.cells[places[i]])[:LONGEST_CELL] for c in shown),
            ]
            for i in chosen.tolist()
        ]
        return _table([first, "row", *(column.name for column in shown)], rows)

    among = f" among {len(x):,} of the rows" * (len(table.values) > SAMPLE_ROWS)
    return [
        _tag("h2", "The most typical rows"),
        listing(torch.cat(typical), "cluster"),
        _tag("h2", "Outliers"),
        _tag(
            "p",
            f"The clearest{among}; labels.csv flags them all."
            if len(worst)
            else f"There are none{among}.",
        ),
        listing(worst, "nearest cluster") * bool(len(worst)),
    ]


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", name) for name in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return f'<div class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _picture(figure: Any, text: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png")
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{text}" src="data:image/png;base64,{encoded}">'
