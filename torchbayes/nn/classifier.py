"""A classifier head that learns from a stream in one pass, with no gradient steps."""

from __future__ import annotations

from typing import Self, TypedDict

import numpy as np
import torch
from torch import Tensor, nn

from torchbayes.compat import heads
from torchbayes.core import checks, devices
from torchbayes.core.aliases import Saved, UserNumbers, UserRows
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.data.projection import WIDE
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank.family import RANK
from torchbayes.inference import priors
from torchbayes.inference.heads import class_cells, distinct
from torchbayes.inference.heads import classes as by_class
from torchbayes.inference.heads.class_cells import ClassCells
from torchbayes.inference.heads.classes import ClassStatistics, Densities
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.novelty.scores import Novelty, Score
from torchbayes.inference.predictive import Mixture, log_density
from torchbayes.models.frozen import FrozenNovelty, FrozenScores, log_sum_exp
from torchbayes.nn.head import Batch, Head, flat_weights, like

#: A class has so many cells at least and at most. Between those, all have about so many numbers.
CELL_COUNTS = (4, 128)
CELL_NUMBERS = 2**22
#: Wide cells, which are slow to join and to score, are at most so many.
WIDE_CELLS = 64
#: Somewhat wide cells keep their own scatters if each class can still have so many.
SCATTERED_CELLS = 32
#: A soft label's likeliest classes take the row into their cells. The others share one cell each.
LIKELIEST = 3
#: Rows are scored before they are learned, and their losses set the temperature. The densities for
#: that are built anew whenever the rows have grown by this share, without one in so many of that
#: batch, so that classes which come one after another are tested too.
GROWTH = 0.1
HELD_OUT_STRIDE = 3
MOST_HELD_OUT = 2048
#: A large head waits for the square of so many rows as its classes times its squared features have
#: of this, or until its rows have doubled.
BUILDING_COST = 3e6
#: The rows that are scored under the same densities, beyond those held out for them.
JUDGED_ROWS = 256
#: A later batch is not scored if most of it is stranger than this share of those held out.
USUAL_SHARE = 0.95
#: A loss counts by this power of the share of today's rows that its densities had. Those behind the
#: temperature have then had most of the rows, so it is not much too cautious.
LOSS_FADING = 6
#: The same for the scores behind ``novelty``, which should come from many classes, and for the
#: losses while they are few.
SCORE_FADING = 2
FINEST = len(by_class.ROWS_EACH) - 1


class HeadState(TypedDict):
    """The head's buffers. The keys are saved."""

    statistics: ClassStatistics
    #: The held-out rows' log loss (forms, temperatures), and their weight.
    losses: Tensor
    judged: Tensor
    calibration: Calibration
    #: The rows seen in all, those seen when rows were last held out, and the most components.
    progress: Tensor
    registers: Tensor
    columns: list[str] | None


