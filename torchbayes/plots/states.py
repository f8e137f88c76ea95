"""A sequence's first features over time, on bands that show its states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchbayes.plots.canvas import canvas, colour, name_axes, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_FEATURES = 4
NAMED_STATES = 20


def figure(x: Tensor, states: Tensor, names: Sequence[str]) -> Figure:
    """Of rows (T, D) with these ``states`` (T,)."""
    from matplotlib.patches import Patch

    shown, path = min(x.shape[1], SHOWN_FEATURES), plain(states).astype(int)
    result, panels = canvas(shown, 1, (9, 1.2 + 1.2 * shown))
    bands = np.array([colour(state) for state in range(path.max() + 1)])[path][None]
    for axes, values, name in zip(panels, plain(x).T, names, strict=False):
        axes.plot(values, color="0.15", linewidth=0.7)
        extent = (-0.5, len(path) - 0.5, *axes.get_ylim())
        axes.imshow(bands, aspect="auto", extent=extent, alpha=0.45, interpolation="nearest")
        name_axes(axes, "row" if axes is panels[-1] else "", name)
        axes.tick_params(labelbottom=axes is panels[-1])
    patches = [
        Patch(color=colour(state), alpha=0.45, label=str(state))
        for state in np.unique(path)[:NAMED_STATES].tolist()
    ]
    result.legend(handles=patches, title="state", loc="outside right upper", frameon=False)
    return result
