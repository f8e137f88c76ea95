"""A Dirichlet-process mixture that learns inside a network, as BatchNorm does."""

from __future__ import annotations

from typing import TypedDict, cast

import torch
from torch import Tensor

from torchbayes.backend.ops import rescoring
from torchbayes.core import checks, devices, draws, linalg, products, ranks
from torchbayes.core.aliases import Options, Saved
from torchbayes.core.records import pack
from torchbayes.core.special import TINY
from torchbayes.data import inputs
from torchbayes.data.prepared import prepare
from torchbayes.distributions import EllipticalMixture
from torchbayes.engine.stateful import Stateful, plain_arithmetic
from torchbayes.families import Components, Family, NormalLowRank, defaults
from torchbayes.families.defaults import COVARIANCES
from torchbayes.families.low_rank.densities import LowRankStudents, coloured
from torchbayes.inference.novelty.scores import Novelty
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import (
    PriorChoice,
    checked_prior,
    checked_rank,
    checked_variational_covariance,
    require_wide_room,
    resolve_covariance,
)
from torchbayes.inference.stream import steps
from torchbayes.inference.stream.steps import Schedule, Stream
from torchbayes.inference.variational import algorithms
from torchbayes.inference.variational.elbo import Settings
from torchbayes.models import SVDPMixture
from torchbayes.models.frozen import IMPOSSIBLE, FrozenMixture
from torchbayes.partitions import DirichletProcess

#: The directions of its own that a low-rank component has. A step's cost grows in proportion.
RANK = 8
#: A batch is scored for ``novelty`` once in so many rows, and at first whenever they double.
CALIBRATED_EVERY = 512
#: What the ``tally`` buffer holds, in order.
LOG_DENSITY, BIRTHS, DEATHS, PASSED_OVER = range(4)


class LayerState(TypedDict):
    """The layer's buffers. Their shapes never change. The keys are saved."""

    #: Its ``seen`` is 0, since ``progress`` holds that.
    stream: Stream
    #: The rows seen, and those seen when a batch was last scored for ``novelty``.
    progress: Tensor
    #: The predictive density, whose last component is the one that a new row might found.
    mixture: Mixture
    count: Tensor
    tally: Tensor
    seed: Tensor


