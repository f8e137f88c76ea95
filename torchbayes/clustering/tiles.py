"""The mixture for wide rows: many small spherical components of one size, and no search."""

from __future__ import annotations

from typing import TypedDict

import torch
from torch import Generator

from torchbayes.data.columns import column_statistics
from torchbayes.families.defaults import default_prior
from torchbayes.inference.algorithm import Algorithm, Monitored
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.variational import algorithms, elbo, merges, svdp, tiling
from torchbayes.inference.variational.elbo import Posterior, Settings

#: Tiles: this multiple of the root of the rows, with at least so many rows each, up to the most.
ROOT_TILES, TILE_ROWS, MOST_TILES = 3, 10, 512
#: Steps of k-means on the sample.
STEPS = 5
#: The shared variance counts as this many rows in each tile, which all but ties them.
TIED_ROWS = 100


class TileState(TypedDict):
    posterior: Posterior
    round: int


class Tiling(Algorithm[TileState]):
    """k-means on a sample, then one variational pass over all the rows."""

    length = 1

    def __init__(self, choice: PriorChoice, settings: Settings, least: int) -> None:
        super().__init__(choice.data)
        self.choice, self.settings, self.least = choice, settings, least

    def start(self, generator: Generator) -> TileState:
        pool = self.data.rows.sample(svdp.POOL_ROWS)
        columns = column_statistics(pool.sample(256), False)
        prior = default_prior(columns, "spherical")
        width = min(int(ROOT_TILES * self.data.rows.size**0.5), pool.size // TILE_ROWS, MOST_TILES)
        width = min(max(width, 2 * self.least), pool.size)
        x, weights = pool.load()
        order = torch.randperm(x.shape[1], generator=generator, device=x.device)
        statistics = tiling.tiles(prior, pool.holding(x[:, order], weights[:, order]), width, STEPS)
        count, dim = statistics.count, x.shape[-1]
        spare = (count.sum(1, True) - (count > 0).sum(1, True)).clamp(min=1)
        variance = vars(statistics)["scatter"].sum((1, 2))[:, None] / (spare * dim)
        variance = variance + 1e-3 * columns.variance.mean(-1, keepdim=True)
        shape = torch.full_like(variance, TIED_ROWS * dim / 2)
        prior = prior.replace(shape=shape, rate=shape * variance, kappa=torch.ones_like(shape))
        return {"posterior": elbo.unscored(prior, statistics), "round": 0}

    def step(self, state: TileState, generator: Generator) -> tuple[TileState, Monitored]:
        found = elbo.passes(
            state["posterior"], self.data.rows, self.settings.replace(learn=False), 1
        )
        found = found.replace(statistics=merges.pruned(found.statistics))
        values = algorithms.monitored(self.choice, found.elbo, found.statistics, {})
        return {"posterior": found, "round": 1}, values

    def done(self, state: TileState) -> bool:
        return state["round"] > 0

    def finish(self, state: TileState, generator: Generator) -> algorithms.VariationalFit:
        found = state["posterior"]
        return algorithms.reported(found.prior, found.statistics, self.settings)
