"""Figures of a ``Clustering``: the rows by cluster, and the tree with its cut."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchbayes.clustering.mixture.tree import Cut, Tree
from torchbayes.core import wording
from torchbayes.plots.canvas import canvas, colour, histogram, name_axes, names, plain, view

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEGEND_ENTRIES = 12
#: A tree shows its last merges only, down to this many branches or a few more than the clusters.
BRANCHES = 60


def rows(
    points: Tensor, labels: Tensor, outliers: Tensor, columns: Sequence[str] | None, as_is: bool
) -> Figure:
    """Points coloured by cluster. Unless they are drawn ``as_is``, they are mapped to a plane."""
    figure, (axes,) = canvas()
    z = plain(points)
    groups = plain(labels).astype(int)
    stray = plain(outliers) > 0
    numbers = np.unique(groups).tolist()  # which can have gaps
    count = len(numbers)
    titles = (
        names(columns, z.shape[1]) if as_is else ["the rows, mapped so as to part the clusters", ""]
    )
    if not as_is and z.shape[1] > 1:
        z = plane(z, groups, ~stray)
    shown = ~np.isnan(z).any(1)
    z = z[shown]
    groups = groups[shown]
    stray = stray[shown]
    if z.shape[1] == 1:
        grid = histogram(axes, z[:, 0])
        z = np.c_[z, np.zeros(len(z))]
        titles = [titles[0], "density"]
        axes.set_xlim(grid[0], grid[-1])
    elif len(z):
        axes.set(xlim=view(z[:, 0]), ylim=view(z[:, 1]))
    size = np.clip(12000 / max(len(z), 1), 4, 22)
    for place, k in enumerate(numbers):
        label = f"cluster {k}" if place < LEGEND_ENTRIES else None
        axes.scatter(
            *z[(groups == k) & ~stray].T, s=size, color=colour(k), linewidths=0, label=label
        )
    if stray.any():
        axes.scatter(
            *z[stray].T, s=1.5 * size, color="0.25", marker="x", linewidths=0.7, label="outlier"
        )
    if not as_is:
        axes.set(xticks=[], yticks=[])
    axes.set_title(wording.count_of(count, "cluster"))
    name_axes(axes, *titles)
    figure.legend(loc="outside right upper", frameon=False, markerscale=max(6 / size**0.5, 1))
    return figure


def plane(z: np.ndarray, groups: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The two principal axes, with the scatter within the clusters counted for little."""
    counted = counted if counted.any() else ~counted
    z = z - z[counted].mean(0)
    means = np.zeros((groups.max() + 1, z.shape[1]))
    np.add.at(means, groups[counted], z[counted])
    means /= np.maximum(np.bincount(groups[counted], minlength=len(means)), 1)[:, None]
    drawn = (means[groups] + 0.2 * (z - means[groups]))[counted]
    return z @ np.linalg.eigh(drawn.T @ drawn)[1][:, :-3:-1]


def tree(whole: Tree, cut: Cut) -> Figure:
    """The dendrogram over the components, coloured by cluster, with a line at the cut."""
    from scipy.cluster.hierarchy import dendrogram

    figure, (axes,) = canvas(size=(7, 4))
    linkage = whole.linkage()
    count = int((cut.weights > 0).sum())
    name_axes(axes, "components", "separation")
    if not len(linkage):
        axes.text(0.5, 0.5, "one component", ha="center", transform=axes.transAxes)
        return figure
    nodes = [int(group) for group in cut.groups.tolist() if group >= 0]
    for first, second, *_ in linkage.astype(int):
        nodes.append(nodes[first] if nodes[first] == nodes[second] else -1)
    from matplotlib.colors import to_hex

    drawn = dendrogram(
        linkage,
        max(BRANCHES, count + 10),
        "lastp",
        ax=axes,
        no_labels=True,
        link_color_func=lambda node: "0.6" if nodes[node] < 0 else to_hex(colour(nodes[node])),
    )
    shades = ["0.6" if nodes[leaf] < 0 else colour(nodes[leaf]) for leaf in drawn["leaves"]]
    axes.scatter(
        5 + 10 * np.arange(len(shades)),
        [0] * len(shades),
        c=list(map(to_hex, shades)),
        clip_on=False,
        zorder=3,
    )
    heights = [0, *linkage[:, 2], 1.1 * linkage[-1, 2] + 1e-3]
    axes.axhline(np.mean(heights[-count - 1 :][:2]), color="black", linestyle="--", linewidth=1)
    axes.set(title=f"The cut into {wording.count_of(count, 'cluster')}", ylim=(0, heights[-1]))
    return figure
