"""The variational Dirichlet-process mixture."""

from __future__ import annotations

from typing import Self

from torch import Tensor

from torchbayes.core import checks, draws
from torchbayes.core.aliases import Saved, UserNumbers, UserRows
from torchbayes.data.prepared import Data
from torchbayes.engine.run import Run
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.families import Family
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.novelty.calibration import Calibration, kept_share
from torchbayes.inference.novelty.scores import Novelty
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.priors import (
    PriorChoice,
    checked_prior,
    checked_rank,
    checked_variational_covariance,
)
from torchbayes.inference.stream.algorithm import (
    WATCHED_ROWS,
    YOUNG_ROWS,
    StreamFit,
    Streaming,
    remember,
)
from torchbayes.inference.stream.steps import Stream
from torchbayes.inference.variational import algorithms, elbo, merges
from torchbayes.inference.variational.algorithms import Searching
from torchbayes.inference.wide.algorithm import WideSearching
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.partitions import process
from torchbayes.report import reporting
from torchbayes.report.reporting import Logger

#: Calls of ``partial_fit`` that ``history`` remembers.
STREAM_HISTORY = 128
#: From so many rows on, its first call searches them as ``fit`` does.
SEARCHED_ROWS = 32


class SVDPMixture(MixtureModel):
    """A streaming variational Dirichlet-process (SVDP) mixture, which finds its own K.

    Small k-means clusters are joined into a start. Variational passes with split and merge moves,
    kept only if they raise the bound, then refine it. A stream keeps small cells of
    statistics in place of its rows, and groups those.

    Args:
        prior: a conjugate prior, used as given. By default one is learned from the data.
        covariance: "full", "low_rank", "diag", "tied" or "spherical", the family of the default
            prior. "auto" is "full" for narrow rows, and "low_rank" for wide ones.
        rank: the directions of its own that a low-rank component has. None chooses.
        alpha: the concentration; larger values favour more clusters.
        discount: from 0 to below 1; above 0 it is a Pitman-Yor process, with more small clusters.
        birth_threshold: the share of a row that a new component needs, in that single pass.
        refine: if False, the fit is one sequential variational pass (Lin, 2013).
        decay: what each row multiplies all earlier weight by; 1 - 1/M remembers about M rows.
        max_clusters: the most components; reaching it gives a warning.
        minibatch: rows scored together in the single pass. 1 is exact; try 256 on a GPU.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(120, 2), torch.randn(80, 2) + 10])
        >>> tb.SVDPMixture(seed=0).fit(x).counts.round().tolist()
        [120.0, 80.0]
    """

    fitted: StreamFit
    #: The rows and weights of a young single pass under a learned prior. They are never saved.
    _first_rows: list[Tensor] | None = None

    def __init__(
        self,
        *,
        prior: Family | None = None,
        covariance: str = "auto",
        rank: int | None = None,
        alpha: float = 1.0,
        discount: float = 0.0,
        birth_threshold: float = 0.5,
        refine: bool = True,
        decay: float = 1.0,
        max_clusters: int = 200,
        minibatch: int | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.prior = checked_prior(prior)
        self.covariance = checked_variational_covariance(covariance, rank)
        self.rank = checked_rank(rank)
        self.alpha = checks.positive("alpha", alpha)
        self.discount = checks.fraction("discount", discount)
        self.birth_threshold = checks.positive("birth_threshold", birth_threshold, 1)
        self.refine = checks.flag("refine", refine)
        self.decay = checks.positive("decay", decay, 1)
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self.minibatch = None if minibatch is None else checks.whole("minibatch", minibatch)

    def partial_fit(
        self, x: UserRows, *, sample_weight: UserNumbers = None, logger: Logger | None = None
    ) -> Self:
        """Continue the stream with more rows (*batch, N, D), in constant memory.

        Clusters are numbered by size, so a number can change in any call. A call that fails
        leaves the model as it was. A ``logger`` gets the curves, by the number of rows so far.
        Of those, ``log_prob`` and the share of ``novel`` rows are taken before learning.
        """
        logger = None if logger is None else reporting.checked_logger(logger)
        fit: StreamFit = self.fitted if self.is_fitted else {}
        data = self._more(x, sample_weight) if fit else self.prepare(x, sample_weight)
        if data.rows.size == 0:
            return self
        with plain_arithmetic(data.rows.device):
            choice = self._choice_as_fitted(data) if fit else self._choice(data)
            algorithm = Streaming(choice, self._settings(data), self.refine)
            watched = algorithm.watched(self._kept("novelty", self._novelty)) if fit else {}
            first_rows = None
            if choice.learned and not self.refine:
                first_rows = self._first_rows and list(self._first_rows) if fit else []
            if fit:
                stream, values = algorithm.advanced(self._stream(), None, first_rows)
            else:
                fit = {"seed": draws.resolve_seed(self.seed)}
                stream, values = self._first_stream(algorithm, fit["seed"], first_rows)
            now = algorithm.finish({"stream": stream, "round": 1}, None)
            if not self.refine and watched:
                now["calibration"] = self._calibration_with(data, stream.seen)
            if not watched:  # there was no model before these rows
                density = posterior_predictive(now["prior"], now["statistics"], now["process"])
                watched = algorithm.watched(Novelty.of(density, None, data.n_features))
            values |= watched
            recent = remember(fit.get("recent"), values, STREAM_HISTORY)
        for note in set(now["notes"]) - set(fit.get("notes", ())):
            checks.warn(note)
        calls = min(fit.get("calls", 0) + 1, STREAM_HISTORY)
        fit.pop("converged", None)  # a stream has no such test
        whole: StreamFit = {**fit, **now, "history": {}, "recent": recent, "calls": calls}
        self.adopt(whole, data)
        self._first_rows = first_rows if stream.seen < YOUNG_ROWS else None
        if logger is not None:
            step = max(stream.seen, reporting.last_step(logger) + data.rows.size)
            reporting.log_step(logger, self.scalars(values), step)
        return self

    def refit(self, x: UserRows, *, passes: int = 1, sample_weight: UserNumbers = None) -> Self:
        """Forget the rows seen, and move the present clusters to ``x`` by variational passes.

        No cluster is born or merged, so this is the cheap way to follow data that changed little.
        """
        before = self.fitted
        data = self._more(x, sample_weight, whole=True)
        choice = self._choice_as_fitted(data)
        settings = self._settings(data)
        with plain_arithmetic(data.rows.device):
            start = elbo.unscored(*self._posterior())
            end = elbo.passes(start, choice.rows, settings, checks.whole("passes", passes))
            fit = algorithms.as_fit(end.prior, merges.prune(end.statistics), settings)
            values = algorithms.monitored_values(choice, end.elbo, fit["statistics"], {})
        history = {name: value[None] for name, value in values.items()}
        fit = {**fit, "history": history, "seed": before["seed"], "columns": before["columns"]}
        self.adopt(fit, data)
        return self

    @property
    def counts(self) -> Tensor:
        """The rows (*batch, K) that each component holds."""
        return self._shaped(self.fitted["statistics"].count)

    @property
    def history(self) -> dict[str, Tensor]:
        """Each monitored quantity by round, or by call for the last 128 of ``partial_fit``."""
        state = self.fitted
        if "recent" not in state:
            return state["history"]
        return {name: value[-state["calls"] :] for name, value in state["recent"].items()}

    def _stream(self) -> Stream:
        """The stream so far. After ``fit``, it starts from the clusters alone."""
        fit = self.fitted
        if "stream" in fit:
            return fit["stream"]
        stream = Stream.of(fit["prior"], fit["statistics"], fit["n_rows"])
        return stream.replace(calibration=fit["calibration"] or stream.calibration)

    def _first_stream(
        self, algorithm: Streaming, seed: int, first_rows: list[Tensor] | None
    ) -> tuple[Stream, Monitored]:
        """The first rows are still at hand, so a whole search finds their clusters."""
        data, stream = algorithm.data, algorithm.start(None)["stream"]
        if not self.refine or data.rows.size < SEARCHED_ROWS:
            return algorithm.advanced(stream, None, first_rows)
        if self.decay < 1 and not data.rows.missing:
            return algorithm.advanced(stream)
        whole = self.unfitted_copy()
        whole.seed, whole.decay = seed, 1.0
        run = Run(whole, data)
        while not run.done:
            run.step()
        run.publish(warning=False)
        fit = whole.fitted
        stream = stream.replace(prior=fit["prior"], calibration=fit["calibration"])
        stream, values = algorithm.advanced(stream, whole._kept_clusters())
        if self.decay == 1:  # the search's own statistics are the better ones
            stream = stream.replace(statistics=fit["statistics"])
        return stream, values

    def _calibration_with(self, data: Data, seen: int) -> Calibration:
        """For the single pass: the calibration with the scores of rows that it has yet to learn."""
        x, weights = data.rows.sample(WATCHED_ROWS).load()
        scores = self._kept("novelty", self._novelty).score.of_held_out(x, data.rows.missing)
        earlier = self.fitted["calibration"] or Calibration.empty(len(x), x)
        return earlier.updated(scores, weights, kept_share(self.fitted["n_rows"], seen, self.decay))

    def _attributes(self) -> dict[str, object]:
        return {**super()._attributes(), "_first_rows": None}

    def _write(self, state: object) -> None:
        super()._write(state)
        self._first_rows = None

    def _fit_to_save(self, state: Saved) -> Saved:
        return {**state, "stream": state["stream"].without_rows()} if "stream" in state else state

    def _more(self, x: UserRows, sample_weight: UserNumbers, whole: bool = False) -> Data:
        state = self.fitted
        if state["projection"] is not None:
            raise ValueError("This mixture belongs to a Clustering; call that one's partial_fit.")
        data = super()._more(x, sample_weight, whole)
        self._choice(data).check(state["prior"])
        return data

    def _settings(self, data: Data) -> elbo.Settings:
        return elbo.Settings(
            process(self.alpha, self.discount),
            self._choice(data).learned,
            self.max_clusters,
            self.birth_threshold,
            self.decay,
            self.minibatch,
            learns_tail=self.prior is None,
        )

    def _choice(self, data: Data) -> PriorChoice:
        covariance = self.covariance
        if covariance == "auto" and not self.refine and self.rank is None:
            covariance = "full"
        return PriorChoice(self.prior, covariance, data, self.rank)

    def _choice_as_fitted(self, data: Data) -> PriorChoice:
        """For more rows, under the family that "auto" stood for in the fit."""
        if self.covariance != "auto":
            return self._choice(data)
        is_wide = self.fitted["prior"].is_wide
        return PriorChoice(self.prior, "low_rank" if is_wide else "full", data, self.rank)

    def takes_few_steps(self) -> bool:
        return self.refine

    def algorithm(self, data: Data) -> Searching | WideSearching | Streaming:
        settings = self._settings(data)
        if not self.refine or self.decay < 1:
            return Streaming(self._choice(data), settings, self.refine)
        choice = self._choice(data)
        return (WideSearching if choice.is_wide else Searching)(choice, settings)
