"""What all figures share."""

from __future__ import annotations

import colorsys
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def canvas(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 5)
) -> tuple[Figure, Sequence[Axes]]:
    """A figure and its flat array of axes, made without pyplot's global state."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=120, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def colour(index: int) -> tuple[float, ...]:
    from matplotlib import colormaps

    if index >= 20:  # hues by the golden ratio never repeat
        return (*colorsys.hsv_to_rgb(index * 0.618034 % 1, 0.85, 0.45 + 0.2 * (index % 3)), 1.0)
    return colormaps["tab20"]((2 * index + index // 10 % 2) % 20)


def hex_colour(index: int) -> str:
    from matplotlib.colors import to_hex

    return to_hex(colour(index))


@functools.cache
def _fonts_for(text: str) -> list[str]:
    """The default font, and an installed one for whatever that lacks; empty if there is none."""
    from matplotlib import font_manager

    def lacking(path: str, codes: set[int]) -> set[int]:
        return codes - set(font_manager.get_font(path).get_charmap())

    default = font_manager.FontProperties()
    needed = lacking(font_manager.findfont(default), set(map(ord, text)))
    if not needed:
        return [default.get_name()]
    for font in font_manager.fontManager.ttflist:
        if "Last Resort" not in font.name and not lacking(font.fname, needed):
            return [default.get_name(), font.name]
    return []


def plain(value: Tensor) -> np.ndarray:
    return value.detach().cpu().double().numpy()


def name_axes(axes: Axes, x: str, y: str) -> None:
    """Labels are shown as typed: a dollar sign in a column's name is not mathtext."""
    for set_label, name, fallback in (
        (axes.set_xlabel, x, "first column"),
        (axes.set_ylabel, y, "second column"),
    ):
        fonts = None if name.isascii() else _fonts_for(name)
        set_label(
            fallback if fonts == [] else name,
            parse_math=False,
            **({"family": fonts} if fonts else {}),
        )


def names(columns: Sequence[str] | None, dim: int) -> Sequence[str]:
    return columns or [f"x{index}" for index in range(dim)]


def view(values: np.ndarray) -> tuple[float, float]:
    """Limits that show the bulk of the values, however far a few lie."""
    low, high = np.quantile(values, [0.05, 0.95])
    reach = 4 * (high - low) or np.inf
    low = max(values.min(), low - reach)
    high = min(values.max(), high + reach)
    margin = 0.08 * (high - low) or 1e-3 * abs(low) or 1.0
    return low - margin, high + margin


def histogram(axes: Axes, values: np.ndarray) -> np.ndarray:
    """Draw the values as a density, and return a grid that spans them."""
    limits = view(values)
    bins = int(np.clip(2 * np.sqrt(len(values)), 20, 120))
    weights = np.full(len(values), bins / (len(values) * (limits[1] - limits[0])))
    axes.hist(values, bins, range=limits, weights=weights, color="0.82")
    return np.linspace(*limits, 400)