class GaussianClassifier(Head):
    """A head for frozen or slowly changing features, with a mixture for each class.

    It keeps statistics and no rows. Classes may arrive in any order, and none is forgotten unless
    there is ``decay``. Under ``torch.distributed`` all ranks must call ``update`` together.

    Args:
        features: D, the size of the input's last dimension.
        classes: the most classes. One that has had no rows gets a log probability of -10,000.
        components: the most for each class. Rows that are scored before they are learned choose how
            fine the components are, and a class's own rows how many it gets.
        balanced: whether all classes are equally likely, whatever their counts.
        rank: the directions of its own that a component has, beside the shared covariance.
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

    _options = "features", "classes", "components", "balanced", "rank", "decay"
    #: Slightly older densities, which new rows test, and the rows that they may still score.
    _judge: tuple[Densities, int] | None = None

    def __init__(
        self,
        features: int,
        classes: int,
        *,
        components: int | str = "auto",
        balanced: bool = False,
        rank: int | None = None,
        decay: float = 1.0,
    ) -> None:
        super().__init__(features, decay)
        self.classes = checks.whole("classes", classes)
        self.components = (
            components if components == "auto" else checks.whole("components", components)
        )
        self.balanced = checks.flag("balanced", balanced)
        self.rank = min(priors.checked_rank(rank) or RANK, self.features)
        is_affordable = self.classes * self.features**2 * SCATTERED_CELLS <= CELL_NUMBERS
        has_scatter = self.features < WIDE or (self.features < 2 * WIDE and is_affordable)
        size = self.features + self.features**2 * has_scatter
        width = min(max(CELL_NUMBERS // (self.classes * size), CELL_COUNTS[0]), CELL_COUNTS[1])
        width = width if has_scatter else min(width, WIDE_CELLS)
        width = width if isinstance(self.components, str) else max(width, self.components)
        priors.require_wide_room(1, self.features, self.classes, width, None)
        scatter = torch.zeros(features, features, dtype=torch.float64)
        count = scatter.new_zeros(self.classes, width)
        cells = ClassCells.of(count.new_zeros(*count.shape, features), count, count, has_scatter)
        self._write(empty_state(ClassStatistics(cells, scatter), width))

    @torch.compiler.disable
    def update(
        self, x: UserRows, labels: UserNumbers, *, sample_weight: UserNumbers = None
    ) -> Self:
        """Learn from rows (..., D). No gradient passes, and a call that fails changes nothing.

        Args:
            x: the rows.
            labels: their classes (...), of which -1 and -100 skip a row, or probabilities
                (..., classes).
            sample_weight: (...), how many times each row counts.
        """
        state: HeadState = self._read()
        with plain_arithmetic(state["progress"].device):
            batch = self._checked(x, labels, sample_weight)
            if not len(batch.rows):
                return self
            state = self._faded(state, batch.fading)
            state["registers"] = distinct.noted(state["registers"], batch.rows)
            seen, last_held, most = state["progress"].tolist()
            count, now = state["statistics"].cells.count.sum(1), seen + len(batch.rows)
            n_rows = min(float(count.sum()), seen)
            wait = max(
                GROWTH * n_rows, min((self.classes * self.features**2 / BUILDING_COST) ** 2, n_rows)
            )
            # Rows that come round again would seem easier than new ones are.
            are_new = distinct.share(state["registers"], count.new_tensor(now)) == 1
            judge, kept = self._judge if are_new else None, 1.0
            if (
                are_new
                and now - last_held >= wait
                and (is_held := _held_out(batch, count, int(seen))).any()
            ):
                if not is_held.all():
                    state["statistics"] = self._with_rows(state["statistics"], batch.part(~is_held))
                kept = max(1 - (now - last_held) / (n_rows + len(batch.rows)), 0)
                batch, last_held = batch.part(is_held), now
                judge = self._densities_of(state), JUDGED_ROWS + len(batch.rows)
            state, judge = self._add_losses(state, judge, batch, kept)
            state["statistics"] = self._with_rows(state["statistics"], batch)
            state["progress"] = count.new_tensor([now, last_held, most])
            self._commit({**state, "columns": batch.columns})
            self._judge = judge
        return self

    def forward(self, x: UserRows) -> Tensor:
        """Calibrated log probabilities (..., classes) of rows (..., D), differentiable in ``x``."""
        x = self._rows(x)
        form, temperature, log_weights, is_seen = self._chosen()
        with devices.without_autocast(x):
            scores = form.scores(x.reshape(-1, self.features)) / temperature
            logs = by_class.logits(scores, form.places, log_weights, is_seen)
        return like(logs.view(*x.shape[:-1], self.classes), x)

    def predict_log_proba(self, x: UserRows) -> Tensor:
        """The same as a call."""
        return self(x)

    def log_prob(self, x: UserRows) -> Tensor:
        """The log density (...) of rows (..., D) under the mixture of all the classes."""
        x = self._rows(x)
        rows = x.reshape(1, -1, self.features)
        return like(
            self._chosen()[0].density.by_row(rows, False, log_density).view(x.shape[:-1]), x
        )

    def novelty(self, x: UserRows) -> Tensor:
        """Minus the log of the chance (...) that a new row of a known class is as unusual."""
        x = self._rows(x)
        return like(self._novelty()(x.reshape(1, -1, self.features), False).view(x.shape[:-1]), x)

    def metrics(self) -> dict[str, Tensor]:
        """What to monitor while it learns. It does not wait for the device.

        ``perplexity`` is the number of equal classes that would have the counts' entropy, and
        ``log_loss`` is that of recent rows, before they were learned.
        """
        count, losses = self.counts, self.get_buffer("losses")
        return {
            "rows": count.sum(),
            "n_classes": (count > 0).sum(),
            "perplexity": torch.special.entr(count / count.sum().clamp(min=TINY)).sum().exp(),
            "temperature": self.temperature,
            "log_loss": losses.amin() / self.get_buffer("judged").clamp(min=TINY),
        }

    @property
    def counts(self) -> Tensor:
        """The faded number of rows (classes,) in each class."""
        return self._read()["statistics"].cells.count.sum(1)

    @property
    def means(self) -> Tensor:
        """Each class's mean (classes, D), or 0 where it has had no rows."""
        return self._read()["statistics"].cells.pooled()[1]

    @property
    def n_components(self) -> Tensor:
        """The number of components (classes,) that each class has at present."""
        return (self._chosen()[0].log_shares > by_class.UNSEEN).sum(1)

    @property
    def temperature(self) -> Tensor:
        """What log densities are divided by. It is learned from rows before they are absorbed."""
        state: HeadState = self._read()
        is_wide = state["statistics"].cells.scatter is None
        return by_class.best_choice(state["losses"], self.features, is_wide)[1]

    @property
    def prior(self) -> NormalLowRank:
        """What these classes teach about new ones, as a prior for ``fit_mixture``."""
        return self._densities().carried()[0, 0]

    def freeze(self, dtype: torch.dtype = torch.float32) -> FrozenHead:
        """A copy made of plain tensor operations, for compiling and export.

        It maps rows (N, D) to log probabilities (N, classes), and has ``log_prob`` and ``novelty``.
        """
        form, temperature, log_weights, is_seen = self._chosen()
        return FrozenHead(form, temperature, log_weights, is_seen, self._novelty(), dtype).eval()

    def extra_repr(self) -> str:
        return f"{self.features}, {self.classes}, components={self.components!r}, rank={self.rank}"

    # Learning.

    def _checked(self, x: UserRows, labels: UserNumbers, sample_weight: UserNumbers) -> Batch:
        rows = self._rows(x)
        weights, shape = flat_weights(sample_weight, rows), rows.shape[:-1]
        given = labels if isinstance(labels, Tensor) else torch.tensor(np.asarray(labels))
        if given.is_floating_point() and given.shape == (*shape, self.classes):
            batch = self._batch(x, rows, given.reshape(-1, self.classes).double(), weights)
            if not ((batch.targets >= 0).all() and ((batch.targets.sum(1) - 1).abs() < 0.02).all()):
                raise ValueError(
                    "Soft labels must be probabilities, which add up to 1 for each row."
                )
            return batch._replace(targets=batch.targets / batch.targets.sum(1, keepdim=True))
        if given.shape != shape or (given.is_floating_point() and given.numel()):
            raise ValueError(
                f"labels must be whole numbers of shape {tuple(shape)}, one for each row, or "
                f"probabilities of each class, not {given.dtype} of shape {tuple(given.shape)}."
            )
        given = given.to(weights.device, torch.int64).flatten()
        batch = self._batch(x, rows, given, weights * ((given != -1) & (given != -100)))
        if ((batch.targets < 0) | (batch.targets >= self.classes)).any():
            raise ValueError(
                f"labels must be from 0 to {self.classes - 1}, or -1 to skip a row. For more "
                "classes, build the head with more."
            )
        return batch

    def _faded(self, state: HeadState, factor: Tensor) -> HeadState:
        if self.decay == 1:
            return state
        cells, scatter = state["statistics"].cells, state["statistics"].scatter
        return {**state, "statistics": ClassStatistics(cells.faded(factor), scatter * factor)}

    def _with_rows(self, statistics: ClassStatistics, batch: Batch) -> ClassStatistics:
        has_scatter, scatter = statistics.cells.scatter is not None, statistics.scatter
        if batch.targets.ndim == 1:
            new, owners = (
                ClassCells.of(batch.rows, batch.weights, batch.squares, has_scatter),
                batch.targets,
            )
        else:
            new, owners, scatter = _shared_out(batch, has_scatter, scatter)
        cells, deviations = class_cells.with_cells(
            statistics.cells, new, owners, statistics.scales(new)
        )
        return ClassStatistics(cells, scatter.addmm(deviations.mT, deviations))

    def _add_losses(
        self, state: HeadState, judge: tuple[Densities, int] | None, batch: Batch, kept: float
    ) -> tuple[HeadState, tuple[Densities, int] | None]:
        """Score rows before they are learned, if the last densities knew most of their class.

        The earlier scores' densities had the share ``kept`` of these ones' rows.
        """
        if judge is None or judge[0].count.device != batch.rows.device:
            return state, None
        densities, n_left = judge
        count, labels = densities.count, _likeliest(batch)
        is_known = (count > 0) & (2 * count > state["statistics"].cells.count.sum(1))
        places = is_known[labels].nonzero()[: min(n_left, MOST_HELD_OUT), 0]
        if not len(places):
            return state, judge
        rows, labels = batch.rows[places], labels[places]
        weights = batch.weights[places] / batch.weights.amax()
        scores = Score.of(densities.form(FINEST).density).of_held_out(rows[None], False)
        if densities.usual_score is None:
            densities.usual_score = scores.quantile(USUAL_SHARE)
        elif (scores > densities.usual_score).double().mean() > 0.5:
            return state, None  # the stream has moved on to rows that these densities never saw
        calibration = state["calibration"].updated(scores, weights[None], kept**SCORE_FADING)
        if self.balanced:
            weights = weights * (count[count > 0].mean() / count[labels]).clamp(max=HELD_OUT_STRIDE)
        losses = []
        for form in map(densities.form, range(FINEST + 1)):
            log_weights = by_class.log_weights(form, count, self.balanced)
            losses.append(by_class.held_out_losses(form, log_weights, rows, labels))
        # A class that has only begun would favour the tied form, whatever its shape.
        is_young = count[labels, None] < self.features
        losses[by_class.TIED] = losses[by_class.TIED + 1].where(is_young, losses[by_class.TIED])
        fading = (JUDGED_ROWS / state["judged"]).clamp(kept**LOSS_FADING, kept**SCORE_FADING)
        state = {
            **state,
            "losses": state["losses"] * fading + weights @ torch.stack(losses),
            "judged": state["judged"] * fading + weights.sum(),
            "calibration": calibration,
        }
        return state, (densities, n_left - len(rows)) if n_left > len(rows) else None

    # Densities.

    def _densities_of(self, state: HeadState) -> Densities:
        statistics = state["statistics"]
        self._require_rows(statistics.cells.count)
        evidence = distinct.share(state["registers"], statistics.cells.count.sum())
        most = int(state["progress"][2])
        most = most if isinstance(self.components, str) else min(most, self.components)
        return Densities(statistics, evidence, most, self.rank)

    def _densities(self) -> Densities:
        return self._kept("densities", lambda: self._densities_of(self._read()))

    @torch.compiler.disable
    def _chosen(self) -> tuple[by_class.Form, Tensor, Tensor, Tensor]:
        """The form, its temperature, its components' log weights, and the classes seen."""

        def derive() -> tuple[by_class.Form, Tensor, Tensor, Tensor]:
            densities = self._densities()
            index, temperature = by_class.best_choice(
                self._read()["losses"], self.features, densities.is_wide
            )
            form, count = densities.form(int(index)), densities.count
            return form, temperature, by_class.log_weights(form, count, self.balanced), count > 0

        return self._kept(f"chosen, {self.balanced}", derive)

    @torch.compiler.disable
    def _novelty(self) -> Novelty:
        def derive() -> Novelty:
            calibration = self._read()["calibration"].map(Tensor.clone)
            return Novelty.of(self._densities().form(FINEST).density, calibration, self.features)

        return self._kept("novelty", derive)

    # State.

    def _fit_to_save(self, state: Saved) -> Saved:
        return {**state, "statistics": state["statistics"].without_rows()}

    def _replace_state(self, state: Saved) -> None:
        if "registers" not in state:
            statistics, losses = heads.as_cells(state, by_class.TEMPERATURES)
            fresh = empty_state(statistics, 1)
            fresh["progress"][:2] = state["progress"]
            state = {**fresh, "losses": fresh["losses"] + losses}
        self._judge = None
        super()._replace_state(state)

    def _load(self, state: Saved) -> None:
        saved = vars(state["statistics"])
        classes, features = (
            len((saved.get("cells") or saved["sketch"]).count),
            len(saved["scatter"]),
        )
        if (classes, features) != (self.classes, self.features):
            raise RuntimeError(
                f"The saved head has {features} features and {classes} classes; build one to match."
            )
        super()._load(state)

    def _attributes(self) -> dict[str, object]:
        """A copy builds its densities again."""
        return {**super()._attributes(), "_judge": None}


