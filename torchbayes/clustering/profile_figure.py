"""How far each cluster lies from the rest in the columns that matter most."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchbayes.clustering.profiles import Description
from torchbayes.plots.canvas import canvas

MOST_COLUMNS, MOST_CLUSTERS = 15, 20


def figure(found: Description) -> Any:
    """A heat map with each cluster's typical value, coloured by its distance from the others'."""
    effects = found.effects[:MOST_CLUSTERS]
    chosen = np.argsort(-np.abs(effects).max(0), kind="stable")[:MOST_COLUMNS]
    result, (axes,) = canvas(
        size=(max(7, 3.5 + 0.6 * len(effects)), 1.3 + 0.33 * max(len(chosen), 4))
    )
    image = axes.imshow(effects[:, chosen].T, cmap="RdBu_r", vmin=-3, vmax=3, aspect="auto")
    for (row, cluster), effect in np.ndenumerate(effects[:, chosen].T):
        value = found.typical[cluster][chosen[row]]
        text = f"{value:.4g}" if isinstance(value, float) else str(value)[:12]
        shade = "white" if abs(effect) > 1.8 else "black"
        axes.text(
            cluster, row, text, ha="center", va="center", size=8, color=shade, parse_math=False
        )
    axes.set_yticks(range(len(chosen)), [found.names[c][:30] for c in chosen], parse_math=False)
    axes.set(xticks=range(len(effects)), xlabel="cluster")
    result.colorbar(image, label="deviations from the rest")
    return result
