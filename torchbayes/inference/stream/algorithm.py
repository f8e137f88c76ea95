"""A stream as ``SVDPMixture`` runs it: on any rows, with cells or by the exact single pass."""

from __future__ import annotations

from typing import TypedDict

import torch
from torch import Generator, Tensor

from torchbayes import backend
from torchbayes.core import draws
from torchbayes.data import sparse
from torchbayes.data.columns import column_statistics
from torchbayes.data.rows import Rows, spans
from torchbayes.families import Summary, defaults
from torchbayes.inference.algorithm import Algorithm, Monitored
from torchbayes.inference.novelty.scores import Novelty
from torchbayes.inference.predictive import Mixture, best_component, log_density
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.stream import steps
from torchbayes.inference.stream.cells import STRAY
from torchbayes.inference.stream.steps import Course, Schedule, Stream
from torchbayes.inference.variational import algorithms, merges, single_pass
from torchbayes.inference.variational.algorithms import VariationalFit
from torchbayes.inference.variational.elbo import Settings

#: Rows between searches while a stream is young, and later.
WINDOWS = (256, 2048)
#: A call that adds this share to the rows ends in a search.
GROWTH = 0.125
#: Under a learned prior, the single pass starts afresh until it has met so many rows,
YOUNG_ROWS = 2048
#: and it does so whenever they have doubled, or grown by so many.
RESTART_EVERY = 256
#: How often the missing cells of a call that doubles the rows are drawn on trial.
TRIAL_DRAWS = 2
#: A row counts as novel if its p-value is below this.
NOVEL_LEVEL = 0.01
#: The rows of a call that are scored before it learns, evenly spaced.
WATCHED_ROWS = 1024


class StreamState(TypedDict):
    stream: Stream
    round: int


class StreamFit(VariationalFit, total=False):
    """A ``stream`` can be continued; ``recent`` holds the values of its last ``calls``."""

    stream: Stream
    recent: Monitored
    calls: int