class FrozenHead(nn.Module):
    """Maps rows (N, D) to log probabilities (N, classes)."""

    places: Tensor
    log_weights: Tensor
    is_seen: Tensor
    temperature: Tensor

    def __init__(
        self,
        form: by_class.Form,
        temperature: Tensor,
        log_weights: Tensor,
        is_seen: Tensor,
        novelty: Novelty,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        flat = torch.zeros_like(form.density.log_weights)
        self.components = FrozenScores(Mixture(form.components, flat), dtype)
        self.density = FrozenScores(form.density, dtype)
        self.finest = FrozenScores(novelty.score.density, dtype)
        self.calibrated = FrozenNovelty(novelty, dtype)
        self.register_buffer("places", form.places.clone())
        self.register_buffer("is_seen", is_seen.clone())
        self.register_buffer(
            "log_weights", log_weights.to(torch.promote_types(dtype, torch.float32))
        )
        self.register_buffer("temperature", temperature.to(dtype))

    def forward(self, x: Tensor) -> Tensor:
        scores = self.components(x) / self.temperature
        log_weights = self.log_weights.to(scores.dtype).clamp(min=-1e30)
        return by_class.logits(scores, self.places, log_weights, self.is_seen).to(
            self.temperature.dtype
        )

    def log_prob(self, x: Tensor) -> Tensor:
        """As the head's."""
        return log_sum_exp(self.density(x))

    def novelty(self, x: Tensor) -> Tensor:
        """As the head's."""
        return self.calibrated(x, self.finest)


def empty_state(statistics: ClassStatistics, most_components: int) -> HeadState:
    """These ``statistics``, of which no row has been held out."""
    zeros = statistics.scatter.new_zeros
    return {
        "statistics": statistics,
        "losses": zeros(len(by_class.ROWS_EACH), len(by_class.TEMPERATURES)),
        "judged": zeros(()),
        "calibration": Calibration.empty(1, statistics.scatter),
        "progress": statistics.scatter.new_tensor([0, 0, most_components]),
        "registers": zeros(distinct.REGISTERS),
        "columns": None,
    }


def _likeliest(batch: Batch) -> Tensor:
    return batch.targets if batch.targets.ndim == 1 else batch.targets.argmax(1)


def _held_out(batch: Batch, count: Tensor, seen: int) -> Tensor:
    """Which rows (N,) to score first. Each one's class keeps other rows."""
    labels = _likeliest(batch)
    stride = max(HELD_OUT_STRIDE, len(labels) // MOST_HELD_OUT)
    is_held = (labels.argsort(stable=True).argsort() + seen) % stride == 0
    left = count + labels[~is_held].bincount(minlength=len(count))
    return is_held & (left[labels] >= 2)


def _shared_out(
    batch: Batch, has_scatter: bool, scatter: Tensor
) -> tuple[ClassCells, Tensor, Tensor]:
    """Rows with soft labels as cells (n,), their classes, and the ``scatter`` with that in them."""
    shares, classes = batch.targets.topk(min(LIKELIEST, batch.targets.shape[1]))
    rows, places = shares.nonzero().unbind(1)
    share = shares[rows, places]
    weights, squares = batch.weights[rows] * share, batch.squares[rows] * share.square()
    cells, owners = (
        ClassCells.of(batch.rows[rows], weights, squares, has_scatter),
        classes[rows, places],
    )
    rest = batch.targets.scatter(1, classes, 0.0)
    others = rest.any(0).nonzero()[:, 0]
    if not len(others):
        return cells, owners, scatter
    rest, origin = rest[:, others].mT, batch.rows.mean(0)
    masses, centred = rest * batch.weights, batch.rows - origin
    count = masses.sum(1).clamp(min=TINY)
    means = masses @ centred / count[:, None]
    pooled = ClassCells.of(means + origin, count, rest.square() @ batch.squares, has_scatter)
    scatter = scatter.addmm(centred.mT * masses.sum(0), centred).addmm_(
        means.mT * count, means, alpha=-1
    )
    return concatenate([cells, pooled]), torch.cat([owners, others]), scatter
