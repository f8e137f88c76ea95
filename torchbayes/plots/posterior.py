"""Figures of a sampler's draws. For a batch, each shows the first data set."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from torchbayes.plots.canvas import canvas, colour, histogram, name_axes, names, plain

MOST_CHAINS, MOST_PANELS, MOST_ROWS = 8, 6, 1000


def traces(model: Any) -> Any:
    """For the first few traced numbers, each chain's path beside the histogram of all draws."""
    state, panels = model._fitted, []
    checked = model._checked(state)
    for name, values in checked.items():
        flat = plain(values.reshape(*values.shape[:2], math.prod(state["batch"]), -1)[:, :, 0])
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


def n_clusters(model: Any) -> Any:
    """The posterior of the number of clusters of a ``GibbsDPMixture``."""
    figure, (axes,) = canvas(size=(6, 4))
    posterior = model.n_clusters_posterior()
    chances = plain(posterior.reshape(-1, posterior.shape[-1])[0])
    axes.bar(np.flatnonzero(chances), chances[chances > 0], color=colour(0))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    name_axes(axes, "number of clusters", "posterior probability")
    return figure


def co_clustering(model: Any) -> Any:
    """The co-clustering matrix of a ``GibbsDPMixture``, for up to 1,000 rows sorted by cluster."""
    figure, (axes,) = canvas(size=(6, 5))
    labels = model.labels.reshape(-1, model.labels.shape[-1])[0]
    order = labels.argsort(stable=True)[int((labels < 0).sum()) :]
    matrix = model._co_clustering(order[:: math.ceil(len(order) / MOST_ROWS)], 1)[0]
    image = axes.imshow(plain(matrix), vmin=0, vmax=1, cmap="Blues", interpolation="nearest")
    figure.colorbar(image, label="probability of sharing a cluster")
    name_axes(axes, "rows, sorted by cluster", "")
    return figure


def density_band(model: Any, x: Any, *, feature: int = 0) -> Any:
    """One feature's histogram, with a Gibbs mixture's mean density and its 95% credible band."""
    figure, (axes,) = canvas()
    x = model._rows(x)
    values = plain(x.reshape(-1, *x.shape[-2:])[0, :, feature])
    grid, drawn = histogram(axes, values[~np.isnan(values)]), model._band()
    drawn = drawn[:: math.ceil(len(drawn.log_weights) / 400)]
    means, covariances = drawn.components.moments()
    marginal = torch.distributions.Normal(
        means[..., feature, None], covariances[..., feature, feature, None].sqrt()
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
