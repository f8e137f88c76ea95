"""The fit of a variational mixture by a search over all the rows."""

from __future__ import annotations

import functools
from typing import TypedDict

from torch import Generator, Tensor

from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.variational import merges, search, svdp
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.variational.search import Search
from torchbayes.partitions import PartitionPrior

#: Components that the memory must have room for.
ROOM = 16


class VariationalFit(Fit, total=False):
    """The ``prior`` (B, 1), the components' ``statistics`` (B, K), and the partition's prior."""

    prior: Family
    statistics: Summary
    process: PartitionPrior


class SearchState(TypedDict):
    search: Search
    round: int


def as_fit(prior: Family, statistics: Summary, settings: Settings) -> VariationalFit:
    """The components as a model shows them, largest first."""
    statistics = statistics.compact()
    is_capped = statistics.count.shape[1] >= settings.max_clusters > 1
    notes = [cap_note(settings)] if is_capped else []
    partition = settings.partition
    process = partition.replace(alpha=partition.concentration(statistics.count))
    return {"prior": prior, "statistics": statistics, "process": process, "notes": notes}


def cap_note(settings: Settings) -> str:
    return (
        f"The fit reached max_clusters={settings.max_clusters}, so clusters may have been "
        f"joined. SVDPMixture(max_clusters={2 * settings.max_clusters}) allows more."
    )


def unconverged_notes(converged: Tensor, rounds: int, data: Data) -> list[str]:
    if converged.all():
        return []
    return [f"The search had not converged after {rounds} rounds{data.naming(~converged)}."]


def monitored_values(
    choice: PriorChoice, elbo: Tensor | None, statistics: Summary, events: Monitored
) -> Monitored:
    values = {} if elbo is None else {"bound": elbo}
    values = {**values, "n_clusters": (statistics.count > 0).sum(-1), **events}
    return {name: choice.data.shaped(value) for name, value in values.items()}


class Searching(Algorithm[SearchState]):
    """A start, then rounds of the search."""

    def __init__(self, choice: PriorChoice, settings: Settings) -> None:
        super().__init__(choice.data)
        self.choice = choice
        self.settings = settings

    @functools.cached_property
    def rows(self) -> Rows:
        return self.choice.rows.discounted(self.choice.copies)

    @functools.cached_property
    def subsample(self) -> Rows:
        return self.rows.sample(svdp.SUBSAMPLE_ROWS)

    def advice(self) -> list[str]:
        return self.choice.advice()

    def start(self, generator: Generator) -> SearchState:
        self.choice.require_room(ROOM)
        searched = svdp.init(self.rows, self.subsample, self.choice.first, self.settings, generator)
        return {"search": searched, "round": 0}

    def step(self, state: SearchState, generator: Generator) -> tuple[SearchState, Monitored]:
        searched, events = search.step(
            state["search"], self.rows, self.subsample, self.settings, generator
        )
        statistics = merges.prune(searched.posterior.statistics)
        values = monitored_values(self.choice, searched.posterior.elbo, statistics, events)
        return {"search": searched, "round": state["round"] + 1}, values

    def done(self, state: SearchState) -> bool:
        if not state["round"]:
            return False
        return state["round"] >= search.MOST_ROUNDS or bool(state["search"].done.all())

    def converged(self, state: SearchState) -> Tensor:
        return state["search"].done

    def finish(self, state: SearchState, generator: Generator) -> VariationalFit:
        posterior = state["search"].posterior
        posterior = posterior.replace(statistics=merges.prune(posterior.statistics))
        if self.settings.least_rows:
            posterior = svdp.without_strays(posterior, self.rows, self.settings)
        if self.settings.settles:
            posterior = svdp.settled(posterior, self.rows, self.settings)
        statistics = posterior.statistics.scaled(self.choice.copies[:, None])
        fit = as_fit(posterior.prior, statistics, self.settings)
        fit["converged"] = self.converged(state)
        if state["round"] >= search.MOST_ROUNDS:
            fit["notes"] += unconverged_notes(fit["converged"], search.MOST_ROUNDS, self.data)
        return fit
