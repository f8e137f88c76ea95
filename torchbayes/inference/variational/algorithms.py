"""The two ways to fit a variational mixture: a search over all the rows, and a stream."""

from __future__ import annotations

import functools
from typing import TypedDict

import torch
from torch import Generator, Tensor

from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.variational import merges, search, stream, svdp
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.variational.search import Search
from torchbayes.inference.variational.stream import Stream
from torchbayes.partitions import PartitionPrior

#: Components that the memory must have room for.
ROOM = 16


class VariationalFit(Fit, total=False):
    """The ``prior`` (B, 1), the components' ``statistics`` (B, K), and the partition's ``process``.

    A ``stream`` can be continued; ``recent`` holds the monitored values of its last ``calls``.
    """

    prior: Family
    statistics: Summary
    process: PartitionPrior
    stream: Stream
    recent: Monitored
    calls: int


class SearchState(TypedDict):
    search: Search
    round: int


class StreamState(TypedDict):
    stream: Stream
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


class Streaming(Algorithm[StreamState]):
    """One pass over the rows in their order, with searches in a window if they ``refine``."""

    def __init__(self, choice: PriorChoice, settings: Settings, refine: bool) -> None:
        super().__init__(choice.data)
        self.choice = choice
        self.settings = settings
        self.refine = refine
        if choice.is_wide and not refine:
            raise ValueError(
                "Low-rank components learn their shared covariance by revisiting rows, which a "
                'single pass cannot do. Use refine=True, or covariance="diag".'
            )
        if self.data.rows.sharded:
            raise ValueError(
                "A single pass takes rows in order and cannot be sharded. Use fit with "
                "refine=True and decay=1."
            )

    def advice(self) -> list[str]:
        return self.choice.advice()

    def new_stream(self) -> Stream:
        self.choice.require_room(ROOM)
        prior = self.choice.first
        windowed = self.refine or self.choice.learned
        empty = prior.empty((self.data.rows.shape[0], 1))
        return stream.init(prior, empty, 0, self.data.rows.shape[-1], stream.WINDOW * windowed)

    def start(self, generator: Generator) -> StreamState:
        # The single pass has seen all the rows in choosing its prior, and never restarts.
        return {"stream": self.new_stream().replace(young=self.refine), "round": 0}

    def step(self, state: StreamState, generator: Generator) -> tuple[StreamState, Monitored]:
        current, values = self.advanced(state["stream"], generator.initial_seed())
        return {"stream": current, "round": 1}, values

    def advanced(self, current: Stream, seed: int) -> tuple[Stream, Monitored]:
        """The stream after all the rows."""
        events: Monitored = {}
        for _, x, weights in self.data.rows.blocks():
            weights = x.new_ones(x.shape[:2]) if weights is None else weights
            current, made = stream.advance(
                current, x.double(), weights.double(), self.settings, self.refine, seed
            )
            events = {name: events.get(name, 0) + value for name, value in made.items()}
        statistics = stream.clusters_to_report(current, self.settings, self.refine)
        return current, monitored_values(self.choice, None, statistics, events)

    def done(self, state: StreamState) -> bool:
        return state["round"] > 0

    def finish(self, state: StreamState, generator: Generator | None) -> VariationalFit:
        current = state["stream"]
        statistics = stream.clusters_to_report(current, self.settings, self.refine)
        fit = as_fit(current.prior, statistics, self.settings)
        return {**fit, "stream": current, "n_rows": current.seen}


def remember(recent: Monitored | None, values: Monitored, most: int) -> Monitored:
    """The last calls' values, in tensors whose size never changes."""
    if recent is None:
        recent = {name: value.new_zeros(most, *value.shape) for name, value in values.items()}
    return {name: torch.cat([recent[name][1:], value[None]]) for name, value in values.items()}