class Streaming(Algorithm[StreamState]):
    """One pass over the rows in their order, with cells and searches if they ``refine``."""

    def __init__(self, choice: PriorChoice, settings: Settings, refine: bool) -> None:
        super().__init__(choice.data)
        self.choice = choice
        self.settings = settings
        self.refine = refine
        if choice.is_wide and not refine:
            raise ValueError(
                "Low-rank components learn their shared covariance by grouping cells, which a "
                'single pass has not. Use refine=True, or covariance="diag".'
            )
        if self.data.rows.sharded:
            raise ValueError(
                "A single pass takes rows in order and cannot be sharded. Use fit with "
                "refine=True and decay=1."
            )

    def advice(self) -> list[str]:
        return self.choice.advice()

    def start(self, generator: Generator | None) -> StreamState:
        self.choice.require_room(algorithms.ROOM)
        prior = self.choice.first
        return {
            "stream": Stream.of(prior, prior.empty((self.data.rows.shape[0], 1)), 0),
            "round": 0,
        }

    def step(self, state: StreamState, generator: Generator) -> tuple[StreamState, Monitored]:
        stream, values = self.advanced(state["stream"])
        return {"stream": stream, "round": 1}, values

    def done(self, state: StreamState) -> bool:
        return state["round"] > 0

    def finish(self, state: StreamState, generator: Generator | None) -> StreamFit:
        stream = state["stream"]
        fit = algorithms.as_fit(stream.prior, self._reported(stream), self.settings)
        held_out = {"calibration": stream.calibration} if self.refine else {}
        return {**fit, **held_out, "stream": stream, "n_rows": stream.seen}  # type: ignore[typeddict-item]

    def advanced(
        self, stream: Stream, guide: Mixture | None = None, first_rows: list[Tensor] | None = None
    ) -> tuple[Stream, Monitored]:
        """The stream after all the rows.

        Args:
            stream: as it was.
            guide: a mixture that has been fitted to these rows, whose clusters the stream takes.
            first_rows: those of a young single pass, and their weights. They are added to.
        """
        before = (stream.statistics.count > 0).sum(1)
        events = dict.fromkeys(("births", "merges"), torch.zeros_like(stream.total))
        for _, x, weights in self.data.rows.blocks():
            x, weights = (
                x.double(),
                (x.new_ones(x.shape[:2]) if weights is None else weights).double(),
            )
            if self.refine:
                stream = self._by_cells(stream, x, weights, guide)
                continue
            stream, made = self._by_single_pass(stream, x, weights, first_rows)
            events = {name: events[name] + made[name] for name in events}
        statistics = self._reported(stream)
        if self.refine:
            change = ((statistics.count > 0).sum(1) - before).double()
            events = {"births": change.relu(), "merges": (-change).relu()}
        return stream, algorithms.monitored_values(self.choice, None, statistics, events)

    def watched(self, novelty: Novelty) -> Monitored:
        """The rows' mean log density, and the share of them that is novel."""
        x, weights = self.data.rows.sample(WATCHED_ROWS).load()
        missing, shares = (
            self.data.rows.missing,
            weights / weights.sum(1, keepdim=True).clamp(min=1e-300),
        )
        is_novel = novelty(x, missing).neg().exp() < NOVEL_LEVEL
        values = {
            "log_prob": novelty.score.density.by_row(x, missing, log_density),
            "novel": is_novel,
        }
        return {name: self.data.shaped((shares * value).sum(1)) for name, value in values.items()}

    def _reported(self, stream: Stream) -> Summary:
        if self.refine:
            return stream.reported()
        return merges.merge_and_prune(stream.prior, stream.statistics, self.settings.partition)[0]

    def _by_cells(
        self, stream: Stream, x: Tensor, weights: Tensor, guide: Mixture | None
    ) -> Stream:
        settings, before = self.settings, stream.seen
        schedule = Schedule(WINDOWS[before + x.shape[1] > 2 * YOUNG_ROWS])
        if not weights.any():
            return stream
        if self.data.rows.missing and x.isnan().any():
            density = guide or stream.density(settings)
            generator = draws.new_generator(0, stream.seen, x.device)
            # Cells keep the drawn values for good, so a young stream first learns from trial draws.
            for _ in range(TRIAL_DRAWS * (guide is None and x.shape[1] > before)):
                trial = self._by_cells(stream, density.impute(x, generator), weights, None)
                density = trial.density(settings)
            x = density.impute(x, generator)
        if stream.cells is None:
            stream = steps.with_cells(
                stream, x, steps.cell_count(stream.prior, settings.max_clusters)
            )
        if (
            settings.learn
            and stream.seen < YOUNG_ROWS
            and not stream.prior.is_wide
            and not self.data.words
        ):
            # A column that was constant or coarse at first need not stay so.
            stream = stream.replace(
                prior=defaults.refine_rounding(stream.prior, self.choice.columns)
            )
        with backend.without_compiling():
            if guide is not None:
                return _following(stream, guide, x, weights, Course(settings, schedule))
            stream = _with_spare_places(stream, settings)
            n_alive, n_strays = _census(stream)
            course = Course(settings, schedule)
            advanced = steps.advance(stream, stream.density(settings), x, weights, course, before)
            stream = advanced.stream
            # The rows that fitted no cluster may come from several sources, or add up to one.
            now_alive, now_strays = _census(stream)
            has_news = (now_alive > n_alive) | (
                now_strays // steps.FOUNDERS > n_strays // steps.FOUNDERS
            )
            has_grown = x.shape[1] >= max(GROWTH * before, steps.FOUNDERS)
            is_fresh = schedule.is_search_due(stream.seen - 1, stream.seen)
            if (has_grown or has_news.any()) and not is_fresh:
                stream = steps.search(stream, course)[0]
        return stream

    def _by_single_pass(
        self, stream: Stream, x: Tensor, weights: Tensor, first_rows: list[Tensor] | None
    ) -> tuple[Stream, Monitored]:
        """The first rows say little about the scale, so a learned prior starts afresh."""
        prior, statistics, seen, settings = (
            stream.prior,
            stream.statistics,
            stream.seen,
            self.settings,
        )
        after = stream.seen + x.shape[1]
        if first_rows is not None:
            if first_rows:
                pair = sparse.alike(first_rows[0], x, prior.mean.shape[-1])
                first_rows[:] = torch.cat(pair, 1), torch.cat([first_rows[1], weights], 1)
            else:
                first_rows[:] = x.clone(), weights.clone()
            size = min(after, YOUNG_ROWS)
            restart = (
                size - size % RESTART_EVERY
                if size > RESTART_EVERY
                else 1 << (size.bit_length() - 1)
            )
            if restart > seen:
                x, weights = first_rows
                rows = Rows.of(
                    x[:, :restart], weights[:, :restart].clamp(min=1e-15), bool(x.isnan().any())
                )
                prior = defaults.refresh_prior(prior, column_statistics(rows, not prior.diagonal))
                statistics, seen = prior.empty((len(x), 1)), 0
        statistics, made = single_pass.advance(prior, statistics, seen, x, weights, settings)
        total = statistics.count.sum(1)
        return stream.replace(prior=prior, statistics=statistics, total=total, seen=after), made


def _following(
    stream: Stream, guide: Mixture, x: Tensor, weights: Tensor, course: Course
) -> Stream:
    """The stream after rows that go to the clusters of the ``guide``."""
    assert stream.cells is not None
    n_cells = stream.cells.size
    stream = stream.replace(statistics=stream.statistics.widened(guide.log_weights.shape[1]))
    for part in spans(x.shape[1], n_cells // 2):
        labels = guide.by_row(x[:, part], False, best_component)
        stream = steps.step(stream, x[:, part], weights[:, part], labels, course, n_cells // 4)
        stream = steps.search(stream, course, regroups=False)[0]
    return stream


def _with_spare_places(stream: Stream, settings: Settings) -> Stream:
    n_used = int((stream.statistics.count > 0).sum(1).max())
    return stream.replace(
        statistics=stream.statistics.widened(min(n_used + 1, settings.max_clusters))
    )


def _census(stream: Stream) -> tuple[Tensor, Tensor]:
    """The number (S,) of clusters, and the weight of the strays."""
    assert stream.cells is not None
    strays = (stream.cells.count * (stream.cells.labels == STRAY)).sum(1)
    return (stream.statistics.count > 0).sum(1), strays


def remember(recent: Monitored | None, values: Monitored, most: int) -> Monitored:
    """The last calls' values, in tensors whose size never changes."""
    earlier = {name: value.new_zeros(most, *value.shape) for name, value in values.items()}
    earlier |= recent or {}
    return {name: torch.cat([earlier[name][1:], value[None]]) for name, value in values.items()}
