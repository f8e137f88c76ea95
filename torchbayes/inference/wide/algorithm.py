"""The whole fit to wide rows: a search on each data set's sample, then one pass over all rows."""

from __future__ import annotations

import functools
from typing import TypedDict

import torch
from torch import Generator

from torchbayes.core import draws
from torchbayes.data.rows import Rows
from torchbayes.families import NormalLowRank
from torchbayes.inference.algorithm import Algorithm, Monitored
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.variational import algorithms, svdp
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import all_rows, masses, pool, search
from torchbayes.inference.wide.masses import Found
from torchbayes.inference.wide.pool import Pool
from torchbayes.inference.wide.search import WideSearch

#: The sample has room for so many rows of each component that may be asked for.
ROWS_EACH = 32


class WideState(TypedDict):
    search: WideSearch
    round: int


class WideSearching(Algorithm[WideState]):
    """Each step is a round of the search, for every data set that has not ended."""

    def __init__(self, choice: PriorChoice, settings: Settings) -> None:
        super().__init__(choice.data)
        self.choice = choice
        self.settings = settings

    @functools.cached_property
    def rows(self) -> Rows:
        return self.choice.rows.discounted(self.choice.copies)

    @functools.cached_property
    def sample(self) -> Rows:
        return self.rows.sample(max(svdp.SUBSAMPLE_ROWS, ROWS_EACH * self.settings.max_clusters))

    @functools.cached_property
    def masses(self) -> Found:
        return masses.find(*self.sample.load(), self.settings)

    @functools.cached_property
    def pool(self) -> Pool:
        first = self.choice.first
        assert isinstance(first, NormalLowRank)
        x, weights = self.sample.load()
        generator = draws.new_generator(0, 0, x.device)
        return pool.pool_of(
            x, weights * ~self.masses.is_copy, first, self.settings.learn, generator
        )

    def advice(self) -> list[str]:
        return self.choice.advice()

    def can_continue(self, state: object) -> bool:
        return isinstance(state, dict) and isinstance(state.get("search"), WideSearch)

    def start(self, generator: Generator) -> WideState:
        self.choice.require_room(self.settings.max_clusters)
        return {
            "search": search.begin(self.pool, self.settings, self.masses.room, generator),
            "round": 0,
        }

    def step(self, state: WideState, generator: Generator) -> tuple[WideState, Monitored]:
        found = search.step(state["search"], self.pool, self.settings, state["round"], generator)
        before, after = (one.statistics.count.count_nonzero(1) for one in (state["search"], found))
        values = {
            "bound": search.log_joint(found, self.settings),
            "n_clusters": after + self.settings.max_clusters - self.masses.room,
            "merges": (before - after).double(),
        }
        shaped = {name: self.data.shaped(value) for name, value in values.items()}
        return {"search": found, "round": state["round"] + 1}, shaped

    def done(self, state: WideState) -> bool:
        return state["round"] >= search.MOST_ROUNDS or bool(state["search"].done.all())

    def converged(self, state: WideState) -> torch.Tensor:
        return state["search"].done

    def finish(self, state: WideState, generator: Generator) -> VariationalFit:
        prior = state["search"].prior
        statistics = self.masses.before(state["search"].statistics, prior)
        if self.sample.size < self.rows.size:
            prior, statistics = all_rows.refit(self.rows, prior, statistics, self.settings.learn)

        fit = algorithms.as_fit(
            prior, statistics.scaled(self.choice.copies[:, None]), self.settings
        )
        is_capped = state["search"].is_capped.any()
        fit["notes"] = [algorithms.cap_note(self.settings)] if is_capped else []
        fit["converged"] = self.converged(state)
        if state["round"] >= search.MOST_ROUNDS:
            fit["notes"] += algorithms.unconverged_notes(
                fit["converged"], search.MOST_ROUNDS, self.data
            )
        return fit
