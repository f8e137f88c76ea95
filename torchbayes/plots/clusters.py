"""Rows with the fitted components over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchbayes.core import wording
from torchbayes.plots.canvas import canvas, colour, histogram, name_axes, names, plain, view

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEGEND_ENTRIES = 12
#: The most clusters that get a number in the picture.
NUMBERED = 60


def figure(
    x: Tensor,
    labels: Tensor | None,
    means: Tensor,
    shapes: Tensor | None,
    log_density: Callable[[Tensor], Tensor],
    columns: Sequence[str] | None,
) -> Figure:
    """A histogram with the density for one feature; else points and two-sigma ellipses.

    Many clusters get their numbers on them in place of a legend, and no projected ellipses, which
    would all overlap. More than two features are projected on their first two standardised
    principal components.
    """
    result, (axes,) = canvas()
    rows = plain(x)
    dim = x.shape[-1]
    count = len(means)
    groups = np.zeros(len(rows), int) if labels is None else plain(labels).astype(int)
    axes.set_title("Fitted distribution" if labels is None else wording.count_of(count, "cluster"))
    # A missing cell is drawn at its cluster's mean.
    missing = np.isnan(rows)
    rows = np.where(missing, plain(means)[groups], rows)
    if dim == 1:
        values = rows[~missing]
        grid = histogram(axes, values)
        axes.plot(grid, plain(log_density(x.new_tensor(grid)[:, None]).exp()), color="black")
        axes.scatter(
            values, np.zeros(len(values)), c=[colour(k) for k in groups[~missing[:, 0]]], marker="|"
        )
        axes.set_xlim(grid[0], grid[-1])
        name_axes(axes, names(columns, 1)[0], "density")
        return result
    centre, basis = (np.zeros(2), np.eye(2)) if dim == 2 else _projection(rows)
    points = (rows - centre) @ basis
    is_crowded = count > LEGEND_ENTRIES
    circle = np.linspace(0, 2 * np.pi, 100)
    for k, mean in enumerate((plain(means) - centre) @ basis):
        for chosen, marker in (
            ((groups == k) & ~missing.any(1), "o"),
            ((groups == k) & missing.any(1), "x"),
        ):
            label = f"cluster {k}" if marker == "o" else None
            axes.scatter(
                *points[chosen].T,
                s=12,
                color=colour(k),
                alpha=0.6,
                marker=marker,
                linewidths=0.6,
                label=label,
            )
        if is_crowded and k < NUMBERED:
            patch = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": colour(k)}
            axes.text(*mean, str(k), size=7, ha="center", va="center", bbox=patch, clip_on=True)
        if shapes is not None and (dim == 2 or not is_crowded):
            values, vectors = np.linalg.eigh(basis.T @ plain(shapes[k]) @ basis)
            ring = 2 * (vectors * np.sqrt(values.clip(0))) @ [np.cos(circle), np.sin(circle)]
            axes.plot(
                *(mean[:, None] + ring), color=colour(k), linewidth=0.7 if is_crowded else 1.5
            )
    axes.set(xlim=view(points[:, 0]), ylim=view(points[:, 1]))
    name_axes(
        axes,
        *(
            names(columns, 2)
            if dim == 2
            else [f"principal component {i} of {dim} features" for i in (1, 2)]
        ),
    )
    if labels is not None and not is_crowded:
        result.legend(loc="outside right upper", frameon=False)
    return result


def _projection(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bulk = rows.clip(*np.array([view(column) for column in rows.T]).T)
    centre, spread = bulk.mean(0), bulk.std(0)
    spread[spread == 0] = 1
    standard = np.vstack([(bulk - centre) / spread, np.zeros_like(centre)])
    return centre, np.linalg.svd(standard, full_matrices=False)[2][:2].T / spread[:, None]