class DPMixtureLayer(Stateful):
    """Clusters its input as it passes, and returns log densities and responsibilities.

    In training mode each call first updates the statistics from the detached batch, and clusters
    are born, split and merged. In evaluation mode nothing changes. It keeps no rows. A cluster
    keeps its number for as long as it lives. When all places are taken, one that has faded gives
    way to a new one, and if none has there is a warning. Under ``torch.distributed`` all ranks'
    batches are used, so all ranks must call it together.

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
        temperature: what scores are divided by to give responsibilities. Those of wide rows are all
            but 0 or 1, so try a tenth of ``features`` to train through them.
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
        temperature: float = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.features = checks.whole("features", features)
        self.max_clusters = checks.whole("max_clusters", max_clusters)
        self.alpha = checks.positive("alpha", alpha)
        self.decay = checks.positive("decay", decay, 1)
        self.window = checks.whole("window", window, 2)
        self.temperature = checks.positive("temperature", temperature)
        self.rank = checked_rank(rank)
        self.prior = checked_prior(prior)
        self._is_auto = covariance == "auto"
        covariance = checked_variational_covariance(covariance, rank)
        self.covariance = resolve_covariance(covariance, rank, features)
        with torch.device("cpu"):  # the first state is computed, which the meta device cannot do
            # Until the first batch arrives, the default prior is that of data at unit scale.
            unit = prepare(torch.tensor([[-1.0], [1.0]]).double().expand(2, features), None)
            choice = PriorChoice(self.prior, self.covariance, unit, rank or RANK)
            if choice.is_wide:
                require_wide_room(1, features, self.max_clusters, rank, None)
            empty = choice.first.empty((1, self.max_clusters))
            stream = self._with_cells(Stream.of(choice.first, empty, 0))
            all_but_empty = empty.replace(count=1e-9 * torch.eye(1, self.max_clusters).double())
            density = stream.replace(statistics=all_but_empty).density(self._settings)
            state = _state(stream, density, torch.zeros(4).double(), [0, 0])
            self._write({**state, "seed": torch.tensor(draws.resolve_seed(seed))})
        if torch.get_default_device().type != "meta":
            self.to(torch.get_default_device())

    def forward(self, x: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Log density (...) and responsibilities (..., max_clusters) of rows ``x`` (..., D).

        Both are differentiable in ``x``. The density is at least float32, whatever ``x`` is. Where
        ``mask`` (...) is False a row is padding: it teaches nothing, and both results are 0.
        """
        x, mask = self._learn(x, mask)
        scores = self._scores(x)
        density = scores.logsumexp(-1).to(torch.promote_types(x.dtype, torch.float32))
        responsibilities = self._tempered(scores).softmax(-1).to(x.dtype)
        if mask is None:
            return density, responsibilities
        return density.where(mask, 0.0), responsibilities.where(mask[..., None], 0.0)

    def quantize(self, x: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean (..., D) and the number (...) of each row's likeliest cluster.

        Gradients pass straight through the means to ``x``. In training mode it learns from ``x``,
        as a call does. Padding gets a mean of 0 and the number -1.
        """
        rows, mask = self._learn(x, mask)
        with torch.no_grad(), devices.without_autocast(x):
            indices, means = self._likeliest(rows)
            codes = torch.nn.functional.embedding(indices, means.to(x.dtype))
        if mask is None:
            return codes + (rows - rows.detach()), indices
        return codes.where(mask[..., None], 0.0) + (rows - rows.detach()), indices.where(mask, -1)

    def predict_log_proba(self, x: Tensor) -> Tensor:
        """The log responsibilities (..., max_clusters) of rows (..., D). It learns nothing."""
        self._check_width(x)
        logs = self._tempered(self._scores(x)).log_softmax(-1)
        return logs.to(torch.promote_types(x.dtype, torch.float32))

    def novelty(self, x: Tensor) -> Tensor:
        """Minus the log of the chance (...) that a new row is as unusual. It learns nothing."""
        self._check_width(x)
        found = self._kept("novelty", self._novelty)(x.reshape(1, -1, self.features), False)
        return found.reshape(x.shape[:-1]).to(torch.promote_types(x.dtype, torch.float32))

    def metrics(self) -> dict[str, Tensor]:
        """What to monitor while it trains. It does not wait for the device.

        ``perplexity`` is the number of equally used clusters that would have the weights' entropy.
        ``births`` and ``deaths`` count from the start. ``log_density`` is the mean over a recent
        batch, before the layer learned from it.
        """
        count, tally = self.counts, self.get_buffer("tally").clone()
        shares = count / count.sum().clamp(min=TINY)
        return {
            "n_clusters": self.n_clusters,
            "perplexity": torch.special.entr(shares).sum().exp(),
            "births": tally[BIRTHS],
            "deaths": tally[DEATHS],
            "log_density": tally[LOG_DENSITY],
        }

    @property
    def counts(self) -> Tensor:
        """The faded number of rows (max_clusters,) in each place."""
        self._undo_casts()
        return self.get_buffer("count").clone()

    @property
    def means(self) -> Tensor:
        """(max_clusters, D); meaningless where the count is 0."""
        return self._components().locations()[0, :-1].clone()

    @property
    def n_clusters(self) -> Tensor:
        """The number of places that hold a cluster."""
        return (self.counts > 1e-6).sum()

    def to_mixture(self) -> SVDPMixture:
        """A copy of the clusters as they stand, in their places, as a fitted ``SVDPMixture``."""
        state: LayerState = self._read()
        stream, seen = state["stream"], self._progress()[0]
        if seen == 0:
            raise checks.NotFittedError(
                "This layer has seen no rows; run it in training mode first."
            )
        mixture = SVDPMixture(
            prior=self.prior, covariance=self.covariance, rank=self.rank, alpha=self.alpha
        )
        fit = algorithms.as_fit(stream.prior, stream.statistics, self._settings)
        fit |= {"statistics": stream.reported(), "n_rows": seen, "calibration": stream.calibration}
        fit |= {"history": {}, "notes": [], "seed": int(state["seed"])}
        mixture.adopt(fit, prepare(stream.prior.mean[0].float(), None))
        return mixture

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The clusters as they stand, in their places, as a mixture of normals."""
        return self.to_mixture().to_distribution(dtype)

    def freeze(self, dtype: torch.dtype = torch.float32) -> torch.nn.Module:
        """The layer in evaluation mode, as a module of plain tensor operations in ``dtype``.

        It maps rows (N, D) to log densities (N,) and responsibilities (N, max_clusters), and has
        ``novelty``.
        """
        novelty = self._kept("novelty", self._novelty)
        mixture = novelty.score.density
        places = torch.arange(self.max_clusters + 1, device=mixture.log_weights.device)
        frozen = FrozenMixture(novelty, mixture, places == places[:-1, None], dtype)
        frozen.temperature = self.temperature
        return frozen.eval()

    def options(self) -> Options:
        """The constructor's arguments."""
        names = "features max_clusters prior covariance rank alpha decay window temperature"
        options = {name: getattr(self, name) for name in names.split()}
        options["seed"] = int(self.get_buffer("seed"))
        return options | ({"covariance": "auto"} if self._is_auto else {})

    def extra_repr(self) -> str:
        return f"{self.features}, max_clusters={self.max_clusters}"

    # Scoring.

    def _check_width(self, x: Tensor) -> None:
        if x.shape[-1] != self.features:
            raise ValueError(f"The layer takes {self.features} features, but x has {x.shape[-1]}.")

    def _learn(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """In training mode, learn from the rows. Give them with 0 for padding, and the mask."""
        self._check_width(x)
        if mask is not None:
            if mask.shape != x.shape[:-1] or mask.is_floating_point():
                raise ValueError(
                    "mask must hold True or False, or a whole 1 or 0, for each row, with shape "
                    f"{tuple(x.shape[:-1])}."
                )
            mask = mask.bool()
            x = x.where(mask[..., None], 0.0)
        if self.training:
            self._update(x.detach().reshape(-1, self.features).double(), mask)
        return x, mask

    def _components(self) -> Components:
        """Without reading the whole state, which a compiler could not."""
        self._undo_casts()
        return self._kind(
            **{name: getattr(self, f"mixture_components_{name}") for name in self._fields}
        )

    def _scores(self, x: Tensor) -> Tensor:
        """Log weight plus log density (..., max_clusters + 1); the last is for a new cluster."""
        components, log_weights = self._components(), cast(Tensor, self.mixture_log_weights)
        if torch.is_grad_enabled():  # later steps and DDP write into the buffers
            fields = {name: getattr(components, name).clone() for name in self._fields}
            components, log_weights = self._kind(**fields), log_weights.clone()
        scores = rescoring.all_scores(
            x.reshape(1, -1, self.features), components, log_weights, False
        )
        return scores[0].mT.reshape(*x.shape[:-1], self.max_clusters + 1)

    def _likeliest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's likeliest cluster (...), and the means (K, D) up to the last place in use."""
        parts, log_weights = self._components(), cast(Tensor, self.mixture_log_weights)[:, :-1]
        if not isinstance(parts, LowRankStudents):
            return self._scores(x)[..., :-1].argmax(-1), parts.locations()[0]
        width = self.max_clusters
        if linalg.can_sync(log_weights):
            width = int((log_weights[0] > IMPOSSIBLE / 2).nonzero().max()) + 1
        # Rows in float32 are ranked in float32, which is twice as fast.
        is_rough = x.dtype != torch.float64 and (
            torch.compiler.is_compiling() or products.are_exact()
        )
        dtype = torch.float32 if is_rough else torch.float64
        rows = (x.reshape(1, -1, self.features) - parts.origin).to(dtype)
        used = self._kind(
            **{name: getattr(parts, name)[:, :width].to(dtype) for name in self._fields}
        )
        squares, along = used.parts(rows @ used.whiten[:, 0].mT)
        distances = (squares - along.square().sum(-2)).relu() / used.variance[..., None]
        scores = used.profile(distances, self.features) + log_weights[:, :width, None]
        means = parts.origin + coloured(used.centre, used.whiten[:, 0])
        return scores[0].argmax(0).view(x.shape[:-1]), means[0]

    def _tempered(self, scores: Tensor) -> Tensor:
        return scores[..., :-1] if self.temperature == 1 else scores[..., :-1] / self.temperature

    def _novelty(self) -> Novelty:
        state: LayerState = self._read()
        return Novelty.of(
            state["mixture"].map(Tensor.clone), state["stream"].calibration, self.features
        )

    # Learning.

    @property
    def _settings(self) -> Settings:
        is_learned = self.prior is None
        return Settings(
            DirichletProcess(self.alpha), is_learned, self.max_clusters, decay=self.decay
        )

    @torch.compiler.disable
    def _update(self, rows: Tensor, mask: Tensor | None) -> None:
        if torch._C._current_graph_task_id() != -1:  # checkpointing is running the batch again
            return
        state: LayerState = self._read()
        with plain_arithmetic(rows.device):
            seen, calibrated_at = self._progress()
            weights = torch.ones_like(rows[:, 0]) if mask is None else mask.flatten().double()
            # Dropping the padding waits for the host. Where nothing else does, it gets no weight.
            if mask is not None and (linalg.can_sync(rows) or ranks.active() or not seen):
                rows = rows[mask.flatten()]
                weights = torch.ones_like(rows[:, 0])
            if ranks.active():
                rows = ranks.gather_rows(rows, 0)
                weights = torch.ones_like(rows[:, 0])
            if not len(rows):
                return
            tally = state["tally"].clone()
            if linalg.can_sync(rows) or not seen:
                if inputs.inspect_cells(rows)[0]:
                    raise ValueError(
                        "The layer's input holds NaN; its statistics were left as they were."
                    )
            else:  # the complaint waits for the next search
                is_sound = rows.abs().amax() <= inputs.LARGEST
                rows, weights = rows.where(is_sound, 0.0), weights * is_sound
                tally[PASSED_OVER] += ~is_sound
            stream = (
                state["stream"].replace(seen=seen) if seen else self._started(state["stream"], rows)
            )
            density, is_due = state["mixture"], seen - calibrated_at >= min(seen, CALIBRATED_EVERY)
            course = steps.Course(self._settings, Schedule(self.window), self.max_clusters, True)
            stream, density, log_density, has_searched, is_crowded = steps.advance(
                stream,
                density,
                rows[None],
                weights[None],
                course,
                calibrated_at if is_due else None,
            )
            if log_density is not None:
                tally[LOG_DENSITY] = log_density[0]
            if has_searched:
                self._complain(is_crowded, tally)
            was_alive, is_alive = (one.statistics.count[0] > 0 for one in (state["stream"], stream))
            changes = torch.stack([is_alive > was_alive, is_alive < was_alive])
            tally[BIRTHS : DEATHS + 1] += changes.sum(1)
            progress = [stream.seen, stream.seen if is_due else calibrated_at]
            self._overwrite({**_state(stream, density, tally, progress), "seed": state["seed"]})
            self._known = self._progress_stamp(), progress

    def _started(self, stream: Stream, rows: Tensor) -> Stream:
        """The empty stream, with its cells and any default prior placed at the first rows."""
        prior = stream.prior
        if self.prior is None and not prior.is_wide:
            prior = defaults.refresh_prior(
                prior, prepare(rows, None).column_statistics(prior.diagonal)
            )
        assert stream.cells is not None
        return steps.with_cells(stream.replace(prior=prior), rows[None], stream.cells.size)

    def _complain(self, is_crowded: bool, tally: Tensor) -> None:
        if not linalg.can_sync(tally) and tally[PASSED_OVER] > 0:
            tally[PASSED_OVER] = 0
            checks.warn("The layer passed over a batch with NaN or infinity; look for its cause.")
        if is_crowded and not self._has_warned:
            self._has_warned = True
            checks.warn(
                f"All {self.max_clusters} places of the layer hold live clusters, so different "
                "sources now share a number. Build it with a larger max_clusters."
            )

    # State.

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

    def _with_cells(self, stream: Stream) -> Stream:
        row = stream.prior.predictive().sample(draws.new_generator(0, 0, stream.total.device))
        return steps.with_cells(stream, row, steps.cell_count(stream.prior, self.max_clusters))

    def _write(self, state: object) -> None:
        super()._write(state)
        components = self._read()["mixture"].components
        self._kind = type(components)
        self._fields = tuple(vars(components))

    def _fit_to_save(self, state: Saved) -> Saved:
        return {**state, "stream": state["stream"].without_rows()}

    def _replace_state(self, state: Saved) -> None:
        if state["stream"].cells is None:  # it comes from a release that kept rows instead
            seen = int(state["progress"][0])
            stream = self._with_cells(state["stream"].replace(seen=seen))
            state = {**state, "stream": stream.replace(seen=0)}
        super()._replace_state(state)

    def _load(self, state: Saved) -> None:
        present: LayerState = self._read()
        prior, saved = present["stream"].prior, state["stream"].prior
        forms = {family: name for name, family in COVARIANCES.items()} | {NormalLowRank: "low_rank"}
        takes_saved_form = self._is_auto and self.rank is None and type(saved) in forms
        is_same_family = type(prior) is type(saved) and (
            self.rank is None or getattr(saved, "rank", None) == getattr(prior, "rank", None)
        )
        if (
            not (is_same_family or takes_saved_form)
            or present["count"].shape != state["count"].shape
            or saved.mean.shape[-1] != self.features
        ):
            raise RuntimeError(
                "The saved layer differs in features, max_clusters, covariance or rank; "
                "build one to match."
            )
        if takes_saved_form:
            self.covariance = forms[type(saved)]
        if _layout(present) == _layout(state) and not present["seed"].is_meta:
            self._overwrite(state)
        else:
            super()._load(state)


def _state(
    stream: Stream, density: Mixture, tally: Tensor, progress: list[int]
) -> dict[str, object]:
    return {
        "stream": stream.replace(seen=0),
        "progress": torch.tensor(progress, device="cpu").to(tally.device, non_blocking=True),
        # A finite floor survives the averaging of buffers.
        "mixture": density.replace(log_weights=density.log_weights.clamp(min=IMPOSSIBLE)),
        "count": (stream.statistics.count * stream.inflation())[0],
        "tally": tally,
    }


def _layout(state: object) -> dict[str, torch.Size]:
    tensors: dict[str, Tensor] = {}
    pack(state, tensors)
    return {name: value.shape for name, value in tensors.items()}
