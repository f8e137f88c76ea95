"""Figures of a sampler's draws. For a batch, each shows the first data set."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from torchbayes.core.aliases import UserRows
from torchbayes.inference.predictive import Mixture
from torchbayes.plots.canvas import canvas, colour, histogram, name_axes, names, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Traced(Protocol):
    def traced(self) -> dict[str, Tensor]: ...


class Partitioned(Protocol):
    def n_clusters_posterior(self) -> Tensor: ...
    def sorted_co_clustering(self, most: int) -> Tensor: ...


class Drawn(Protocol):
    @property
    def columns(self) -> list[str] | None: ...
    def density_draws(self) -> Mixture: ...
    def first_rows(self, x: UserRows) -> Tensor: ...


#: Chains that a figure of traces shows,
MOST_CHAINS = 8
#: and quantities.
MOST_PANELS = 6
#: Rows in a picture of the co-clustering.
MOST_ROWS = 1000


def traces(model: Traced) -> Figure:
    """For the first few traced numbers, each chain's path beside the histogram of all draws."""
    checked, panels = model.traced(), []
    for name, values in checked.items():
        flat = plain(values)
        for index in range(min(flat.shape[-1], max(MOST_PANELS // len(checked), 1))):
            panels.append(
                (name if flat.shape[-1] == 1 else f"{name}, entry {index}", flat[..., index])
            )
    panels = panels[:MOST_PANELS]
    figure, axes = canvas(len(panels), 2, (9, 1.2 + 1.7 * len(panels)))
    for (name, draws), path, spread in zip(panels, axes[::2], axes[1::2], strict=True):
        for chain, values in enumerate(draws[:MOST_CHAINS]):
            path.plot(values, color=colour(chain), linewidth=0.5, alpha=0.8)
        histogram(spread, draws.ravel())
        name_axes(path, "draw", name)
        name_axes(spread, name, "density")
    return figure


def n_clusters(model: Partitioned) -> Figure:
    """The posterior of the number of clusters of a ``GibbsDPMixture``."""
    figure, (axes,) = canvas(size=(6, 4))
    posterior = model.n_clusters_posterior()
    chances = plain(posterior.reshape(-1, posterior.shape[-1])[0])
    axes.bar(np.flatnonzero(chances), chances[chances > 0], color=colour(0))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    name_axes(axes, "number of clusters", "posterior probability")
    return figure


def co_clustering(model: Partitioned) -> Figure:
    """The co-clustering matrix of a ``GibbsDPMixture``, for up to 1,000 rows sorted by cluster."""
    figure, (axes,) = canvas(size=(6, 5))
    matrix = model.sorted_co_clustering(MOST_ROWS)
    image = axes.imshow(plain(matrix), vmin=0, vmax=1, cmap="Blues", interpolation="nearest")
    figure.colorbar(image, label="probability of sharing a cluster")
    name_axes(axes, "rows, sorted by cluster", "")
    return figure


def density_band(model: Drawn, x: UserRows, *, feature: int = 0) -> Figure:
    """One feature's histogram, with a Gibbs mixture's mean density and its 95% credible band."""
    figure, (axes,) = canvas()
    x = model.first_rows(x)
    values = plain(x[:, feature])
    grid = histogram(axes, values[~np.isnan(values)])
    drawn = model.density_draws()
    drawn = drawn[:: math.ceil(len(drawn.log_weights) / 2000)]
    means, variances = drawn.components.marginal_moments()
    marginal = torch.distributions.Normal(
        means[..., feature, None], variances[..., feature, None].sqrt().clamp(min=1e-150)
    )
    curves = plain(
        (marginal.log_prob(means.new_tensor(grid)) + drawn.log_weights[..., None]).exp().sum(1)
    )
    axes.fill_between(
        grid,
        *np.quantile(curves, [0.025, 0.975], 0),
        color=colour(0),
        alpha=0.3,
        label="95% credible band",
        zorder=2,
    )
    axes.plot(grid, curves.mean(0), color=colour(0), label="posterior mean")
    name_axes(axes, names(model.columns, x.shape[-1])[feature], "density")
    axes.legend(frameon=False)
    return figure
