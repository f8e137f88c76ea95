"""The variational Dirichlet-process mixture."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws
from torchbayes.families import Family, Statistics
from torchbayes.inference import merges, search, stream, svdp, variational
from torchbayes.inference.predictive import Mixture, posterior_draw, posterior_predictive
from torchbayes.inference.rows import Rows
from torchbayes.models import inputs, sources
from torchbayes.models.base import Monitored, State
from torchbayes.models.conjugate import ConjugateMixture, require_room
from torchbayes.models.data import Data, prepare
from torchbayes.models.stateful import plain_arithmetic

#: Calls of ``partial_fit`` that ``history`` remembers.
STREAM_HISTORY = 128


class SVDPMixture(ConjugateMixture):
    """A Dirichlet-process mixture that finds the number of clusters itself.

    One sequential variational pass (Lin, 2013) gives a start. Variational passes with split and
    merge moves, kept only if they raise the bound, then refine it.

    Args:
        prior: a conjugate prior, used as given. By default one is learned from the data.
        covariance: "full" or "diag", the family of the default prior.
        alpha: the concentration; larger values favour more clusters.
        birth_threshold: the share of a row that a new component needs in order to be born.
        refine: if False, the fit is the single pass alone.
        decay: what each row multiplies all earlier weight by; 1 - 1/M remembers about M rows.
        max_clusters: the most components; reaching it gives a warning.
        minibatch: rows scored together in the single pass. 1 is exact; try 256 on a GPU.
        seed: for a private generator; None follows ``torch.manual_seed``.
    """

    def __init__(
        self,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float = 1.0,
        birth_threshold: float = 0.5,
        refine: bool = True,
        decay: float = 1.0,
        max_clusters: int = 200,
        minibatch: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self._set_prior(prior, covariance)
        self.alpha = checks.positive("alpha", alpha)
        self.birth_threshold = checks.positive("birth_threshold", birth_threshold, 1)
        self.refine = checks.flag("refine", refine)
        self.decay = checks.positive("decay", decay, 1)
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self.minibatch = None if minibatch is None else checks.whole("minibatch", minibatch)

    @property
    def counts(self) -> Tensor:
        """The rows (*batch, K) that each component holds."""
        return self._shaped(self._fitted["statistics"].count)

    def partial_fit(self, x: Any, *, sample_weight: Any = None) -> Self:
        """Continue the stream with more rows (*batch, N, D), in constant memory.

        Clusters are numbered by size, so a number can change in any call. A call that fails
        leaves the model as it was.
        """
        state = None if self._outline is None else self._fitted
        data = prepare(x, sample_weight) if state is None else self._more(x, sample_weight)
        if data.rows.size == 0:
            return self
        self._require_order(data)
        with plain_arithmetic(data.rows.device):
            if state is None:
                state = {"seed": draws.resolved(self.seed), "stream": self._new_stream(data)}
            elif "stream" not in state:
                state["stream"] = stream.init(state["prior"], state["statistics"], state["n_rows"])
            current, events = self._streamed(state["stream"], data.rows, state["seed"])
            shown = self._shown_stream(current, data)
            monitored = self._monitored(data, None, shown["statistics"], events)
            recent = _remembered(state.get("recent"), monitored)
        calls = min(state.get("calls", 0) + 1, STREAM_HISTORY)
        for note in set(shown["notes"]) - set(state.get("notes", ())):
            checks.warn(note)
        self._adopt({**state, **shown, "history": {}, "recent": recent, "calls": calls}, data)
        return self

    def refit(self, x: Any, *, passes: int = 1, sample_weight: Any = None) -> Self:
        """Forget the rows seen, and move the present clusters to ``x`` by variational passes.

        No cluster is born or merged, so this is the cheap way to follow data that changed little.
        """
        state, data = self._fitted, self._more(x, sample_weight, whole=True)
        with plain_arithmetic(data.rows.device):
            rows, start = data.fast_rows(self._diagonal), variational.unscored(*self._described())
            end = variational.passes(start, rows, self._settings(), checks.whole("passes", passes))
            shown = self._shown(end.prior, merges.pruned(end.statistics), data)
            monitored = self._monitored(data, end.bound, shown["statistics"], {})
        history = {name: value[None] for name, value in monitored.items()}
        self._adopt(
            {**shown, "history": history, "seed": state["seed"], "columns": state["columns"]}, data
        )
        return self

    @property
    def history(self) -> dict[str, Tensor]:
        """Each monitored quantity by round, or by call for the last 128 of ``partial_fit``."""
        state = self._fitted
        if "recent" not in state:
            return state["history"]
        return {name: value[-state["calls"] :] for name, value in state["recent"].items()}

    def _more(self, x: Any, sample_weight: Any, whole: bool = False) -> Data:
        state = self._fitted
        x = x if sources.is_streamed(x) else inputs.matched(x, state["columns"])
        data = prepare(x, sample_weight, state["statistics"].count.device, whole)
        found, wanted = (*data.batch, data.rows.shape[-1]), (*state["batch"], state["n_features"])
        if found != wanted:
            raise ValueError(
                f"The model has batch shape {wanted[:-1]} and {wanted[-1]} features, but x has "
                f"{found[:-1]} and {found[-1]}. Pass rows of shape (*batch, N, D), even for "
                "one row."
            )
        return data

    def _settings(self) -> variational.Settings:
        return variational.Settings(
            self.alpha,
            self.prior is None,
            self.max_clusters,
            self.birth_threshold,
            self.decay,
            self.minibatch,
        )

    def _require_order(self, data: Data) -> None:
        if data.rows.sharded:
            raise ValueError(
                "A single pass takes rows in order and cannot be sharded. Use fit with "
                "refine=True and decay=1."
            )

    def _new_stream(self, data: Data) -> stream.Stream:
        require_room(data, 16, self._diagonal)
        prior = self._first_prior(data)
        empty = Statistics.zeros(
            (len(prior.mean), 1), data.rows.shape[-1], prior.diagonal, prior.mean
        )
        return stream.init(
            prior, empty, 0, stream.WINDOW if self.refine or self.prior is None else 0
        )

    def _streamed(
        self, current: stream.Stream, rows: Rows, seed: int
    ) -> tuple[stream.Stream, Monitored]:
        events: Monitored = {}
        for _, x, weights in rows.blocks():
            weights = x.new_ones(x.shape[:2]) if weights is None else weights
            current, made = stream.advance(
                current, x.double(), weights.double(), self._settings(), self.refine, seed
            )
            events = {name: events.get(name, 0) + value for name, value in made.items()}
        return current, events

    def _copies(self, data: Data) -> Tensor:
        """What the search divides each data set's weights by; a given prior takes them as they are."""
        if self.prior is None:
            return data.copies(self._diagonal)
        return torch.ones(data.rows.shape[0], dtype=torch.float64, device=data.rows.device)

    def _searched(self, data: Data) -> Rows:
        return data.once(
            "searched", lambda: data.fast_rows(self._diagonal).discounted(self._copies(data))
        )

    def _pool(self, data: Data) -> Rows:
        return data.once("pool", lambda: self._searched(data).sample(svdp.POOL_ROWS))

    def _start(self, data: Data, generator: Generator) -> State:
        if not self.refine or self.decay < 1:
            self._require_order(data)
            # The single pass has seen all the rows in choosing its prior, and never restarts.
            return {"stream": self._new_stream(data).replace(young=self.refine), "round": 0}
        require_room(data, 16, self._diagonal)
        rows, prior = self._searched(data), self._first_prior(data)
        start = svdp.init(rows, self._pool(data), prior, self._settings(), generator)
        return {"search": start, "round": 0}

    def _step(self, state: State, data: Data, generator: Generator) -> tuple[State, Monitored]:
        if "stream" in state:
            current, events = self._streamed(state["stream"], data.rows, generator.initial_seed())
            shown = stream.described(current, self._settings(), self.refine)
            return {"stream": current, "round": 1}, self._monitored(data, None, shown, events)
        rows = self._searched(data)
        found, events = search.step(
            state["search"], rows, self._pool(data), self._settings(), generator
        )
        clustering = found.clustering
        monitored = self._monitored(
            data, clustering.bound, merges.pruned(clustering.statistics), events
        )
        return {"search": found, "round": state["round"] + 1}, monitored

    def _done(self, state: State) -> bool:
        if "stream" in state:
            return state["round"] > 0
        return state["round"] >= svdp.ROUNDS or bool(state["search"].done.all())

    def _finish(self, state: State, data: Data, generator: Generator) -> State:
        if "stream" in state:
            return self._shown_stream(state["stream"], data)
        clustering = state["search"].clustering
        statistics = merges.pruned(clustering.statistics).scaled(self._copies(data)[:, None])
        shown = self._shown(clustering.prior, statistics, data)
        if not state["search"].done.all():
            shown["notes"].append(f"The search had not converged after {svdp.ROUNDS} rounds.")
        return shown

    def _shown_stream(self, current: stream.Stream, data: Data) -> State:
        statistics = stream.described(current, self._settings(), self.refine)
        return {
            **self._shown(current.prior, statistics, data),
            "stream": current,
            "n_rows": current.seen,
        }

    def _shown(self, prior: Family, statistics: Statistics, data: Data) -> State:
        statistics, notes = statistics.compact(), []
        if statistics.count.shape[1] >= self.max_clusters > 1:
            notes.append(
                f"The fit reached max_clusters={self.max_clusters}; raise it to allow more."
            )
        alpha = torch.full_like(statistics.count[:, 0], self.alpha)
        return {"prior": prior, "statistics": statistics, "concentration": alpha, "notes": notes}

    def _monitored(
        self, data: Data, bound: Tensor | None, statistics: Statistics, events: Monitored
    ) -> Monitored:
        values = {} if bound is None else {"bound": bound}
        values = {**values, "n_clusters": (statistics.count > 0).sum(-1), **events}
        return {name: data.shaped(value) for name, value in values.items()}

    def _density(self) -> Mixture:
        return posterior_predictive(*self._described(), self._fitted["concentration"])

    def _clusters(self) -> Mixture:
        return posterior_predictive(*self._described(), None)

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        (prior, statistics), device = self._described(), generator.device
        return posterior_draw(prior.to(device), statistics.to(device), generator)

    def _table(self, member: int) -> str:
        return self._cluster_table(member, rows=self._fitted["statistics"].count[member])


def _remembered(recent: Monitored | None, monitored: Monitored) -> Monitored:
    """The last calls' values, in tensors whose size never changes."""
    if recent is None:
        recent = {
            name: value.new_zeros(STREAM_HISTORY, *value.shape) for name, value in monitored.items()
        }
    return {name: torch.cat([recent[name][1:], value[None]]) for name, value in monitored.items()}
