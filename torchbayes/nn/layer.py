"""A Dirichlet-process mixture that learns inside a network, as BatchNorm does."""

from __future__ import annotations

from typing import TypedDict, cast

import torch
from torch import Tensor

from torchbayes.backend.ops import rescoring
from torchbayes.core import checks, draws, linalg, ranks
from torchbayes.core.aliases import Saved
from torchbayes.data import inputs
from torchbayes.data.prepared import prepare
from torchbayes.distributions import EllipticalMixture
from torchbayes.engine.stateful import Stateful, plain_arithmetic
from torchbayes.families import Family, Summary
from torchbayes.families.defaults import COVARIANCES
from torchbayes.families.low_rank.family import RANK
from torchbayes.inference.novelty.scores import Novelty, Score
from torchbayes.inference.predictive import Mixture, posterior_predictive
from torchbayes.inference.priors import (
    PriorChoice,
    checked_prior,
    checked_rank,
    checked_variational_covariance,
    require_wide_room,
    resolve_covariance,
)
from torchbayes.inference.variational import algorithms, merges, stream
from torchbayes.inference.variational.elbo import Settings
from torchbayes.models import SVDPMixture
from torchbayes.models.frozen import FrozenMixture
from torchbayes.nn import crowding
from torchbayes.partitions import DirichletProcess

#: What a batch with NaN leaves in the window, with no weight. Padding leaves 0.
PASSED_OVER = 1.0


class LayerState(TypedDict):
    """The layer's buffers. The keys are saved."""

    stream: stream.Stream
    #: The stream's counters: rows in the window, rows seen, whether it is young, and two widths.
    progress: Tensor
    #: The predictive density, whose last component is the one that a new row might found.
    mixture: Mixture
    count: Tensor
    seed: Tensor


