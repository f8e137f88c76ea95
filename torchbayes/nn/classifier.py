"""A classifier head that learns from a stream in one pass, with no gradient steps."""

from __future__ import annotations

import functools
from typing import Self, TypedDict

import torch
from torch import Tensor, nn

from torchbayes.core import checks, ranks
from torchbayes.core.aliases import Saved, UserNumbers, UserRows
from torchbayes.data import inputs
from torchbayes.engine.stateful import Stateful, plain_arithmetic
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.family import RANK
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference import classes as by_class
from torchbayes.inference import priors
from torchbayes.inference.classes import ClassStatistics
from torchbayes.inference.predictive import Mixture
from torchbayes.models.frozen import FrozenScores

#: Rows are scored before they are learned, and their losses set the temperature. The densities for
#: that are built anew whenever the rows have grown by this share, without one in so many of that
#: batch, so that classes which come one after another are tested too.
GROWTH = 0.1
HELD_OUT_STRIDE = 3
MOST_HELD_OUT = 2048
#: A loss counts by this power of the share of today's rows that its densities had. Those behind the
#: temperature have then had most of the rows, so it is not much too cautious.
LOSS_FADING = 6
#: Rows whose losses at every temperature are held at a time.
JUDGED_ROWS = 128
#: The share of the density over all rows that novelty is measured against (Ren and others, 2021).
BACKGROUND_SHARE = 0.5
#: In a prior for new classes, the shared covariance is worth so many rows a feature: all of it.
CARRIED_POOLING = 100.0


class HeadState(TypedDict):
    """The head's buffers. The keys are saved."""

    statistics: ClassStatistics
    #: The held-out rows' log loss at each temperature.
    losses: Tensor
    #: The rows seen in all, and those seen when rows were last held out.
    progress: Tensor


