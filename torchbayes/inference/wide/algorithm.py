"""The whole fit to wide rows: a search on each data set's sample, then one pass over all rows."""

from __future__ import annotations

import functools
from typing import TypedDict

import torch
from torch import Generator

from torchbayes.backend.ops import nearest
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.algorithm import Algorithm, Monitored
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.variational import algorithms, svdp
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import masses, pool, search
from torchbayes.inference.wide.masses import PointMasses
from torchbayes.inference.wide.search import WideSearch

#: The sample has room for so many rows of each component that may be asked for.
ROWS_EACH = 32


class WideState(TypedDict):
    searches: list[WideSearch]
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
    def masses(self) -> list[PointMasses]:
        return [masses.find(*rows, self.settings) for rows in zip(*self.sample.load(), strict=True)]

    @functools.cached_property
    def pools(self) -> list[pool.Pool]:
        first = self.choice.first
        assert isinstance(first, NormalLowRank)
        x, weights = self.sample.load()
        weights = weights * ~torch.stack([one.is_copy for one in self.masses])
        generator = draws.new_generator(0, 0, x.device)
        return [
            pool.pool_of(
                x[member], weights[member], first[member, None], self.settings.learn, generator
            )
            for member in range(len(x))
        ]

    def advice(self) -> list[str]:
        return self.choice.advice()

    def can_continue(self, state: object) -> bool:
        return isinstance(state, dict) and "searches" in state

    def start(self, generator: Generator) -> WideState:
        self.choice.require_room(self.settings.max_clusters)
        searches = [
            search.begin(rows, own_masses.leaving_room(self.settings), _twin(generator))
            for rows, own_masses in zip(self.pools, self.masses, strict=True)
        ]
        return {"searches": searches, "round": 0}

    def step(self, state: WideState, generator: Generator) -> tuple[WideState, Monitored]:
        searches = [
            one if one.done else search.step(one, rows, self.settings, _twin(generator))
            for one, rows in zip(state["searches"], self.pools, strict=True)
        ]
        pairs = zip(searches, self.pools, strict=True)
        n_clusters = torch.stack([one.labels.max() + 1 for one in searches])
        before = torch.stack([one.labels.max() + 1 for one in state["searches"]])
        values = {
            "bound": torch.stack([search.log_joint(*pair, self.settings) for pair in pairs]),
            "n_clusters": n_clusters + n_clusters.new_tensor([len(one.x) for one in self.masses]),
            "merges": (before - n_clusters).double(),
        }
        shaped = {name: self.data.shaped(value) for name, value in values.items()}
        return {"searches": searches, "round": state["round"] + 1}, shaped

    def done(self, state: WideState) -> bool:
        return state["round"] >= search.MOST_ROUNDS or all(one.done for one in state["searches"])

    def converged(self, state: WideState) -> torch.Tensor:
        return torch.tensor([one.done for one in state["searches"]], device=self.rows.device)

    def finish(self, state: WideState, generator: Generator) -> VariationalFit:
        searches = state["searches"]
        each = [
            own_masses.before(search.statistics_of(one, rows), one.prior)
            for one, rows, own_masses in zip(searches, self.pools, self.masses, strict=True)
        ]
        width = max(one.count.shape[1] for one in each)
        prior = concatenate([one.prior for one in searches])
        statistics = concatenate([one.widened(width) for one in each])
        if self.sample.size < self.rows.size:
            prior, statistics = self._on_all_rows(prior, statistics)

        fit = algorithms.as_fit(
            prior, statistics.scaled(self.choice.copies[:, None]), self.settings
        )
        is_capped = any(one.is_capped for one in searches)
        fit["notes"] = [algorithms.cap_note(self.settings)] if is_capped else []
        fit["converged"] = self.converged(state)
        if state["round"] >= search.MOST_ROUNDS:
            fit["notes"] += algorithms.unconverged_notes(
                fit["converged"], search.MOST_ROUNDS, self.data
            )
        return fit

    def _on_all_rows(self, prior: NormalLowRank, sampled: Sketch) -> tuple[NormalLowRank, Sketch]:
        """One pass gives every row its component, and sums the scatter within those.

        The first components are any point masses, which have no part in that scatter.
        """
        members, width = sampled.count.shape
        mixture = posterior_predictive(prior, sampled, None)
        assert isinstance(mixture.components, LowRankStudents)
        totals = [prior.empty((width,)) for _ in range(members)]
        scatter = torch.zeros_like(prior.whiten[:, 0])
        n_rows = torch.zeros_like(prior.kappa[:, 0])
        for member, batch in nearest.labelled(self.rows, mixture.components, mixture.log_weights):
            totals[member] = totals[member].plus(batch.sketch(width, prior.rank))
            if self.settings.learn:
                trusted = nearest.trust(batch.choice.distances, batch.x.shape[1])
                points = batch.x - prior.origin[member].to(batch.x.dtype)
                weights = batch.weights * (batch.choice.labels >= len(self.masses[member].x))
                within = pool.scatter_within(points, weights, trusted, batch.choice.labels)
                scatter[member] += within[0]
                n_rows[member] += within[1]
        statistics = self.rows.reduce(concatenate([total[None] for total in totals]))
        if not self.settings.learn:
            return prior, statistics
        learned = shared.with_scatter(prior, self.rows.total(scatter), self.rows.total(n_rows))
        return learned, shared.carried_over(statistics, prior, learned)


def _twin(generator: Generator) -> Generator:
    """A generator in the same state, so that each data set is fitted as it would be alone."""
    return Generator(generator.device).set_state(generator.get_state())