class DPMixtureLayer(Stateful):
    """Clusters its input as it passes, and returns log densities and responsibilities.

    In training mode each call first updates the statistics from the detached batch, and clusters
    are born, split and merged. In evaluation mode nothing changes. A cluster keeps its number for
    as long as it lives. When all places are taken, one that has faded gives way to a new one, and
    if none has there is a warning. Under ``torch.distributed`` all ranks' batches are used, so all
    ranks must call it together.

    Args:
        features: D, the size of the input's last dimension.
        max_clusters: the width of the responsibilities; unused places hold 0.
        prior: a conjugate prior, used as given. By default one is learned.
        covariance: "full", "low_rank", "diag", "tied" or "spherical", the family of the default
            prior. "auto" is "full" below 48 features, and "low_rank" from there.
        rank: the directions of its own that a low-rank component has. None chooses.
        alpha: the concentration; larger values favour more clusters.
        decay: what each row multiplies all earlier weight by; 1 - 1/M remembers about M rows.
        window: rows between searches for splits and merges.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> layer = tb.nn.DPMixtureLayer(2, max_clusters=8, seed=0)
        >>> log_density, responsibilities = layer(torch.randn(64, 2))
        >>> responsibilities.shape
        torch.Size([64, 8])
    """

    #: The host's copy of the ``progress`` buffer, with a stamp of that buffer as it then was.
    _known: tuple[tuple[int, int], list[int]] | None = None
    _has_warned = False

    def __init__(
        self,
        features: int,
        *,
        max_clusters: int = 32,
        prior: Family | None = None,
        covariance: str = "auto",
        rank: int | None = None,
        alpha: float = 1.0,
        decay: float = 0.9995,
        window: int = 2048,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.features = checks.whole("features", features)
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self._settings = Settings(
            DirichletProcess(checks.positive("alpha", alpha)),
            prior is None,
            self.max_clusters,
            decay=checks.positive("decay", decay, 1),
            learns_tail=prior is None,
        )
        self.alpha = float(alpha)
        self._is_auto = covariance == "auto"
        self.rank = checked_rank(rank)
        covariance = checked_variational_covariance(covariance, rank)
        self.covariance = resolve_covariance(covariance, rank, features)
        user_prior = checked_prior(prior)
        size = checks.whole("window", window, 2)
        with torch.device("cpu"):  # the first state is computed, which the meta device cannot do
            # Until the first batch arrives, the default prior is that of data at unit scale.
            unit = prepare(torch.tensor([[-1.0], [1.0]]).double().expand(2, features), None)
            choice = PriorChoice(user_prior, self.covariance, unit, rank or RANK)
            if choice.is_wide:
                require_wide_room(1, features, self.max_clusters, rank, None)
            first = choice.first
            empty = first.empty((1, 1))
            start = stream.init(first, empty, 0, features, size)
            seed = draws.resolve_seed(seed)
            nearly_empty = empty.replace(count=empty.count + 1e-9)
            self._write(self._state(start, nearly_empty, torch.tensor(seed)))
        if torch.get_default_device().type != "meta":
            self.to(torch.get_default_device())

    def forward(self, x: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Log density (...) and responsibilities (..., max_clusters) of rows ``x`` (..., D).

        Both are differentiable in ``x``. The density is at least float32, whatever ``x`` is. Where
        ``mask`` (...) is False a row is padding: it teaches nothing, and both results are 0.
        """
        self._check_width(x)
        if mask is None:
            return self._score(x, None)
        if mask.shape != x.shape[:-1] or mask.is_floating_point():
            raise ValueError(
                "mask must hold True or False, or a whole 1 or 0, for each row, with shape "
                f"{tuple(x.shape[:-1])}."
            )
        mask = mask.bool()
        density, responsibilities = self._score(x.where(mask[..., None], 0.0), mask)
        return density.where(mask, 0.0), responsibilities.where(mask[..., None], 0.0)

    def predict_log_proba(self, x: Tensor) -> Tensor:
        """The log responsibilities (..., max_clusters) of rows (..., D). It learns nothing."""
        self._check_width(x)
        logs = self._scores(x)[..., :-1].log_softmax(-1)
        return logs.to(torch.promote_types(x.dtype, torch.float32))

    def _check_width(self, x: Tensor) -> None:
        if x.shape[-1] != self.features:
            raise ValueError(f"The layer takes {self.features} features, but x has {x.shape[-1]}.")

    def _write(self, state: object) -> None:
        super()._write(state)
        # The forward pass rebuilds the components from these, without reading the whole state.
        components = self._read()["mixture"].components
        self._kind = type(components)
        self._fields = tuple(vars(components))

    def _score(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.training:
            self._update(x.detach().reshape(-1, self.features).double(), mask)
        scores = self._scores(x)
        density = scores.logsumexp(-1).to(torch.promote_types(x.dtype, torch.float32))
        return density, scores[..., :-1].softmax(-1).to(x.dtype)

    def _scores(self, x: Tensor) -> Tensor:
        """Log weight plus log density (..., max_clusters + 1); the last is for a new cluster."""
        self._undo_casts()
        # Copies, because DDP writes into buffers before every forward pass.
        fields = {
            name: getattr(self, f"mixture_components_{name}").clone() for name in self._fields
        }
        log_weights = cast(Tensor, self.mixture_log_weights).clone()
        rows = x.reshape(1, -1, self.features)
        scores = rescoring.all_scores(rows, self._kind(**fields), log_weights, False)[0].mT
        return scores.reshape(*x.shape[:-1], self.max_clusters + 1)

    @property
    def counts(self) -> Tensor:
        """The faded number of rows (max_clusters,) in each place."""
        return self._read()["count"].clone()

    @property
    def means(self) -> Tensor:
        """(max_clusters, D); meaningless where the count is 0."""
        return self._read()["mixture"].components.locations()[0, :-1].clone()

    @property
    def n_clusters(self) -> Tensor:
        """The number of places that hold a cluster."""
        return (self.counts > 1e-6).sum()

    def to_mixture(self) -> SVDPMixture:
        """A copy of the clusters as they stand, in their places, as a fitted ``SVDPMixture``."""
        current = _unpad(self._read(), self._progress())
        settings = self._settings
        if current.seen == 0:
            raise checks.NotFittedError(
                "This layer has seen no rows; run it in training mode first."
            )
        statistics = stream.clusters_to_report(current, settings, True).widened(self.max_clusters)
        prior = None if settings.learn else current.prior[0, 0]
        mixture = SVDPMixture(
            prior=prior, covariance=self.covariance, rank=self.rank, alpha=self.alpha
        )
        fit = algorithms.as_fit(current.prior, statistics, settings)
        fit = {**fit, "statistics": statistics[:, : self.max_clusters], "n_rows": current.seen}
        fit = {
            **fit,
            "history": {},
            "notes": [],
            "calibration": None,
            "seed": int(self._read()["seed"]),
        }
        mixture.adopt(fit, prepare(current.prior.mean[0].float(), None))
        return mixture

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The clusters as they stand, in their places, as a mixture of normals."""
        return self.to_mixture().to_distribution(dtype)

    def freeze(self, dtype: torch.dtype = torch.float32) -> torch.nn.Module:
        """The layer in evaluation mode, as a module of plain tensor operations in ``dtype``.

        It maps rows (N, D) to log densities (N,) and responsibilities (N, max_clusters).
        """
        mixture = self._read()["mixture"]
        places = torch.arange(self.max_clusters + 1, device=mixture.log_weights.device)
        score = Score.of(mixture)
        novelty = Novelty(score, score.on_own_draws(self.features).curve())
        return FrozenMixture(novelty, mixture, places == places[:-1, None], dtype).eval()

    def extra_repr(self) -> str:
        return f"{self.features}, max_clusters={self.max_clusters}"

    @torch.compiler.disable
    def _update(self, rows: Tensor, mask: Tensor | None) -> None:
        if torch._C._current_graph_task_id() != -1:  # checkpointing is running the batch again
            return
        state = self._read()
        with plain_arithmetic(rows.device):
            current = _unpad(state, self._progress())
            is_row = None if mask is None else mask.reshape(-1)
            # Dropping the padding waits for the host. Where nothing else does, it gets no weight.
            waits = linalg.can_sync(rows) or ranks.active() or not stream.quiet(current, len(rows))
            if is_row is not None and waits:
                rows, is_row = rows[is_row], None
            seed = state["seed"]
            if ranks.active():
                rows = ranks.gather_rows(rows, 0)
                seed = ranks.gather(seed)[0]
            if not len(rows):
                return
            if linalg.can_sync(rows) or not stream.quiet(current, len(rows)):
                current, reported = self._advanced(current, rows, int(seed))
            else:
                padded = state["stream"]
                current = current.replace(statistics=padded.statistics, past=padded.past)
                current, reported = self._advanced_without_waiting(current, rows, is_row)
            self._overwrite(self._state(current, reported, seed))
            self._known = self._progress_stamp(), self._counters(current)

    def _advanced(
        self, current: stream.Stream, rows: Tensor, seed: int
    ) -> tuple[stream.Stream, Summary]:
        """The stream after these rows, and the clusters to report."""
        if inputs.inspect_cells(rows)[0]:
            raise ValueError("The layer's input holds NaN; its statistics were left as they were.")
        if not linalg.can_sync(rows) and _has_passed_over(current):
            checks.warn("The layer passed over a batch with NaN or infinity; look for its cause.")
        weights = rows.new_ones(1, len(rows))
        is_crowded = False
        if not current.young and crowding.is_full(current, self._settings):
            current, is_crowded = crowding.make_room(current, rows, self._settings)
        size = current.window.shape[1]
        windows_before = current.seen // size
        current, _ = stream.advance(current, rows[None], weights, self._settings, True, seed)
        # Sources that came when there was no room hide in wide clusters, so look now and then.
        is_due = (current.seen // size).bit_length() > windows_before.bit_length()
        if is_due and not self._has_warned and crowding.is_full(current, self._settings):
            is_crowded = is_crowded or crowding.needs_more_places(current, self._settings)
        if is_crowded and not self._has_warned:
            self._has_warned = True
            checks.warn(
                f"All {self.max_clusters} places of the layer hold live clusters, so different "
                "sources now share a number. Build it with a larger max_clusters."
            )
        return current, stream.clusters_to_report(current, self._settings, True)

    def _advanced_without_waiting(
        self, current: stream.Stream, rows: Tensor, is_row: Tensor | None
    ) -> tuple[stream.Stream, Summary]:
        """The same without a wait for the host. Merges and complaints wait for the next search."""
        sound = rows.abs().amax() <= inputs.LARGEST
        rows, weights = rows.where(sound, PASSED_OVER)[None], sound.double().expand(1, len(rows))
        weights = weights if is_row is None else weights * is_row
        current = current.replace(statistics=current.statistics.widened(self.max_clusters + 1))
        current = stream.advance_without_waiting(current, rows, weights, self._settings)
        return current, merges.prune(current.statistics)

    def _progress(self) -> list[int]:
        """The buffer of that name. Off the CPU it is read only if something else has written it."""
        progress = self.get_buffer("progress")
        if (
            self._known is None
            or linalg.can_sync(progress)
            or self._known[0] != self._progress_stamp()
        ):
            return progress.tolist()
        return self._known[1]

    def _progress_stamp(self) -> tuple[int, int]:
        progress = self.get_buffer("progress")
        return progress.data_ptr(), progress._version

    def _counters(self, current: stream.Stream) -> list[int]:
        widths = (statistics.count.shape[1] for statistics in (current.statistics, current.past))
        limited = (min(width, self.max_clusters) for width in widths)
        return [current.filled, current.seen, int(current.young), *limited]

    def _state(self, current: stream.Stream, reported: Summary, seed: Tensor) -> LayerState:
        """The state in tensors whose shapes never change, with no plain value that does."""

        def padded(statistics: Summary) -> Summary:
            return statistics.widened(self.max_clusters)[:, : self.max_clusters]

        mixture = posterior_predictive(current.prior, padded(reported), self._settings.partition)
        progress = torch.tensor(self._counters(current), device="cpu")
        return {
            "stream": current.replace(
                statistics=padded(current.statistics),
                past=padded(current.past),
                filled=0,
                seen=0,
                young=True,
            ),
            "progress": progress.to(seed.device, non_blocking=True),
            # A finite floor survives the averaging of buffers.
            "mixture": mixture.replace(log_weights=mixture.log_weights.clamp(min=-1e30)),
            "count": padded(reported).count[0],
            "seed": seed,
        }

    def _load(self, state: Saved) -> None:
        present = self._read()
        other = state["mixture"].components
        saved_prior = state["stream"].prior
        forms = {family: name for name, family in COVARIANCES.items()}
        takes_saved_form = self._is_auto and type(saved_prior) in forms  # "auto" leaves it open
        is_same_family = self._kind is type(other) and getattr(
            saved_prior, "rank", None
        ) == getattr(present["stream"].prior, "rank", None)
        if (
            not (is_same_family or takes_saved_form)
            or present["count"].shape != state["count"].shape
            or state["stream"].window.shape[-1] != self.features
        ):
            raise RuntimeError(
                "The saved layer differs in features, max_clusters, covariance or rank; "
                "build one to match."
            )
        if takes_saved_form:
            self.covariance, self.rank = forms[type(saved_prior)], None
        same = type(present["stream"].prior) is type(state["stream"].prior)
        if (
            same
            and present["stream"].window.shape == state["stream"].window.shape
            and not present["seed"].is_meta
        ):
            self._overwrite(state)
        else:
            super()._load(state)


def _has_passed_over(current: stream.Stream) -> bool:
    is_marked = (current.weights == 0) & (current.window[..., 0] == PASSED_OVER)
    return bool(is_marked[:, : current.filled].any())


def _unpad(state: LayerState, progress: list[int]) -> stream.Stream:
    """The stream as its algorithm holds it."""
    filled, seen, young, width, past = progress
    padded = state["stream"]
    return padded.replace(
        statistics=padded.statistics[:, :width],
        past=padded.past[:, :past],
        filled=filled,
        seen=seen,
        young=bool(young),
    )