class GaussianClassifier(Stateful):
    """A head for frozen or slowly changing features: a low-rank Student-t density for each class.

    It keeps statistics and no rows. Classes may arrive in any order, and none is forgotten unless
    there is ``decay``. Under ``torch.distributed`` all ranks must call ``update`` together.

    Args:
        features: D, the size of the input's last dimension.
        classes: the most classes. One that has had no rows gets a log probability of -10,000.
        rank: the directions of its own that a class has, beside the shared covariance.
        decay: what each row multiplies all earlier weight by; 1 - 1/M remembers about M rows.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> head = tb.nn.GaussianClassifier(64, 3)
        >>> for label in range(3):
        ...     _ = head.update(torch.randn(40, 64) + label, torch.full((40,), label))
        >>> head(torch.randn(2, 64) + 2).argmax(-1).tolist()
        [2, 2]
    """

    #: The densities of the present statistics, and the slightly older ones that new rows test.
    _cached: tuple[object, _Densities] | None = None
    _judge: _Densities | None = None

    def __init__(
        self, features: int, classes: int, *, rank: int | None = None, decay: float = 1.0
    ) -> None:
        super().__init__()
        self.features = checks.whole("features", features)
        self.classes = checks.whole("classes", classes)
        self.rank = min(priors.checked_rank(rank) or RANK, self.features)
        self.decay = checks.positive("decay", decay, 1)
        priors.require_wide_room(1, self.features, self.classes, self.rank, None)
        scatter = torch.zeros(features, features, dtype=torch.float64)
        statistics = ClassStatistics(Sketch.zeros((classes,), self.rank, scatter), scatter)
        losses = scatter.new_zeros(len(by_class.TEMPERATURES))
        self._write({"statistics": statistics, "losses": losses, "progress": scatter.new_zeros(2)})

    @torch.compiler.disable
    def update(self, x: UserRows, labels: UserNumbers) -> Self:
        """Learn from rows (..., D) of these classes (...). Rows labelled -1 or -100 are skipped.

        No gradient passes, and a call that fails leaves the head as it was.
        """
        state: HeadState = self._read()
        statistics, progress = state["statistics"], state["progress"]
        with plain_arithmetic(progress.device):
            rows, labels = self._checked(x, labels, progress.device)
            if not len(rows):
                return self
            seen, last_held = progress.tolist()
            if self.decay < 1:
                statistics.fade_(self.decay ** len(rows))
            remembered = float(statistics.sketch.count.sum())
            progress[0] = seen + len(rows)
            n_new = seen + len(rows) - last_held
            is_due = n_new >= GROWTH * remembered
            is_held = _held_out(labels, statistics.sketch.count, int(seen))
            if is_due and is_held.any():
                progress[1] = seen + len(rows)
                if not is_held.all():
                    statistics.add_(rows[~is_held], labels[~is_held])
                rows, labels = rows[is_held], labels[is_held]
                self._judge = _Densities(statistics)
                # Losses under fewer rows say less about the head as it is now.
                kept = max(1 - n_new / float(statistics.sketch.count.sum() + len(rows)), 0)
                state["losses"].mul_(kept**LOSS_FADING)
            self._add_losses(state, rows, labels)
            statistics.add_(rows, labels)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Calibrated log probabilities (..., classes) of rows (..., D), differentiable in ``x``."""
        scores = self._scored(self._densities().for_classes, x)
        return _like(by_class.logits(scores, self.counts, self.temperature), x)

    def predict_log_proba(self, x: Tensor) -> Tensor:
        """The same as a call."""
        return self(x)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density (...) of rows (..., D) under the mixture of all the classes."""
        return _like(self._log_density(x), x)

    def novelty(self, x: Tensor) -> Tensor:
        """A score (...) that is higher for rows (..., D) of no known class.

        It is half their log density under one distribution over all rows, less ``log_prob``. So a
        row that is merely unusual counts for less than one that fits no class.
        """
        overall = self._scored(self._densities().background, x)[..., 0]
        return _like(BACKGROUND_SHARE * overall - self._log_density(x), x)

    @property
    def counts(self) -> Tensor:
        """The faded number of rows (classes,) in each class."""
        return self.get_buffer("statistics_sketch_count").clone()

    @property
    def means(self) -> Tensor:
        """Each class's mean (classes, D), or 0 where it has had no rows."""
        return self.get_buffer("statistics_sketch_mean").clone()

    @property
    def temperature(self) -> Tensor:
        """What log densities are divided by. It is learned from rows before they are absorbed."""
        return by_class.best_temperature(self.get_buffer("losses"), self.features)

    @property
    def prior(self) -> NormalLowRank:
        """What these classes teach about new ones, as a prior for ``fit_mixture``."""
        return self._densities().whitened.pooled(CARRIED_POOLING)[0, 0]

    def freeze(self, dtype: torch.dtype = torch.float32) -> FrozenClassifier:
        """A copy made of plain tensor operations, for compiling and export.

        It maps rows (N, D) to log probabilities (N, classes), and has ``log_prob`` and ``novelty``.
        """
        return FrozenClassifier(self._densities(), self.counts, self.temperature, dtype).eval()

    def extra_repr(self) -> str:
        return f"{self.features}, {self.classes}, rank={self.rank}"

    def _checked(
        self, x: UserRows, labels: UserNumbers, device: torch.device
    ) -> tuple[Tensor, Tensor]:
        """The labelled rows (N, D) of all ranks, and their labels (N,)."""
        x, labels = inputs.as_tensor(x, "x").detach(), torch.as_tensor(labels)
        self._check_width(x)
        if labels.shape != x.shape[:-1] or (labels.is_floating_point() and labels.numel()):
            raise ValueError(
                f"labels must be whole numbers of shape {tuple(x.shape[:-1])}, one for each row, "
                f"not {labels.dtype} of shape {tuple(labels.shape)}."
            )
        rows = x.to(device, torch.float64).reshape(-1, self.features)
        labels = labels.to(device, torch.int64).flatten()
        if ranks.active():  # the values are checked afterwards, so that all ranks fail together
            rows, labels = ranks.gather_rows(rows, 0), ranks.gather_rows(labels, 0)
        is_labelled = (labels != -1) & (labels != -100)
        rows, labels = rows[is_labelled], labels[is_labelled]
        if ((labels < 0) | (labels >= self.classes)).any():
            raise ValueError(
                f"labels must be from 0 to {self.classes - 1}, or -1 to skip a row. For more "
                "classes, build the head with more."
            )
        if len(rows) and inputs.inspect_cells(rows)[0]:
            raise ValueError("The head's input holds NaN; its statistics were left as they were.")
        return rows, labels

    def _add_losses(self, state: HeadState, rows: Tensor, labels: Tensor) -> None:
        """Score rows before they are learned, if the last densities knew most of their class."""
        if self._judge is None or self._judge.whitened.prior.origin.device != rows.device:
            return
        count = self._judge.whitened.statistics.count[0]
        is_known = (count >= 2) & (2 * count > state["statistics"].sketch.count)
        judged = is_known[labels].nonzero()[:MOST_HELD_OUT, 0]
        for part in judged.split(JUDGED_ROWS) if len(judged) else ():
            scores = _scores(self._judge.for_classes, rows[part])
            state["losses"].add_(by_class.held_out_losses(scores, count, labels[part]))

    def _check_width(self, x: Tensor) -> None:
        if x.ndim == 0 or x.shape[-1] != self.features:
            raise ValueError(
                f"The head takes rows of {self.features} features, not shape {tuple(x.shape)}."
            )

    def _scored(self, densities: LowRankStudents, x: Tensor) -> Tensor:
        x = inputs.as_tensor(x, "x")
        self._check_width(x)
        return _scores(densities, x.reshape(-1, self.features)).reshape(
            *x.shape[:-1], densities.df.shape[1]
        )

    def _log_density(self, x: Tensor) -> Tensor:
        count = self.counts
        scores = self._scored(self._densities().for_novelty, x)
        return (scores + (count / count.sum()).log()).logsumexp(-1)

    @torch.compiler.disable
    def _densities(self) -> _Densities:
        """Built anew only when the statistics have changed, by whatever means."""
        state: HeadState = self._read()
        statistics = state["statistics"]
        marks = state["progress"][0], statistics.scatter.trace(), statistics.sketch.mean.sum()
        key = statistics.scatter.device, torch.stack(marks).tolist()
        if not key[1][0]:
            raise checks.NotFittedError("This head has seen no rows; call update first.")
        if self._cached is None or self._cached[0] != key:
            self._cached = key, _Densities(statistics)
        return self._cached[1]

    def _load(self, state: Saved) -> None:
        saved = state["statistics"].sketch.factor.shape
        if saved != (self.classes, self.rank, self.features):
            raise RuntimeError(
                f"The saved head has {saved[2]} features, {saved[0]} classes and rank {saved[1]}; "
                "build one to match."
            )
        self._cached = self._judge = None
        super()._load(state)

    def __getstate__(self) -> dict[str, object]:
        """A copy builds its densities again."""
        return {**super().__getstate__(), "_cached": None, "_judge": None}


