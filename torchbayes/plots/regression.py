"""Responses with the fitted line and its predictive interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from torchbayes.plots.canvas import canvas, colour, name_axes, names, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(
    x: Tensor, y: Tensor, low: Tensor, high: Tensor, columns: Sequence[str] | None
) -> Figure:
    """Against the predictor if there is one, and against the fitted value otherwise."""
    result, (axes,) = canvas()
    line = (low + high) / 2
    single = x.shape[-1] == 1
    across, order = (x[:, 0] if single else line).sort()
    ends = plain(low[order]), plain(high[order])
    axes.fill_between(
        plain(across), *ends, color=colour(0), alpha=0.2, label="95% predictive interval"
    )
    axes.scatter(plain(across), plain(y[order]), s=10, color="0.35", alpha=0.6)
    axes.plot(plain(across), plain(line[order]), color=colour(0), label="fit")
    name_axes(axes, names(columns, 1)[0] if single else "fitted value", "response")
    axes.legend(frameon=False)
    return result