class _Densities:
    """What the statistics give, each part worked out when it is first wanted."""

    def __init__(self, statistics: ClassStatistics) -> None:
        self.statistics = statistics
        with plain_arithmetic(statistics.scatter.device):
            self.whitened = by_class.whitened(statistics)

    @functools.cached_property
    def for_classes(self) -> LowRankStudents:
        with plain_arithmetic(self.statistics.scatter.device):
            return self.whitened.densities(by_class.POOLING)

    @functools.cached_property
    def for_novelty(self) -> LowRankStudents:
        with plain_arithmetic(self.statistics.scatter.device):
            return self.whitened.densities(by_class.NOVELTY_POOLING)

    @functools.cached_property
    def background(self) -> LowRankStudents:
        with plain_arithmetic(self.statistics.scatter.device):
            return by_class.background(self.statistics)


class FrozenClassifier(nn.Module):
    """Maps rows (N, D) to log probabilities (N, classes)."""

    log_counts: Tensor
    temperature: Tensor

    def __init__(
        self, densities: _Densities, count: Tensor, temperature: Tensor, dtype: torch.dtype
    ) -> None:
        super().__init__()
        log_shares = (count / count.sum()).log()[None]
        flat = torch.zeros_like(log_shares)
        self.classes = FrozenScores(Mixture(densities.for_classes, flat), dtype)
        self.density = FrozenScores(Mixture(densities.for_novelty, log_shares), dtype)
        self.background = FrozenScores(Mixture(densities.background, flat[:, :1]), dtype)
        self.register_buffer("log_counts", count.log().clamp(min=by_class.UNSEEN).to(dtype))
        self.register_buffer("temperature", temperature.to(dtype))

    def forward(self, x: Tensor) -> Tensor:
        is_seen = self.log_counts > by_class.UNSEEN / 2
        tempered = self.classes(x) / self.temperature + self.log_counts
        logs = torch.where(is_seen, tempered, -1e30).log_softmax(-1)
        return torch.where(is_seen, logs, by_class.UNSEEN).to(self.temperature.dtype)

    def log_prob(self, x: Tensor) -> Tensor:
        """As the head's."""
        return self.density(x).logsumexp(-1)

    def novelty(self, x: Tensor) -> Tensor:
        """As the head's."""
        return BACKGROUND_SHARE * self.background(x)[..., 0] - self.log_prob(x)


def _held_out(labels: Tensor, count: Tensor, seen: int) -> Tensor:
    """Which rows (N,) to score first. Each one's class keeps other rows, and so does a second."""
    stride = max(HELD_OUT_STRIDE, len(labels) // MOST_HELD_OUT)
    order = labels.argsort(stable=True)
    places = torch.empty_like(order).index_put_(
        (order,), torch.arange(len(order), device=order.device)
    )
    is_held = (places + seen) % stride == 0
    left = count + labels[~is_held].bincount(minlength=len(count))
    return is_held & (left[labels] >= 2) & ((left > 0).sum() > 1)


def _scores(densities: LowRankStudents, rows: Tensor) -> Tensor:
    """Log densities (N, C) in float64, a chunk of the rows (N, D) at a time."""
    mixture = Mixture(densities, torch.zeros_like(densities.df))
    return mixture.by_row(rows[None], False, lambda scores: scores.mT)[0]


def _like(result: Tensor, x: UserRows) -> Tensor:
    return result.to(torch.promote_types(inputs.as_tensor(x, "x").dtype, torch.float32))
